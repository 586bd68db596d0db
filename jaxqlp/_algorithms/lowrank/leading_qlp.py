"""The cut to rank k that ends `lowrank`, by an SVD or by purification."""

import jax.numpy as jnp
from jax import Array

from jaxqlp._algorithms.lowrank.purification import leading_part
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import adjoint, scale_by
from jaxqlp._base.xla.platforms import for_platform
from jaxqlp._base.xla.thresholds import is_fused_svd
from jaxqlp._base.xla.trials import is_tried
from jaxqlp._kernels.openblas import should_avoid_svd
from jaxqlp._kernels.qlp import first_qr, second_qr
from jaxqlp._kernels.qr import Factors, orthonormalise
from jaxqlp._kernels.svd import cut_after, svd_no_grad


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
        return second_qr(Q, matmul(adjoint(Q), M), units)

    cpu = by_products if should_avoid_svd(M) else by_svd
    is_purified = is_tried("purification") and not is_fused_svd(len(M))
    accelerator = without_waiting if is_purified and is_iterated else by_svd
    if cpu is accelerator:
        return by_svd(M)
    return for_platform(M, cpu=cpu, default=accelerator)
