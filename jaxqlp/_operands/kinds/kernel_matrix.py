"""Matrices that are known by a formula for their entries."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec as P
from jax.sharding import explicit_axes
from jax.typing import ArrayLike

from jaxqlp._base.calls.checks import is_key
from jaxqlp._base.calls.dispatch import Axes
from jaxqlp._base.calls.host_memory import on_device
from jaxqlp._base.calls.programs import Program
from jaxqlp._base.matmul.contraction import contract
from jaxqlp._base.transforms.meshes import spec_of
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.kinds.resolution import check_resolution
from jaxqlp._operands.reading.array_likes import read_array
from jaxqlp._operands.reading.host_arrays import (
    as_array,
    common_dtype,
    narrowed,
    working_dtype,
    would_round,
)


class _Description(NamedTuple):
    """All of a `Kernel` that is static."""

    program: Program
    shape: tuple[int, int]
    dtype: np.dtype
    shapes: tuple  # of the arrays
    splits: tuple  # the explicit axes of the two sets of points


class _Line(NamedTuple):
    """The room that a row or a column takes."""

    length: int
    point: int  # the numbers in each point that it is made from
    entry: int  # those that computing an entry holds at once


@jax.tree_util.register_pytree_node_class
class Kernel(Operand):
    """The m×n matrix whose entry (i, j) is `function(X[i], Y[j])`, which is not formed.

    `K @ x` and the factorisations evaluate it a block of rows at a time, as do their
    gradients. The function is traced here, so it must be pure. The arrays and numbers
    that it closes over become arguments: they get gradients, and a new `Kernel` with
    new values needs no new compilation.

    Args:
        function: maps two points to a real or complex scalar.
        X: m points: an array (m, ...), or a pytree of arrays with that leading axis.
            64-bit points that would not survive narrowing, as timestamps may not, are
            refused.
        Y: n points, likewise; X by default.

    Example:
        >>> K = jaxqlp.Kernel(jnp.minimum, jnp.array([1.0, 2.0, 3.0]))
        >>> K.shape, (K @ jnp.ones(3)).tolist()
        ((3, 3), [3.0, 5.0, 6.0])
    """

    _can_subtract_means = False
    _keeps_types = True  # its program is typed for them
    __array_ufunc__ = None  # so that NumPy does not take it for a scalar

    def __init__(self, function: Callable, X: Any, Y: Any = None) -> None:
        if not callable(function):
            raise TypeError(
                "function must map two points to a scalar, but it is a "
                f"{type(function).__name__}. The function comes first, then the points."
            )
        given = {"X": _points("X", X), "Y": None if Y is None else _points("Y", Y)}
        self._X, self._Y = (
            jax.tree.map(partial(_as_jax, name), x) for name, x in given.items()
        )
        types = jax.tree.map(_type_of_one, self._sides)
        with jax.default_matmul_precision("highest"):
            program, constants, entry = Program.of(function, *types)
        if getattr(entry, "shape", None) != ():
            shapes = jax.tree.map(lambda x: x.shape, (entry, *types))
            raise ValueError(
                "function must return a scalar, but its result has shape {} for points "
                "of shapes {} and {}. It gets one point of each side, not all of them; "
                "did it forget to sum over their coordinates?".format(*shapes)
            )
        self._constants = [
            x if isinstance(x, Array) else on_device(np.asarray(x)) for x in constants
        ]
        self._description = _Description(
            program,
            shape=(_count(self._sides[0]), _count(self._sides[1])),
            dtype=working_dtype(entry.dtype),
            shapes=self._shapes,
            splits=tuple(map(_split, self._sides)),
        )
        for name, points in given.items():
            check_resolution(name, points, program, constants, types[0] == types[1])

    @property
    def shape(self) -> tuple[int, ...]:
        """(m, n)."""
        return self._description.shape

    @property
    def dtype(self) -> np.dtype:
        """The dtype in which it is factored."""
        return self._description.dtype

    def __matmul__(self, x: ArrayLike) -> Array:
        """Return K x, for x of shape (n,) or (n, j)."""
        x, n = as_array("x", x), self.shape[1]
        if x.ndim not in (1, 2) or len(x) != n:
            raise ValueError(
                f"x has shape {x.shape}, but a Kernel of shape {self.shape} needs "
                f"({n},) or ({n}, j)."
            )
        return self._run_on_each(_product, (), (x,), layout="m."[: x.ndim])

    def tree_flatten(self) -> tuple[tuple, _Description]:
        """Split it into arrays and the rest, for JAX."""
        return (self._X, self._Y, self._constants), self._description

    @classmethod
    def tree_unflatten(cls, description: _Description, arrays: tuple) -> "Kernel":
        """Undo `tree_flatten`."""
        kernel = object.__new__(cls)
        kernel._X, kernel._Y, kernel._constants = arrays
        kernel._description = description
        return kernel

    @property
    def _sides(self) -> tuple[Any, Any]:
        return self._X, self._X if self._Y is None else self._Y

    @property
    def _is_scatter_free(self) -> bool:
        return True

    @property
    def _shapes(self) -> tuple:
        return tuple(x.shape for x in jax.tree.leaves((self._sides, self._constants)))

    def _mesh_axes(self) -> Axes:
        m, n = map(_split, self._sides)
        return Axes(m=m, n=None if n == m else n)

    def _entries(self, X: Any, Y: Any, axes: tuple, split: Any) -> Array:
        """The function, mapped over these axes, which are split over this mesh axis."""
        program, _, dtype, shapes, _ = self._description
        if self._shapes != shapes:
            raise ValueError(
                f"This Kernel was made from arrays of shapes {shapes}, but now holds "
                f"{self._shapes}. Make a new one, or for a stack of them use jax.vmap."
            )

        @partial(jax.vmap, in_axes=(*axes, None))
        def entries(x: Any, y: Any, constants: list) -> Array:
            [entry] = program(jax.tree.leaves((x, y)), constants)
            return jnp.asarray(entry).astype(dtype)

        arguments, mesh = (X, Y, self._constants), program.mesh
        if mesh is None or not jax.sharding.get_abstract_mesh().auto_axes:
            return entries(*arguments)
        specs = tuple(
            jax.tree.map(lambda _, axis=axis: P() if axis is None else P(split), part)
            for axis, part in zip((*axes, None), arguments, strict=True)
        )
        return explicit_axes(entries, axes=mesh.explicit_axes, in_sharding=specs)(
            *arguments
        )

    def _against(self, others: Any) -> _Line:
        """The room that one point's entries with all of these take."""
        point = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(others))
        sizes = self._description.program.joint_sizes(len(jax.tree.leaves(self._X)))
        # XLA fuses most values away, but a gradient keeps a share of them.
        return _Line(_count(others), point, max(1, point, sum(sizes) // 16, *sizes))

    def _row(self, x: Any) -> Array:
        return self._entries(x, self._sides[1], (None, 0), self._description.splits[1])

    def _column(self, y: Any) -> Array:
        return self._entries(self._X, y, (0, None), self._description.splits[0])

    def _diagonal(self) -> Array:
        return self._entries(*self._sides, (0, 0), self._description.splits[0])

    def _columns(self, chosen: Array) -> Array:
        """K[:, chosen]ᵀ."""
        Y = _subset(self._sides[1], chosen)
        return _by_blocks(jax.vmap(self._column), Y, self._against(self._X))

    def _submatrix(self, chosen: Array) -> Array:
        """K[chosen][:, chosen]ᵀ."""
        X, Y = _subset(self._sides, chosen)
        column = partial(self._entries, X, axes=(0, None), split=None)
        return _by_blocks(jax.vmap(column), Y, self._against(X))

    def _formed(self) -> Array:
        return self._run_on_each(_whole, (), (), layout="mn")

    def _times(self, X: Array, precision: lax.Precision) -> Array:
        room = self._against(self._sides[1])
        return _lines_times(self._row, self._X, room, X, precision)

    def _adjoint_times(self, Y: Array, precision: lax.Precision) -> Array:
        points, room = self._sides[1], self._against(self._X)
        return _lines_times(self._column, points, room, Y.conj(), precision).conj()


def _product(K: Kernel, x: Array) -> Array:
    block = x.astype(common_dtype(K.dtype, x.dtype)).reshape(len(x), x[0].size)
    return K._times(block, lax.Precision.HIGHEST).reshape(K.shape[0], *x.shape[1:])


def _whole(K: Kernel) -> Array:
    return _by_blocks(jax.vmap(K._row), K._X, K._against(K._sides[1]))


def _lines_times(
    line: Callable, points: Any, room: _Line, V: Array, precision: lax.Precision
) -> Array:
    """The matrix whose rows are `line` of each point, times V."""

    def product(block: Any) -> Array:
        rows = jax.vmap(line)(block).astype(V.dtype)
        return contract("bn,nj->bj", rows, V, precision)

    return _by_blocks(product, points, room)


def _by_blocks(function: Callable[[Any], Array], points: Any, room: _Line) -> Array:
    """`function(points)`, where each takes this room, in bounded memory.

    A block takes its points at even strides, so that each device has a share of it.
    """
    total, function = _count(points), jax.checkpoint(function)
    count = -(-total // _rows_in_block(room))
    if count == 1:
        return function(points)
    rows = -(-total // count)

    def blocks(x: Array) -> Array:
        padding = [(0, rows * count - total)] + [(0, 0)] * (x.ndim - 1)
        # By a real point, since the function need not be finite at zero.
        return (
            jnp.pad(x, padding, "edge")
            .reshape(rows, count, *x.shape[1:])
            .swapaxes(0, 1)
        )

    results = lax.map(function, jax.tree.map(blocks, points))
    return lax.collapse(results.swapaxes(0, 1), 0, 2)[:total]


def _rows_in_block(line: _Line) -> int:
    """Too few rows make products slow, so a block may take eight times the points."""
    budget = max(2**20, max(128, 8 * line.point) * line.length)
    return max(budget // (line.entry * line.length), 1)


def _points(name: str, X: Any) -> Any:
    """A pytree of arrays with one leading axis."""
    points = jax.tree.map(lambda x: x if is_key(x) else read_array(name, x), X)
    shapes = [x.shape for x in jax.tree.leaves(points)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"{name} must hold arrays whose first axis counts the same points, at "
            f"least one, but their shapes are {shapes[:8]}. A list counts as a pytree, "
            "so make a list of points an array first."
        )
    return points


def _as_jax(name: str, x: Any) -> Any:
    """Integers stay integers, and short floats short."""
    if isinstance(x, Array):
        return x
    x = np.asarray(x)
    if x.dtype.kind in "fc" and would_round(x):
        x = narrowed(name, x, together=tuple(range(x.ndim)))
    if (
        x.dtype.kind in "iu"
        and (x != x.astype(jax.dtypes.canonicalize_dtype(x.dtype))).any()
    ):
        raise ValueError(
            f"{name} holds integers that need 64 bits. Subtract an origin, or enable "
            "jax_enable_x64."
        )
    return on_device(x)


def _type_of_one(points: Array) -> Any:
    whole = jax.typeof(points)
    return whole.update(shape=whole.shape[1:], sharding=whole.sharding.update(spec=P()))


def _split(points: Any) -> Any:
    return spec_of(jax.tree.leaves(points)[0])[0]


def _count(points: Any) -> int:
    return len(jax.tree.leaves(points)[0])


def _subset(points: Any, chosen: Array) -> Any:
    return jax.tree.map(lambda x: x[chosen], points)
