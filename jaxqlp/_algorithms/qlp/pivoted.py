"""The deterministic factorisations: pivoted QR, and Stewart's pivoted QLP."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqlp._algorithms.results.result import FACTOR_LAYOUT, QLP
from jaxqlp._base.calls.checks import check_rank, check_tolerance
from jaxqlp._base.calls.dispatch import Axes, run
from jaxqlp._base.transforms.numerics import indices
from jaxqlp._kernels.qlp import pivoted_qlp
from jaxqlp._kernels.qr import Factors, pivoted_qr
from jaxqlp._kernels.qr_rule import count_live
from jaxqlp._kernels.units import own_units
from jaxqlp._operands.conversion import as_dense
from jaxqlp._operands.kinds.dense import Dense


class CPQR(NamedTuple):
    """A column-pivoted QR factorisation, `A[:, perm] ≈ Q @ R`, or a batch of them.

    Attributes:
        Q: (..., m, k), with orthonormal columns.
        R: (..., k, n), upper triangular, with a real, non-negative diagonal.
        perm: (..., n), the order of A's columns, in int32.

    Example:
        >>> Q, R, perm = jaxqlp.cpqr(jnp.ones((5, 3)))
        >>> Q.shape, R.shape, perm.shape
        ((5, 3), (3, 3), (3,))
    """

    Q: Array
    R: Array
    perm: Array

    @property
    def rank(self) -> Array:
        """The numerical rank, of shape (...): the pivots that are not rounding error.

        Each is judged beside its own column, so the columns' units do not matter. Steps
        that `k` or `rtol` left out do not count. A pivot that is NaN does.

        Example:
            >>> int(jaxqlp.cpqr(jnp.ones((50, 3))).rank)
            1
        """
        return run(count_live, (self.R,), layout="")

    def _factor_pair(self) -> tuple[Array, Array]:
        return self.Q, run(_unpivoted, self[1:], axes=Axes.of(self.Q), layout="..")


def _unpivoted(R: Array, perm: Array) -> Array:
    return R[:, jnp.argsort(perm)]


def cpqr(A: ArrayLike, k: int | None = None, *, rtol: ArrayLike | None = None) -> CPQR:
    """Householder QR with column pivoting. Ties go to the lowest index.

    Args:
        A: a dense array, (..., m, n).
        k: stop after this many steps; min(m, n) by default.
        rtol: stop once no remaining column is longer than rtol times the first
            pivot, and leave the remaining rows of R zero. The result's `rank`
            does not count those. It may be traced.

    Returns:
        A `CPQR` with Q (..., m, k), R (..., k, n) and perm (..., n). NaN or infinity
        in A makes Q and R's triangle NaN, and perm is still a permutation.

    Example:
        >>> jaxqlp.cpqr(jnp.diag(jnp.array([10.0, 1.0, 100.0]))).perm.tolist()
        [2, 0, 1]
    """
    dense = as_dense(A, "cpqr")
    tolerance = None if rtol is None else check_tolerance("rtol", rtol, dense.dtype)
    return CPQR(*_run(_cpqr, dense, k, (tolerance,), ("m.", "..", ".")))


def qlp(A: ArrayLike, k: int | None = None) -> QLP:
    """Stewart's pivoted QLP decomposition: a pivoted QR of A, then one of Rᴴ.

    Args:
        A: a dense array, (..., m, n).
        k: stop the first QR after this many steps; min(m, n) by default.

    Returns:
        A `QLP` with k columns, exact if k = min(m, n).

    Example:
        >>> jaxqlp.qlp(jnp.diag(jnp.array([1.0, 3.0, 2.0]))).l_values.tolist()
        [3.0, 2.0, 1.0]
    """
    return QLP(*_run(_qlp, as_dense(A, "qlp"), k, (), FACTOR_LAYOUT))


def _run(
    core: Callable, A: Dense, k: int | None, shared: tuple, layout: tuple
) -> Factors:
    k = min(A.shape[-2:]) if k is None else check_rank("k", k, A.shape[-2:])
    return A._run_on_each(core, (), shared, layout=layout, k=k)


def _cpqr(A: Dense, rtol: Array | None, *, k: int) -> Factors:
    Q, R, pivots = pivoted_qr(A.stored, k, rtol, units=own_units)
    taken = (jnp.diagonal(R[:, pivots]) != 0) | (rtol is None)
    perm = _lapack_order(pivots, taken, A.shape[1])
    return Q, R[:, perm], perm


def _lapack_order(pivots: Array, taken: Array, n: int) -> Array:
    """The order in which swapping each pivot into its place leaves the n columns.

    A pivot's old place gets the column that it displaced, or if that became a pivot
    too, the one that it displaced, and so on. Doubling follows these chains.
    """
    k = len(pivots)
    # By comparing, since `checkify` rejects a scatter that is batched.
    is_pivot = (indices(n)[:, None] == pivots[None]) & taken[None]
    steps = jnp.where(is_pivot, indices(k)[None], -1).max(axis=1)
    displaced = jnp.where(steps < 0, indices(n), steps)
    order = lax.fori_loop(0, k.bit_length(), lambda _, step: step[step], displaced)
    return jnp.concatenate([jnp.where(taken, pivots, order[:k]), order[k:]])


def _qlp(A: Dense, *, k: int) -> Factors:
    return pivoted_qlp(A.stored, k, in_units=True)
