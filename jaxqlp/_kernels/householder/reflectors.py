"""Householder reflectors: how one is made, what they multiply to, and which count."""

import jax.numpy as jnp
from jax import Array

from jaxqlp._base.matmul.contraction import gram, matmul
from jaxqlp._base.matmul.layouts import block_times
from jaxqlp._base.transforms.numerics import eye, indices, take, upper
from jaxqlp._base.transforms.reflection import reflection
from jaxqlp._kernels.triangular import triangular_inverse


def reflector(x: Array, j: Array, norm: Array) -> tuple[Array, Array, Array]:
    """v, τ and β such that I − τ v vᴴ takes x, which is zero above row j, to β eⱼ."""
    beta, divisor, tau = reflection(take(x, j), norm)
    return jnp.where(indices(len(x)) == j, 1, x / divisor), tau, beta


def leading_columns(V: Array, later: Array | None = None) -> Array:
    """The first k columns of H₁⋯Hₖ = I − V T Vᴴ as rows, and its image of `later`.

    T⁻¹ is the upper half of VᴴV. A step not taken has v = 0.
    """
    (k, m), G = V.shape, gram(V.conj())
    halves = jnp.maximum(G.real, 1).astype(G.dtype) / 2
    T = triangular_inverse(jnp.where(eye(k), halves, upper(G)))
    rows, overlaps = jnp.eye(k, m, dtype=G.dtype), V[:, :k].conj()
    if later is not None:
        rows = jnp.vstack([rows, jnp.pad(later, [(0, 0), (k, 0)])])
        overlaps = jnp.hstack([overlaps, gram(V[:, k:], later).conj()])
    return rows - block_times(matmul(T, overlaps).conj(), V)


def is_above(diagonal: Array, rtol: Array) -> Array:
    """Which pivots exceed rtol times the largest. Any that is not finite does."""
    sizes = abs(diagonal)
    return (sizes > rtol * jnp.max(sizes)) | ~jnp.isfinite(sizes)
