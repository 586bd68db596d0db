"""The best rank-k part of X C Yᴴ, from thin QRs of X and Y and a small SVD.

M. Brand, "Fast low-rank modifications of the thin singular value decomposition" (2006).

In a sum such as c + a − b with a near b, X and Y lose rank, and a change of the factors
leaves the span of their QRs. The singular vectors' derivatives then lack their part
outside that span. One power step with the factors themselves restores it. That step
changes no value, so only a derivative runs it.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxqlp._base.contraction import matmul
from jaxqlp._base.layouts import tall_product
from jaxqlp._base.numerics import adjoint, identity_like, scale_by
from jaxqlp._kernels.qr import Factors, known_qr, orthonormalise
from jaxqlp._kernels.svd import cut_after, svd_no_grad


def truncated_product(X: Array, C: Array | None, Y: Array, k: int) -> Factors:
    """Q, a diagonal L and P, for X (m×r), Y (n×r) and a square C, or None for I."""
    (Qx, Rx), (Qy, Ry) = _bases(X, C, Y)
    M = matmul(Rx, adjoint(Ry))
    U, sigma, V, scale = cut_after(M, svd_no_grad(M), k)
    U, V = tall_product(Qx, U[:, :k]), tall_product(Qy, V[:, :k])
    sigma = lax.stop_gradient(scale_by(sigma[:k, :k], 1 / scale))

    left = X if C is None else matmul(X, C)
    Q, _ = known_qr(matmul(left, matmul(adjoint(Y), V)), lax.stop_gradient(U), sigma)
    P, R = known_qr(matmul(Y, matmul(adjoint(left), Q)), lax.stop_gradient(V), sigma)
    return Q, adjoint(R), P


def _bases(X: Array, C: Array | None, Y: Array) -> tuple[tuple[Array, Array], ...]:
    """X C Yᴴ as (Qx Rx) (Qy Ry)ᴴ, with orthonormal Qx and Qy and square Rx and Ry."""
    if X.shape[1] > min(len(X), len(Y)):  # the product is smaller than a factor
        A = matmul(X if C is None else matmul(X, C), adjoint(Y))
        if len(X) <= len(Y):
            return (identity_like(X),) * 2, orthonormalise(adjoint(A))
        return orthonormalise(A), (identity_like(Y),) * 2
    Qx, Rx = orthonormalise(X)
    return (Qx, Rx if C is None else matmul(Rx, C)), orthonormalise(Y)


def with_rows(f: Factors, block: Array, start: Array, decay: Array) -> Factors:
    """The best part, of f's rank, of decay · f plus a block at row `start`.

    That sum is [Q E] diag(decay L, I) [P Bᴴ]ᴴ, where E is some columns of the identity.
    """
    (Q, L, P), height = f, len(block)
    rows, columns = (
        lax.broadcasted_iota(jnp.int32, (len(Q), height), i) for i in (0, 1)
    )
    E = (rows == columns + start).astype(Q.dtype)
    C = block_diag(scale_by(L, decay), identity_like(block))
    X, Y = jnp.hstack([Q, E]), jnp.hstack([P, adjoint(block)])
    return truncated_product(X, C, Y, len(L))
