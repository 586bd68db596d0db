"""From one matrix to its (Q, L, P): Stewart's pivoted QLP and what builds on it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.backend import for_platform, largest
from jaxqlp._base.contraction import matmul
from jaxqlp._base.numerics import adjoint, diagonal, indices, noise_level, scale_by
from jaxqlp._base.thresholds import is_fused_svd, purification_is_cheaper
from jaxqlp._base.trials import is_tried
from jaxqlp._base.widening import wide
from jaxqlp._kernels.purification import leading_part
from jaxqlp._kernels.qr import Factors, Measure, orthonormalise, pivoted_qr
from jaxqlp._kernels.svd import SVD, cut_after, grouped, svd_no_grad
from jaxqlp._kernels.units import Units, own_units, value_shares


def pivoted_qlp(B: Array, k: int | None = None, in_units: bool = False) -> Factors:
    """Two pivoted QRs (Algorithm 2.1, lines 5 to 7), the first stopped at k steps."""
    return _second_qr(*first_qr(B, k, in_units))


def _second_qr(Q0: Array, R0: Array, units: Measure) -> Factors:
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


def leading_qlp(
    M: Array, k: int, shares: Array | None = None, is_iterated: bool = False
) -> Factors:
    """The best rank-k part of a graded triangle. Its factors depend on the platform.

    If M `is_iterated`, a power iteration has left its rows far from parallel.
    """

    def by_svd(M: Array) -> Factors:
        U, sigma, V, scale = cut_after(M, svd_no_grad(M), k, shares=shares)
        return U[:, :k], scale_by(sigma[:k, :k], 1 / scale), V[:, :k]

    def by_products(M: Array) -> Factors:
        X, order = leading_part(adjoint(M), k, estimate=M[k - 1, k - 1])
        # Only k columns are needed, and QR is nested. But with all ℓ, these two share
        # their compiled kernels with the caller's QRs.
        rows = jnp.vstack([X[order[:k]], adjoint(M)[order[k:]]])
        Q, _ = orthonormalise(adjoint(rows))
        P, R = orthonormalise(matmul(adjoint(M), Q))
        return Q[:, :k], adjoint(R[:k, :k]), P[:, :k]

    def without_waiting(M: Array) -> Factors:
        X, _ = leading_part(adjoint(M), k, estimate=M[k - 1, k - 1], waits=False)
        Q, _, units = first_qr(adjoint(X), k, in_units=False)
        return _second_qr(Q, matmul(adjoint(Q), M), units)

    cpu = by_products if purification_is_cheaper(M) else by_svd
    is_purified = is_tried("purification") and not is_fused_svd(len(M))
    accelerator = without_waiting if is_purified and is_iterated else by_svd
    if cpu is accelerator:
        return by_svd(M)
    return for_platform(M, cpu=cpu, accelerator=accelerator)


def shares_between(Q: Array, svd: SVD, P: Array) -> Array:
    """The `value_shares` of Q M Pᴴ, from M's `svd_no_grad`."""
    Q, P = lax.stop_gradient((Q, P))
    return value_shares(svd.values, matmul(Q, svd.U), matmul(P, svd.V))


def best_rank_k(Q: Array, M: Array, P: Array, k: int) -> Factors:
    """The best rank-k part of Q M Pᴴ, for orthonormal Q and P and a square M.

    The SVD only supplies the leading subspace. A QLP within it fixes the basis,
    so the factors stay smooth where singular values on one side of the cut meet.
    """
    svd = svd_no_grad(M)
    shares = shares_between(Q, svd, P)
    U = grouped(M, svd, indices(len(M)) < k, shares=shares).U[:, :k]

    def units(_X: Array, _Q: Array, R: Array) -> Units:
        return Units(largest(R), shares[:k])

    Q0, R0, _ = pivoted_qr(matmul(adjoint(U), M), units=units)
    Qk, L, Pk = _second_qr(Q0, R0, units)
    return matmul(Q, matmul(U, Qk)), L, matmul(P, Pk)
