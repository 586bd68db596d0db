"""The best rank-k part of a matrix, from its smaller Gram matrix."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import contract, gram
from jaxqlp._base.matmul.layouts import times_block
from jaxqlp._base.transforms.control_flow import cond_if_any
from jaxqlp._base.transforms.numerics import (
    abs2,
    adjoint,
    epsilon,
    identity_like,
    scale_by,
)
from jaxqlp._base.xla.lapack import lapack
from jaxqlp._base.xla.platforms import for_platform
from jaxqlp._base.xla.scaling import unit_scale
from jaxqlp._kernels.eigh import reorthonormalised
from jaxqlp._kernels.qr import Factors, orthonormalise
from jaxqlp._kernels.svd import SVD, cut_after

_MARGIN = 1024  # eigenvalues count if they are this many times their rounding error


def gram_route(A: Array, k: int) -> Factors:
    """Q, L and P; or zeros, if squaring would round away the values near the cut."""
    scale, is_wide = unit_scale(A), len(A) < A.shape[1]
    X = scale_by(A, scale)
    G = gram(X) if is_wide else contract("ba,bc->ac", X.conj(), X)
    # Some values beyond the cut must count too, or the error would be rounding's.
    enough = k + min(k / 8 + 1, (len(G) - k) / 2)
    is_accurate = _count_above_rounding(lax.stop_gradient(G)) > enough

    def factors(_: Factors) -> Factors:
        # Under vmap this also runs on the others, for which it must stay finite.
        U = _leading_eigenvectors(jnp.where(is_accurate, G, identity_like(G)), k)
        if is_wide:
            P, R = orthonormalise(times_block(adjoint(X), U))
            return U, scale_by(adjoint(R), 1 / scale), P
        # Reversing the order of the columns makes the triangle a lower one.
        Q, R = orthonormalise(times_block(X, U[:, ::-1]))
        return Q[:, ::-1], scale_by(R[::-1, ::-1], 1 / scale), U

    Q, L, P = (jnp.zeros_like(A, shape=(rows, k)) for rows in (len(A), k, A.shape[1]))
    return cond_if_any(is_accurate, factors, (Q, L, P))


def _leading_eigenvectors(G: Array, k: int) -> Array:
    # G is its own adjoint, which is stored as LAPACK wants it. So too below.
    values, U = lapack(_eigh, adjoint(lax.stop_gradient(G)))
    U = for_platform(U, tpu=_made_unitary, default=lambda U: U)
    U, sigma = U[:, ::-1], jnp.diag(values[::-1]).astype(G.dtype)
    fixed = SVD(U, sigma, U, jnp.ones_like(values[0]))
    return cut_after(G, fixed, k, noise=8 * epsilon(G)).U[:, :k]


_eigh = partial(jnp.linalg.eigh, symmetrize_input=False)


def _made_unitary(U: Array) -> Array:
    """A TPU's rotations leave hundreds of eps in the columns' inner products."""
    return adjoint(reorthonormalised(adjoint(U)))


def _count_above_rounding(G: Array) -> Array:
    """About Σ λ / (λ + τ) over G's eigenvalues, which counts those well above τ.

    Doubling a shift doubles the determinant once for each eigenvalue well below it.
    """
    tau = _MARGIN * epsilon(G) * jnp.sqrt(jnp.sum(abs2(G)))
    shifts = jnp.where(tau == 0, 1, tau) * jnp.array([0.5**0.5, 2**0.5], tau.dtype)
    identities = jnp.stack([identity_like(G)] * 2)
    shifted = G[None] + scale_by(identities, shifts[:, None, None])
    L = lapack(partial(lax.linalg.cholesky, symmetrize_input=False), adjoint(shifted))
    low, high = jnp.diagonal(L, axis1=1, axis2=2).real
    return len(G) - 2 * jnp.sum(jnp.log2(high / low))
