"""Matrices that are known only by their action."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.sharding import NamedSharding, PartitionSpec, explicit_axes

from jaxqlp._base.calls.checks import check_sides
from jaxqlp._base.calls.dispatch import Axes
from jaxqlp._base.transforms.meshes import explicit_mesh, spec_of
from jaxqlp._base.transforms.trees import Static, flatten, is_array, with_each
from jaxqlp._operands.kinds.closures import Closure
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.reading.host_arrays import working_dtype


class _Description(NamedTuple):
    """All of an `Operator` that is static."""

    shape: tuple[int, int]
    dtype: np.dtype
    tree: Any  # of the two functions
    others: tuple  # their leaves, with None for each array
    closures: tuple = ()  # of those given; a unique key for one that fails
    axes: Axes = Axes()


@jax.tree_util.register_pytree_node_class
class Operator(Operand):
    """An m×n matrix given by functions that multiply a block by it.

    The functions must be pure and traceable. What they close over is compiled in, as
    it is when the `Operator` is made, so new values compile again. The arrays of a
    pytree such as `jax.tree_util.Partial(function, arrays)` are passed as arguments
    instead, and need no new compilation. Gradients reach the arrays either way.
    NumPy arrays in such a pytree are not copied: each call sees their values then.

    Args:
        matmat: maps X, (n, j), to A @ X, (m, j).
        shape: (m, n).
        dtype: of A's entries.
        rmatmat: maps Y, (m, j), to Aᴴ @ Y, (n, j). Derived from matmat if omitted.

    Example:
        >>> running_sum = jaxqlp.Operator(lambda X: X.cumsum(0), (50, 50), "float32")
        >>> f = jaxqlp.lowrank(jax.random.key(0), running_sum, 3)
        >>> f.svd()[1].round().tolist()
        [32.0, 11.0, 6.0]
    """

    _can_subtract_means = False

    def __init__(
        self,
        matmat: Callable[[Array], Array],
        shape: tuple[int, int],
        dtype: Any,
        rmatmat: Callable[[Array], Array] | None = None,
    ) -> None:
        if not callable(matmat) or not (rmatmat is None or callable(rmatmat)):
            raise TypeError(
                "matmat and rmatmat must be functions of a block, not "
                f"{type(matmat).__name__} and {type(rmatmat).__name__}."
            )
        leaves, tree = flatten((matmat, rmatmat))
        self._arrays = list(filter(is_array, leaves))
        others = tuple(None if is_array(x) else Static(x) for x in leaves)
        self._static = _Description(
            check_sides(shape), working_dtype(dtype), tree, others
        )
        if not self._calls_host:  # a callback reads its values as it runs
            closures = tuple(map(self._closure_or_key, self._given))
            axes = self._axes_of(closures[0])
            self._static = self._static._replace(closures=closures, axes=axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """(m, n)."""
        return self._static.shape

    @property
    def dtype(self) -> np.dtype:
        """The dtype in which it is factored."""
        return self._static.dtype

    @property
    def _calls_host(self) -> bool:
        parts = self._static.others
        return any(x and getattr(x.value, "calls_host", False) for x in parts)

    def tree_flatten(self) -> tuple[list, _Description]:
        """Split it into arrays and the rest, for JAX."""
        return self._arrays, self._static

    @classmethod
    def tree_unflatten(cls, static: _Description, arrays: list) -> "Operator":
        """Undo `tree_flatten`."""
        operator = object.__new__(cls)
        operator._arrays, operator._static = list(arrays), static
        return operator

    def __reduce__(self) -> tuple:
        matmat, rmatmat = self._functions()
        return Operator, (matmat, self.shape, self.dtype, rmatmat)

    @property
    def _given(self) -> list[bool]:
        """For each function that was given, whether it is the adjoint."""
        return [False] if self._functions()[1] is None else [False, True]

    def _ready_to_multiply(self) -> "Operator":
        """Itself, or if its closure has changed since it was made, what it was then."""
        closures = self._static.closures
        if not all(isinstance(x, Closure) for x in closures):
            return self
        as_made = self.tree_unflatten(self._static._replace(axes=Axes()), self._arrays)
        products = map(as_made._product, self._given)
        is_changed = any(map(Closure.has_changed, closures, products))
        return self._replaying(closures) if is_changed else self

    def _without_closure(self, precision: lax.Precision) -> "Operator":
        """The same, with any tracers that its functions close over as its arrays."""
        if self._calls_host:  # it has no derivative, and perhaps no adjoint
            return self
        closures = [self._closure(x, precision) for x in self._given]
        has_tracers = any(isinstance(x, Tracer) for c in closures for x in c.constants)
        return self._replaying(closures) if has_tracers else self

    def _replaying(self, closures: Sequence[Closure]) -> "Operator":
        matmat, *rmatmat = (x.by_columns(self._arrays) for x in closures)
        return Operator(matmat, self._static.shape, self.dtype, *rmatmat)

    def _product(
        self, is_adjoint: bool, precision: lax.Precision = lax.Precision.HIGHEST
    ) -> Callable[[list, Array], Array]:
        """One of the functions, of its arrays and a block."""
        method = Operator._adjoint_times if is_adjoint else Operator._times
        return lambda arrays, X: method(
            self.tree_unflatten(self._static, arrays), X, precision
        )

    def _closure(self, is_adjoint: bool, precision: lax.Precision) -> Closure:
        column = jax.ShapeDtypeStruct((self.shape[not is_adjoint], 1), self.dtype)
        types = [jax.typeof(x) for x in self._arrays]
        return Closure(self._product(is_adjoint, precision), types, column)

    def _closure_or_key(self, is_adjoint: bool) -> Hashable:
        try:
            return self._closure(is_adjoint, lax.Precision.HIGHEST)
        except Exception:  # a factorisation will raise it, and name the cause
            return object()

    def _mesh_axes(self) -> Axes:
        return self._static.axes

    def _axes_of(self, closure: Hashable) -> Axes:
        """Arrays that a function closes over show their mesh only in its result."""
        if not isinstance(closure, Closure) or explicit_mesh(self._arrays):
            return Axes()
        product = closure.recording.result_types
        sharding = product.sharding
        if not sharding.mesh.explicit_axes:
            return Axes()
        placed = (
            x.sharding
            for x in closure.constants
            if not isinstance(x, Tracer) and isinstance(x, Array)
        )
        meshes = (x.mesh for x in placed if isinstance(x, NamedSharding))
        return Axes(m=spec_of(product)[0], mesh=next(meshes, sharding.mesh))

    def _in_closures_mesh(self, method: Callable, X: Array) -> Array:
        """Run the user's code in the explicit mode that its arrays are typed for."""
        mesh = self._mesh_axes().mesh
        if mesh is None or jax.typeof(X).sharding.mesh.explicit_axes:
            return method(self, X)
        whole = jax.tree.map(lambda _: PartitionSpec(), (self, X))
        return explicit_axes(method, axes=mesh.explicit_axes, in_sharding=whole)(
            self, X
        )

    def _functions(self) -> tuple[Callable, Callable | None]:
        tree, others, arrays = (
            self._static.tree,
            self._static.others,
            iter(self._arrays),
        )
        return tree.unflatten([next(arrays) if x is None else x.value for x in others])

    def _times(self, X: Array, precision: lax.Precision) -> Array:
        return self._in_closures_mesh(partial(Operator._matmat, precision=precision), X)

    def _adjoint_times(self, Y: Array, precision: lax.Precision) -> Array:
        return self._in_closures_mesh(
            partial(Operator._rmatmat, precision=precision), Y
        )

    def _matmat(self, X: Array, precision: lax.Precision) -> Array:
        return self._apply("matmat", self._functions()[0], X, self.shape[0], precision)

    def _rmatmat(self, Y: Array, precision: lax.Precision) -> Array:
        def derived(Y: Array) -> Array:
            origin = jnp.zeros_like(Y, shape=(self.shape[1], Y.shape[1]))
            product, transpose = jax.vjp(lambda X: self._matmat(X, precision), origin)
            Y = Y + jnp.zeros_like(product)  # to be sharded as the product is
            return transpose(Y.conj())[0].conj()

        rmatmat = self._functions()[1] or derived
        return self._apply("rmatmat", rmatmat, Y, self.shape[1], precision)

    def _apply(
        self,
        name: str,
        function: Callable,
        X: Array,
        rows: int,
        precision: lax.Precision,
    ) -> Array:
        if jnp.iscomplexobj(X) and self.dtype.kind != "c":
            parts = (
                self._apply(name, function, x, rows, precision)
                for x in (X.real, X.imag)
            )
            return lax.complex(*parts)
        with jax.default_matmul_precision(precision.name.lower()):
            try:
                product = function(X.astype(self.dtype))
            except (TypeError, ValueError) as error:
                self._check_orientation(name, function, X.shape, rows, error)
                raise
        shape = getattr(product, "shape", type(product).__name__)
        if shape != (rows, X.shape[1]):
            raise ValueError(
                f"{name} of an Operator of shape {self.shape} must map a block of "
                f"shape {X.shape} to shape {(rows, X.shape[1])}, but returned {shape}."
            )
        if jnp.iscomplexobj(product) and self.dtype.kind != "c":
            raise TypeError(
                f"{name} returned {product.dtype}, but the Operator's dtype is "
                f"{self.dtype}; declare a complex dtype."
            )
        return jnp.asarray(product).astype(X.dtype)

    def _check_orientation(
        self, name: str, function: Callable, block: tuple, rows: int, error: Exception
    ) -> None:
        """Explain a function's error on a block, if it takes one of the other side."""
        try:
            jax.eval_shape(lambda: function(jnp.zeros((rows, block[1]), self.dtype)))
        except Exception:  # the caller's code may raise anything
            return
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"{name} of an Operator of shape {self.shape} fails on a block of shape "
            f"{block}, but takes one of {rows} rows. Is the shape transposed? It is "
            "(m, n) for a matmat that maps (n, j) to (m, j), and an rmatmat that maps "
            "(m, j) to (n, j)."
        ) from error


def without_closures(A: Any, precision: lax.Precision = lax.Precision.HIGHEST) -> Any:
    """A as the input of a derivative rule: each `Operator` in it holds its tracers."""
    return with_each(A, Operator, lambda x: x._without_closure(precision))
