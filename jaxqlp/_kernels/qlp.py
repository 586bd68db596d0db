"""From one matrix to its (Q, L, P): Stewart's pivoted QLP and what builds on it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import (
    adjoint,
    diagonal,
    indices,
    noise_level,
)
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.widening import wide
from jaxqlp._kernels.qr import Factors, Measure, pivoted_qr
from jaxqlp._kernels.svd import SVD, grouped, svd_no_grad
from jaxqlp._kernels.units import Units, own_units, value_shares


def pivoted_qlp(B: Array, k: int | None = None, in_units: bool = False) -> Factors:
    """Two pivoted QRs (Algorithm 2.1, lines 5 to 7), the first stopped at k steps."""
    return second_qr(*first_qr(B, k, in_units))


def second_qr(Q0: Array, R0: Array, units: Measure) -> Factors:
    """The QLP that a first QR leads to."""
    Q1, R1, pivots = pivoted_qr(
        adjoint(R0), ties=False, units=units, follows_svd=True, is_graded=True
    )
    return Q0[:, pivots], adjoint(R1[:, pivots]), Q1


def first_qr(B: Array, k: int | None, in_units: bool) -> tuple[Array, Array, Measure]:
    """The Q and R that start a QLP, and the units of Rᴴ.

    `in_units` says that each of B's entries is accurate, however small.
    """
    if not in_units:
        return *pivoted_qr(B, k, follows_svd=True)[:2], None
    Q, R, pivots = pivoted_qr(B, k, units=own_units, follows_svd=True)

    def of_rows(_X: Array, _Q: Array, next_R: Array) -> Units:
        """A row counts if its pivot does. The others are rounding error."""
        sizes, shares = own_units(*lax.stop_gradient((wide(B), Q, R)))
        is_live = diagonal(R[:, pivots]) > noise_level(R) * sizes[pivots] * shares
        return Units(jnp.where(is_live, largest(next_R, axis=0), largest(next_R)))

    return Q, R, of_rows


def middle_svd(
    Q: Array, M: Array, P: Array, labels: Callable[[Array], Array]
) -> tuple[SVD, Array]:
    """M's SVD, `grouped` by the `labels` of its values; and Q M Pᴴ's `value_shares`."""
    fixed, (Q, P) = svd_no_grad(M), lax.stop_gradient((Q, P))
    values = fixed.values
    shares = value_shares(values, matmul(Q, fixed.U), matmul(P, fixed.V))
    return grouped(M, fixed, labels(values), shares=shares), shares


def best_rank_k(Q: Array, M: Array, P: Array, k: int) -> Factors:
    """The best rank-k part of Q M Pᴴ, for orthonormal Q and P and a square M.

    The SVD only supplies the leading subspace. A QLP within it fixes the basis,
    so the factors stay smooth where singular values on one side of the cut meet.
    """
    svd, shares = middle_svd(Q, M, P, lambda _: indices(len(M)) < k)
    U = svd.U[:, :k]

    def units(_X: Array, _Q: Array, R: Array) -> Units:
        return Units(largest(R), shares[:k])

    Q0, R0, _ = pivoted_qr(matmul(adjoint(U), M), units=units)
    Qk, L, Pk = second_qr(Q0, R0, units)
    return matmul(Q, matmul(U, Qk)), L, matmul(P, Pk)
