"""The derivative that every QR kernel shares.

A kernel returns (Q, R, pivots) with R = QᴴX and `R[:, pivots]` upper triangular; some
have no pivots. With the pivots fixed, and S an inverse of R on their columns,

    dQ = (I − QQᴴ) dX S + QΩ,    dR = Qᴴ dX − Ω R.

The first term moves Q's span. Ω turns Q within it to keep R triangular: it is the
skew-Hermitian matrix with the strictly lower triangle and imaginary diagonal of
Qᴴ dX S. For a caller that needs only the span, Ω is zero.

Where X is rank deficient, S inverts only the part of R above rounding error. Any S with
R S R = R, and dS = −S dR S, is exact to every order along a path that keeps the rank.
Where the rank rises, the pseudo-inverse makes Q's span follow X's leading singular
vectors, which is what a truncation of the result needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import gram, matmul
from jaxqlp._base.transforms.control_flow import cond_if_any
from jaxqlp._base.transforms.derivative_rules import attach
from jaxqlp._base.transforms.numerics import (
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
from jaxqlp._base.transforms.second_order import plus_negligible
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.scaling import inverse_power
from jaxqlp._kernels.svd import svd_no_grad
from jaxqlp._kernels.triangular import cholesky, inverse_rule, triangular_inverse
from jaxqlp._kernels.units import Units


class Thin(NamedTuple):
    """A kernel's result. Without `units`, all of R has its largest entry's error."""

    Q: Array
    R: Array
    pivots: Array | None = None
    units: Units | None = None


def qr_rule(
    X: Array,
    factors: Thin,
    dX: Array,
    span_only: bool = False,
    stopped: bool = False,
    padded: bool = False,
    follows_svd: bool = False,
    is_graded: bool = False,
) -> Thin:
    """dQ and dR. If `stopped`, R's zero rows are steps not taken, and stay zero.

    With `follows_svd`, Q's span at low rank moves as X's singular vectors do. Pivots
    then need a pseudo-inverse, unless `is_graded` says that the other columns are zero.
    """
    Q, R, pivots, units = factors
    (m, n), k = X.shape, len(R)
    sizes, shares = units or Units(largest(R))
    scale = inverse_power(sizes)
    scales = jnp.broadcast_to(scale, (1, n))
    scaled = scale_by(R, scales)
    triangle = scaled if pivots is None else scaled[:, pivots]
    noise = noise_level(R) * jnp.max(sizes * scale)
    S = _generalised_inverse(triangle, noise, shares, pivots is not None, span_only)
    spread = S if pivots is None else _spread(S, pivots, n)

    def solve(Z: Array) -> Array:
        """Z's pivot columns, times S."""
        Z = scale_by(Z, scales)
        if pivots is None:
            return matmul(Z, S)
        # Permute whichever is smaller.
        return matmul(Z[:, pivots], S) if n > k else matmul(Z, spread)

    dR = projected = matmul(adjoint(Q), dX)
    omega, C = jnp.zeros_like(triangle), solve(projected)
    if not span_only:
        lower = upper(jnp.where(eye(k), C / 2, C).T).T
        omega = lower - adjoint(lower)
        dR -= matmul(omega, R)
    if m == k and not padded:  # Q is unitary, so its span cannot move
        dQ = matmul(Q, omega)
    else:
        inverse = spread
        if follows_svd and pivots is not None and not is_graded:
            inverse = _pseudo_inverse(scaled, inverse, scales)
            moved = matmul(scale_by(dX, scales), inverse)
            outside = moved - matmul(Q, matmul(adjoint(Q), moved))
        else:
            outside = solve(dX) - matmul(Q, C)
        # S is large, and so is the rounding error that one projection leaves in the
        # span. Each power iteration would multiply it again.
        dQ = outside + matmul(Q, omega - matmul(adjoint(Q), outside))
        if follows_svd:
            known = X, Q, R, inverse, scales
            dR = plus_negligible(dR, _remainder_shown, *known, dQ)
            dQ = plus_negligible(dQ, _drift, *known, dX)

    if k < min(m, n) or stopped:  # X is not Q R, and moving Q shows the remainder
        shown = projected + matmul(adjoint(dQ), X)
        # A pivot leaves none, and a large one would only magnify dQ's errors.
        is_pivot = jnp.any(spread != 0, axis=1)[None] if units else False
        dR = jnp.where(is_pivot, dR, shown)
    if stopped:
        dR = jnp.where(diagonal(triangle)[:, None] != 0, dR, 0)
    return Thin(dQ, dR, None, jax.tree.map(lambda _: None, units))


def count_live(R: Array) -> Array:
    """How many pivots of a pivoted R are more than their columns' rounding error."""
    triangle = R[:, : len(R)]
    triangle = scale_by(triangle, inverse_power(largest(triangle, axis=0))[None])
    # A derivative needs a margin above the noise, but a count does not.
    noise = noise_level(R) / 2 * jnp.sqrt(jnp.sum(abs2(triangle), axis=0))
    live, S = _live_inverse(triangle, noise)
    is_noise = ~live | ~_is_independent(S, noise)
    return jnp.sum(~is_noise | jnp.isnan(diagonal(triangle)), dtype=jnp.int32)


def leading_inverse(R: Array, floor: float) -> Array:
    """The inverse of a triangle's leading block whose diagonal is above a floor."""
    live, S = _live_inverse(R, floor)
    return jnp.where(_block(jnp.cumsum(~live) == 0), S, 0)


def _spread(S: Array, pivots: Array, n: int) -> Array:
    """S's rows in X's order. Steps not taken may repeat a pivot, with zero rows."""
    return jnp.zeros_like(S, shape=(n, len(S))).at[pivots].add(S)


def _lacks_rank(S: Array, R: Array) -> Array:
    """Whether R S, a projector, falls short of the identity."""
    return jnp.sum(lax.stop_gradient(R * S.T)).real < len(R) - 1 / 2


def _pseudo_inverse(R: Array, S: Array, scales: Array) -> Array:
    """S, or at a rank below R's height the pseudo-inverse of its live rows.

    R's columns are scaled, but the pseudo-inverse is that of the true ones.
    """
    fixed, S0 = lax.stop_gradient((R, S))
    scales = scales[0]

    def project(S: Array) -> Array:
        # Pivoted rows of one size are well conditioned.
        rows = jnp.where(jnp.any(S != 0, axis=0)[:, None], fixed, 0)
        rows = scale_by(rows, (jnp.min(scales) / scales)[None])
        rows = scale_by(rows, inverse_power(largest(rows, axis=1))[:, None])
        G = gram(rows)
        _, inverse = cholesky(jnp.where(eye(len(G)) & (G == 0), 1, G))
        W, weights = matmul(inverse, rows), (scales / jnp.min(scales))[:, None]
        weights = jnp.minimum(weights, jnp.finfo(weights.dtype).max ** 0.5)
        return scale_by(
            matmul(adjoint(W), matmul(W, scale_by(S, weights))), 1 / weights
        )

    S0 = cond_if_any(_lacks_rank(S0, fixed), project, S0)
    return attach(_pseudo_inverse_rule, (R, S), S0)


def _pseudo_inverse_rule(inputs: tuple, inverse: Array, tangents: tuple) -> Array:
    """At full rank it is S, whose own derivative has less rounding error."""
    (R, S), (dR, dS) = inputs, tangents
    return jnp.where(_lacks_rank(S, R), inverse_rule(R, inverse, dR), dS)


def _change(Z: Array) -> Array:
    """Zero, with Z's derivative."""
    return Z - lax.stop_gradient(Z)


def _remainder_shown(
    X: Array, Q: Array, R: Array, S: Array, scales: Array, dQ: Array
) -> Array:
    """What dR lacks once the rank has risen, and X is no longer Q R."""
    is_low = _lacks_rank(S, scale_by(R, scales))
    return jnp.where(is_low, matmul(adjoint(dQ), _change(X - matmul(Q, R))), 0)


def _drift(X: Array, Q: Array, R: Array, S: Array, scales: Array, dX: Array) -> Array:
    """What dQ lacks to follow the singular vectors once the rank has risen.

    Those move out of the span by (dX V + X dV) Σ⁻¹. Both terms are zero at low rank.
    """
    is_low = _lacks_rank(S, scale_by(R, scales))
    S = scale_by(jnp.where(is_low, S, 0), scales.T)

    def outside(Z: Array) -> Array:
        return Z - matmul(Q, matmul(adjoint(Q), Z))

    turn = _change(matmul(adjoint(R), matmul(adjoint(S), S)) - S)
    dV = matmul(adjoint(dX), matmul(Q, matmul(adjoint(S), S)))
    return outside(matmul(dX, turn)) + matmul(_change(X - matmul(Q, R)), dV)


def _live_inverse(R: Array, noise: Array | float) -> tuple[Array, Array]:
    """Which diagonal entries are above the noise, and an inverse on those."""
    live = diagonal(R) > noise
    return live, triangular_inverse(jnp.where(_block(live), upper(R), identity_like(R)))


def _is_independent(S: Array, noise: Array) -> Array:
    """For each column, whether the noise cannot put it in the span of those before."""
    return jnp.sum(abs2(scale_by(S, jnp.broadcast_to(noise, (1, len(S))))), axis=0) < 1


def _generalised_inverse(
    R: Array, noise: Array, shares: Array | float, is_pivoted: bool, span_only: bool
) -> Array:
    """S for a triangle: the inverse of its longest leading block of full rank.

    Each column of Q then moves only with the columns of X up to it. Without pivots the
    other columns may add rank, and get a pseudo-inverse. For a span, all get one or
    none does: a few leading columns of a sketch are worse conditioned than all of them.
    """
    fixed, places = lax.stop_gradient(R), indices(len(R))
    live, S = _live_inverse(fixed, noise * shares)
    if not is_pivoted:  # the diagonal may hide a dependence, which the inverse shows
        live &= _is_independent(S, noise * shares)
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
