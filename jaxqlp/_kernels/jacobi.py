"""Finishing an SVD that its solver left short of working precision.

These are one-sided Jacobi rotations. Unlike a Newton step, they also part close values.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import gram, matmul
from jaxqlp._base.transforms.numerics import (
    abs2,
    adjoint,
    diagonal,
    epsilon,
    eye,
    scale_by,
)
from jaxqlp._kernels.cholesky_qr import cholesky_qr

_MAX_SWEEPS = 30  # two or three are usual; this only guarantees an end


def polished_svd(M: Array, Vh: Array) -> tuple[Array, Array, Array]:
    """U, the falling values and Vᴴ of a square M, given a unitary Vᴴ that is close."""
    ell = len(M)
    # Each row holds a column of M V, and then the same one of V. Rows go in pairs.
    rows = jnp.pad(jnp.hstack([matmul(Vh, adjoint(M)), Vh]), [(0, ell % 2), (0, 0)])

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, count = state
        return lax.fori_loop(1, len(rows), lambda _, X: _round(X), rows), count + 1

    rows, _ = lax.while_loop(
        lambda state: _overlaps(state[0][:ell, :ell]) & (state[1] < _MAX_SWEEPS),
        sweep,
        (rows, jnp.int32(0)),
    )
    rows = rows[jnp.argsort(-jnp.sum(abs2(rows[:ell, :ell]), axis=1))]
    U, R = cholesky_qr(adjoint(rows[:, :ell]))
    return U, diagonal(R), rows[:, ell:]


def _overlaps(X: Array) -> Array:
    """Whether making the rows orthogonal would move one by more than rounding error."""
    G = gram(X)
    squares = diagonal(G)
    larger = jnp.maximum(squares[:, None], squares[None])
    bound = (8 * epsilon(X)) ** 2 * larger * jnp.max(squares)
    return jnp.any(~eye(len(G)) & (abs2(G) > bound))


def _round(rows: Array) -> Array:
    """Rotate each row against the one opposite, and move all but the first on by one.

    After a sweep each has met every other, and is back in its place.
    """
    half, ell = len(rows) // 2, rows.shape[1] // 2
    x, y = rows[:half], rows[half:][::-1]
    a, b = (jnp.sum(abs2(z[:, :ell]), axis=1, keepdims=True) for z in (x, y))
    g = jnp.sum(x[:, :ell] * y[:, :ell].conj(), axis=1, keepdims=True)
    gap = (b - a) / 2
    divisor = gap + jnp.where(gap < 0, -1, 1) * jnp.hypot(gap, abs(g))
    tangent = scale_by(g, 1 / jnp.where(divisor == 0, 1, divisor))
    cosine = lax.rsqrt(1 + abs2(tangent))
    x, y = scale_by(x - tangent * y, cosine), scale_by(y + tangent.conj() * x, cosine)
    rows = jnp.vstack([x, y[::-1]])
    return jnp.vstack([rows[:1], jnp.roll(rows[1:], 1, axis=0)])
