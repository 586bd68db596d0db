"""The best rank-k part of X C Yᴴ, from thin QRs of X and Y and a small SVD.

M. Brand, "Fast low-rank modifications of the thin singular value decomposition" (2006).

In a sum such as c + a − b with a near b, X and Y lose rank, and a change of the factors
leaves the span of their QRs. The singular vectors' derivatives then lack their part
outside that span. One power step with the factors themselves restores it. That step
changes no value, so only a derivative runs it.
"""

from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.matmul.layouts import times_block
from jaxqlp._base.transforms.numerics import adjoint, identity_like, scale_by
from jaxqlp._kernels.qr import Factors, known_qr, orthonormalise
from jaxqlp._kernels.svd import cut_after, svd_no_grad

# A matrix as (Qx Rx) (Qy Ry)ᴴ, with orthonormal Qx and Qy and square Rx and Ry.
Bases = tuple[tuple[Array, Array], ...]


def truncated_product(X: Array, C: Array | None, Y: Array, k: int) -> Factors:
    """Q, a diagonal L and P, for X (m×r), Y (n×r) and a square C, or None for I."""
    left = X if C is None else matmul(X, C)
    if X.shape[1] > min(len(X), len(Y)):  # the product is smaller than a factor
        bases = bases_of(matmul(left, adjoint(Y)))
    else:
        Qx, Rx = orthonormalise(X)
        bases = (Qx, Rx if C is None else matmul(Rx, C)), orthonormalise(Y)
    U, sigma, V = leading_triplets(bases, k)
    Q, _ = known_qr(matmul(left, matmul(adjoint(Y), V)), lax.stop_gradient(U), sigma)
    return with_right_factors(Q, matmul(Y, matmul(adjoint(left), Q)), sigma, V)


def bases_of(A: Array) -> Bases:
    """Those of a formed matrix."""
    if len(A) <= A.shape[1]:
        return (identity_like(A),) * 2, orthonormalise(adjoint(A))
    return orthonormalise(A), (identity_like(A.T),) * 2


def leading_triplets(bases: Bases, k: int) -> Factors:
    """U, a constant Σ and V, before the power step."""
    (Qx, Rx), (Qy, Ry) = bases
    M = matmul(Rx, adjoint(Ry))
    U, sigma, V, scale = cut_after(M, svd_no_grad(M), k)
    sigma = lax.stop_gradient(scale_by(sigma[:k, :k], 1 / scale))
    return times_block(Qx, U[:, :k]), sigma, times_block(Qy, V[:, :k])


def with_right_factors(Q: Array, AhQ: Array, sigma: Array, V: Array) -> Factors:
    """Q, L and P. The last two are Σ and V, with the derivatives of AᴴQ's QR."""
    P, R = known_qr(AhQ, lax.stop_gradient(V), sigma)
    return Q, adjoint(R), P
