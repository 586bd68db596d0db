"""From one matrix to its (Q, L, P): Stewart's pivoted QLP and what builds on it."""

import jax.numpy as jnp
from jax import Array

from jaxqlp._base.backend import for_platform, largest
from jaxqlp._base.contraction import matmul
from jaxqlp._base.numerics import adjoint, diagonal, indices, noise_level, scale_by
from jaxqlp._base.thresholds import purification_is_cheaper
from jaxqlp._kernels.purification import leading_part
from jaxqlp._kernels.qr import Factors, Sizes, orthonormalise, own_sizes, pivoted_qr
from jaxqlp._kernels.svd import cut_after, grouped, svd_no_grad


def pivoted_qlp(B: Array, k: int | None = None, in_units: bool = False) -> Factors:
    """Two pivoted QRs (Algorithm 2.1, lines 5 to 7), the first stopped at k steps."""
    Q0, R0, of_rows = first_qr(B, k, in_units)
    Q1, R1, pivots = pivoted_qr(
        adjoint(R0), ties=False, sizes=of_rows, follows_svd=True, is_graded=True
    )
    return Q0[:, pivots], adjoint(R1[:, pivots]), Q1


def first_qr(B: Array, k: int | None, in_units: bool) -> tuple[Array, Array, Sizes]:
    """The Q and R that start a QLP, and the `Sizes` of R's rows.

    `in_units` says that each of B's columns is accurate beside its own length.
    """
    sizes = own_sizes if in_units else None
    Q, R, pivots = pivoted_qr(B, k, sizes=sizes, follows_svd=True)

    def of_rows(next_R: Array) -> Array:
        """A row counts if its pivot does. The others are rounding error."""
        triangle = R[:, pivots]
        is_live = diagonal(triangle) > noise_level(R) * own_sizes(triangle)
        return jnp.where(is_live, own_sizes(next_R), largest(next_R))

    return Q, R, of_rows if in_units else None


def leading_qlp(M: Array, k: int) -> Factors:
    """The best rank-k part of a graded triangle. Its factors depend on the platform."""

    def by_svd(M: Array) -> Factors:
        U, sigma, V, scale = cut_after(M, svd_no_grad(M), k)
        return U[:, :k], scale_by(sigma[:k, :k], 1 / scale), V[:, :k]

    def by_products(M: Array) -> Factors:
        X, order = leading_part(adjoint(M), k, estimate=M[k - 1, k - 1])
        # Only k columns are needed, and QR is nested. But with all ℓ, these two share
        # their compiled kernels with the caller's QRs.
        rows = jnp.vstack([X[order[:k]], adjoint(M)[order[k:]]])
        Q, _ = orthonormalise(adjoint(rows))
        P, R = orthonormalise(matmul(adjoint(M), Q))
        return Q[:, :k], adjoint(R[:k, :k]), P[:, :k]

    if not purification_is_cheaper(M):
        return by_svd(M)
    return for_platform(M, cpu=by_products, accelerator=by_svd)


def best_rank_k(Q: Array, M: Array, P: Array, k: int) -> Factors:
    """The best rank-k part of Q M Pᴴ, for orthonormal Q and P and a square M.

    The SVD only supplies the leading subspace. A QLP within it fixes the basis,
    so the factors stay smooth where singular values on one side of the cut meet.
    """
    U = grouped(M, svd_no_grad(M), indices(len(M)) < k).U[:, :k]
    Qk, L, Pk = pivoted_qlp(matmul(adjoint(U), M))
    return matmul(Q, matmul(U, Qk)), L, matmul(P, Pk)
