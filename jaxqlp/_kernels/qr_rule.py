"""The derivative that every QR kernel shares.

A kernel returns (Q, R, pivots) with R = QᴴX and `R[:, pivots]` upper triangular; some
have no pivots. With the pivots fixed, and S an inverse of R on their columns,

    dQ = (I − QQᴴ) dX S + QΩ,    dR = Qᴴ dX − Ω R.

The first term moves Q's span. Ω turns Q within it to keep R triangular: it is the
skew-Hermitian matrix with the strictly lower triangle and imaginary diagonal of
Qᴴ dX S. For a caller that needs only the span, Ω is zero.

Where X is rank deficient, S inverts only the part of R above rounding error. Any S with
R S R = R, and dS = −S dR S, is exact to every order along a path that keeps the rank.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.backend import largest
from jaxqlp._base.contraction import matmul
from jaxqlp._base.control_flow import cond_if_any
from jaxqlp._base.derivative_rules import attach
from jaxqlp._base.numerics import (
    abs2,
    adjoint,
    diagonal,
    divide_or_zero,
    eye,
    identity_like,
    indices,
    noise_level,
    scale_by,
    upper,
)
from jaxqlp._base.scaling import inverse_power
from jaxqlp._kernels.svd import svd_no_grad
from jaxqlp._kernels.triangular import inverse_rule, triangular_inverse


def qr_rule(
    X: Array,
    factors: tuple,
    dX: Array,
    span_only: bool = False,
    stopped: bool = False,
    padded: bool = False,
) -> tuple:
    """dQ and dR. If `stopped`, R's zero rows are steps not taken, and stay zero."""
    Q, R, pivots = factors
    (m, n), k, size = X.shape, len(R), largest(R)
    scale = inverse_power(size)
    triangle = scale_by(R if pivots is None else R[:, pivots], scale)
    S = _generalised_inverse(triangle, size * scale, pivots is not None, span_only)

    def solve(Z: Array) -> Array:
        """Z's pivot columns, times S."""
        if pivots is None:
            return matmul(scale_by(Z, scale), S)
        if n > k:
            return matmul(scale_by(Z[:, pivots], scale), S)
        # Permute the small factor. Steps not taken may repeat a pivot, with zero rows.
        return matmul(scale_by(Z, scale), jnp.zeros_like(S).at[pivots].add(S))

    dR = projected = matmul(adjoint(Q), dX)
    omega, C = jnp.zeros_like(triangle), solve(projected)
    if not span_only:
        lower = upper(jnp.where(eye(k), C / 2, C).T).T
        omega = lower - adjoint(lower)
        dR -= matmul(omega, R)
    if m == k and not padded:  # Q is unitary, so its span cannot move
        dQ = matmul(Q, omega)
    else:
        # S is large, and so is the rounding error that one projection leaves in the
        # span. Each power iteration would multiply it again.
        outside = solve(dX) - matmul(Q, C)
        dQ = outside + matmul(Q, omega - matmul(adjoint(Q), outside))

    if k < min(m, n) or stopped:  # X is not Q R, and moving Q shows the remainder
        dR = projected + matmul(adjoint(dQ), X)
    if stopped:
        dR = jnp.where(diagonal(triangle)[:, None] != 0, dR, 0)
    return dQ, dR, None


def _generalised_inverse(
    R: Array, size: Array, is_pivoted: bool, span_only: bool
) -> Array:
    """S for a triangle: the inverse of its longest leading block of full rank.

    Each column of Q then moves only with the columns of X up to it. Without pivots the
    other columns may add rank, and get a pseudo-inverse. For a span, all get one or
    none does: a few leading columns of a sketch are worse conditioned than all of them.
    """
    fixed, places = lax.stop_gradient(R), indices(len(R))
    noise = noise_level(R) * size
    live = diagonal(fixed) > noise
    S = triangular_inverse(jnp.where(_block(live), upper(fixed), identity_like(R)))
    if not is_pivoted:  # the diagonal may hide a dependence, which the inverse shows
        live &= jnp.sum(abs2(S), axis=0) * noise**2 < 1
        first_dead = jnp.min(jnp.where(live, len(R), places))
        live = jnp.all(live) & live if span_only else places < first_dead
    S = jnp.where(_block(live), S, 0)
    if not is_pivoted:
        adds_rank = largest(jnp.where(_block(~live), fixed, 0)) > noise
        S = cond_if_any(adds_rank, lambda S: _completed(S, fixed, live, noise), S)
    # Ω keeps the live columns triangular, and S would magnify the rounding error there.
    R = R if span_only else jnp.where(live[None], upper(R), R)
    return attach(inverse_rule, R, S)


def _completed(S: Array, R: Array, live: Array, noise: Array) -> Array:
    """S + N (R N)⁺, where N's unit columns take the live part out of each dead one."""
    N = jnp.where(live[None], 0, identity_like(R) - matmul(S, R))
    weights = lax.rsqrt(jnp.maximum(jnp.sum(abs2(N), axis=0, keepdims=True), 1))
    svd = svd_no_grad(scale_by(jnp.where(_block(~live), R, 0), weights))
    values = svd.values / svd.scale
    inverses = divide_or_zero(jnp.ones_like(values), values, values > noise)
    pseudo_inverse = matmul(scale_by(svd.V, inverses[None]), adjoint(svd.U))
    return S + matmul(scale_by(N, weights), jnp.where(live[None], 0, pseudo_inverse))


def _block(chosen: Array) -> Array:
    return chosen[:, None] & chosen[None]
