"""The `QLP` result and what can be done with it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqlp._algorithms.results import result_methods
from jaxqlp._base.calls.checks import (
    check_choice,
    check_count,
    check_start_row,
    check_tolerance,
)
from jaxqlp._base.calls.dispatch import PAIR_LAYOUT, Axes, run
from jaxqlp._base.calls.host_memory import on_device
from jaxqlp._operands.reading.host_arrays import (
    as_matrix,
    as_multiplicand,
    common_dtype,
)


class QLP(NamedTuple):
    """A factorisation A ≈ Q L Pᴴ of width r, or a batch of them.

    It unpacks as a tuple, but `f + g`, `f - g`, `c * f`, `f / c` and `f @ g` are those
    of the matrices, and each gives a `LowRank`.

    Attributes:
        Q: (..., m, r), with orthonormal columns.
        L: (..., r, r), lower triangular, with a real, non-negative diagonal.
        P: (..., n, r), with orthonormal columns.

    Example:
        >>> f = jaxqlp.qlp(jnp.ones((6, 4)), 2)
        >>> Q, L, P = f
        >>> (f @ jnp.ones(4)).shape, (jnp.ones((3, 6)) @ f).shape
        ((6,), (3, 4))
    """

    Q: Array
    L: Array
    P: Array

    @property
    def l_values(self) -> Array:
        """The diagonal of L, (..., r) and real, which tracks the singular values.

        Example:
            >>> jaxqlp.qlp(jnp.array([[3.0, 4.0, 0.0]])).l_values.round(4).tolist()
            [5.0]
        """
        return on_device(self.L.diagonal(axis1=-2, axis2=-1)).real

    def reconstruct(self) -> Array:
        """Return the product Q L Pᴴ, (..., m, n).

        Example:
            >>> A = jnp.arange(6.0).reshape(2, 3)
            >>> bool(jnp.allclose(jaxqlp.qlp(A).reconstruct(), A, atol=1e-5))
            True
        """
        return _call(result_methods.reconstruct, self, layout="mn")

    def __matmul__(self, x: ArrayLike) -> Array:
        """Return Q L Pᴴ x, with the shapes of `jnp.matmul`, never forming Q L Pᴴ."""
        return result_methods.multiply(
            self, as_multiplicand("x", x, _shape(self), side=-1, axis=-2)
        )

    def __rmatmul__(self, x: ArrayLike) -> Array:
        """Return x Q L Pᴴ, with the shapes of `jnp.matmul`, never forming Q L Pᴴ."""
        x = as_multiplicand("x", x, _shape(self), side=-2, axis=-1)
        return result_methods.multiply_on_left(self, x)

    def _factor_pair(self) -> tuple[Array, Array]:
        return self.factors("left")

    def add_rows(
        self, block: ArrayLike, start: ArrayLike, *, decay: ArrayLike = 1.0
    ) -> "QLP":
        """Return the best approximation, of this rank, of decay · self plus some rows.

        The result has this one's shapes and dtype, and so can be the carry of a `scan`.

        Args:
            block: (..., h, n), which is added to rows start to start + h − 1.
            start: an integer. If it is traced and the block does not fit, L is NaN.
            decay: a real scalar, zero or positive. It may be traced.

        Example:
            >>> f = jaxqlp.qlp(jnp.zeros((3, 4)), 2)
            >>> f = f.add_rows(jnp.ones((1, 4)), 0).add_rows(jnp.eye(1, 4), 2, decay=3)
            >>> abs(f.reconstruct())[:, :2].round().tolist()
            [[3.0, 3.0], [0.0, 0.0], [1.0, 0.0]]
        """
        block, start = as_matrix("block", block, "row"), check_start_row(start)
        (*batch, m, n), h = _shape(self), block.shape[-2]
        if (
            block.shape != (*batch, h, n)
            or h + (start if type(start) is int else 0) > m
        ):
            raise ValueError(
                f"A block of shape {block.shape} at start={start} does not fit factors "
                f"of shape {_shape(self)}; it needs their batch, {n} columns and "
                f"start + h <= {m}."
            )
        if jnp.iscomplexobj(block) and _dtype(self).kind != "c":
            raise TypeError(f"block is {block.dtype}, but the factors are real.")
        shared = start, check_tolerance("decay", decay, _dtype(self))
        core, own = result_methods.add_rows, (block,)
        return QLP(*_call(core, self, shared, own, layout=FACTOR_LAYOUT))

    def truncate(self, k: int) -> "QLP":
        """Return the best rank-k approximation of the product, with k ≤ r columns.

        Example:
            >>> f = jaxqlp.qlp(jnp.diag(jnp.array([1.0, 3.0, 2.0])))
            >>> f.truncate(2).l_values.round(4).tolist()
            [3.0, 2.0]
        """
        k, width = check_count("k", k, 1), self.L.shape[-1]
        if k > width:
            raise ValueError(
                f"k={k} exceeds the {width} columns of this factorisation; choose "
                f"k <= {width}, or factor A again with a larger k."
            )
        return QLP(*_call(result_methods.truncate, self, layout=FACTOR_LAYOUT, k=k))

    def svd(self) -> tuple[Array, Array, Array]:
        """Return the product's U (..., m, r), descending S (..., r), Vh (..., r, n).

        The largest entry of each row of Vh is real and positive, as in scikit-learn's
        PCA. Among entries that are equal to within rounding, it is the first.

        Example:
            >>> U, S, Vh = jaxqlp.qlp(jnp.ones((4, 9)), 1).svd()
            >>> U.shape, S.round(4).tolist(), Vh.shape
            ((4, 1), [6.0], (1, 9))
        """
        return _call(result_methods.svd, self, layout=("m.", ".", ".n"))

    def factors(self, split: str = "balanced") -> tuple[Array, Array]:
        """Return left (..., m, r) and right (..., r, n), whose product this is.

        Args:
            split: "left" gives (Q L, Pᴴ) and "right" gives (Q, L Pᴴ). With
                "balanced", each side has the square roots of the singular values.

        Example:
            >>> left, right = jaxqlp.qlp(jnp.ones((4, 9)), 1).factors()
            >>> [round(float(jnp.sum(x**2)), 3) for x in (left, right)]
            [6.0, 6.0]
        """
        split = check_choice("split", split, ("balanced", "left", "right"))
        return _call(result_methods.factors, self, layout=PAIR_LAYOUT, split=split)

    def solve(
        self, b: ArrayLike, *, rtol: ArrayLike | None = None, ridge: ArrayLike = 0.0
    ) -> Array:
        """Return the shortest x that minimises ‖Q L Pᴴ x − b‖² + ridge·‖x‖².

        Args:
            b: (m,), or (..., m, j) for j right-hand sides; x is (..., n) or
                (..., n, j). A batch of vectors is `b[..., None]`.
            rtol: singular values up to rtol times the largest count as zero. The
                default is eps·max(m, n), as in `jnp.linalg.lstsq`.
            ridge: the weight of the penalty, zero or positive.

        Example:
            >>> f = jaxqlp.qlp(jnp.ones((3, 2)))
            >>> f.solve(jnp.full(3, 4.0)).round(4).tolist()
            [2.0, 2.0]
        """
        b = as_multiplicand("b", b, _shape(self), side=-2, axis=-2)
        dtype = _dtype(self)
        if rtol is None:
            rtol = jnp.finfo(dtype).eps * max(self.Q.shape[-2], self.P.shape[-2])
        rtol = check_tolerance("rtol", rtol, dtype)
        limits = rtol, check_tolerance("ridge", ridge, dtype)
        layout = FACTOR_LAYOUT[::-1]
        inverse = _call(result_methods.pseudoinverse, self, limits, layout=layout)
        return result_methods.multiply(inverse, b)


FACTOR_LAYOUT = ("m.", "..", "n.")  # of Q, L and P; `dispatch.py` explains the letters


def check_factors(name: str, f: Any, shape: tuple[int, ...]) -> None:
    """Require a `QLP` of a matrix of A's shape."""
    if not isinstance(f, QLP):
        raise TypeError(
            f"{name} must be a QLP, not a {type(f).__name__}. For the result of "
            "adaptive_rqlp, pass its .qlp."
        )
    if _shape(f) != shape:
        raise ValueError(
            f"{name} factors a matrix of shape {_shape(f)}, but A's is {shape}."
        )


def _shape(f: QLP) -> tuple[int, ...]:
    return (*f.Q.shape[:-1], f.P.shape[-2])


def _dtype(f: QLP) -> np.dtype:
    """One made by hand may have a real L between complex factors, for instance."""
    return common_dtype(*(X.dtype for X in f))


def _call(
    core: Any, f: QLP, shared: tuple = (), own: tuple = (), **keywords: Any
) -> Any:
    """`run`, with the factors in one dtype, and P's rows as the matrix's columns."""
    if len({X.dtype for X in f}) > 1:
        f = QLP(*(X.astype(_dtype(f)) for X in f))
    axes = Axes.of(f.Q)._replace(n=Axes.of(f.P).m)
    return run(core, (*f, *own), shared, batch_ndim=f.L.ndim - 2, axes=axes, **keywords)
