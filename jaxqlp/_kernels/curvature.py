"""Second derivatives of a QLP near low rank: kept right, or else made NaN."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.derivative_rules import attach
from jaxqlp._base.transforms.numerics import diagonal, epsilon, noise_level, scale_by
from jaxqlp._base.transforms.second_order import undefined_if
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.scaling import column_norms, unit_scale
from jaxqlp._kernels.qr import Factors
from jaxqlp._kernels.qr_rule import leading_inverse

_RISING_SHARE = 1 / 64  # of dL, in the block beyond the rank
_LOST_TURN = 0.009  # over eps; rounding then leaves errors of up to a tenth


def consistent_basis(V: Array, B: Array, X: Array, Y: Array) -> Array:
    """V, the basis of Y = A X, with second derivatives that keep V B X equal to Y.

    Rounding breaks that equation by eps. A column of value σ carries the error around
    at an acceleration of 1/σ², so one Newton step on the tangents takes it out.
    """
    return attach(_consistent_rule, (V, B, X, Y), lax.stop_gradient(V))


def _consistent_rule(inputs: tuple, _: Array, tangents: tuple) -> Array:
    (V, B, X, _), (dV, dB, dX, dY) = inputs, tangents
    R = matmul(B, X)
    excess = matmul(dV, R) + matmul(V, matmul(dB, X) + matmul(B, dX)) - dY
    # In a smaller column, the step's own rounding errors would be the larger.
    scale = unit_scale(R)
    S = leading_inverse(lax.stop_gradient(scale_by(R, scale)), epsilon(R) ** 0.5)
    return dV - matmul(scale_by(excess, scale), S)


def of_single_sketch(factors: Factors) -> Factors:
    """The same Q, L and P, whose second derivative is NaN where the rank rises.

    The spare columns of a single sketch then jump, so there is none. But a sketch as
    wide as the shorter side misses nothing.
    """
    Q, L, P = factors
    is_whole = len(L) == min(len(Q), len(P))
    return factors if is_whole else undefined_if(_rank_rises, L, factors)


def for_leading_columns(factors: Factors, k: int) -> Array:
    """Q, for a caller whose first k vectors must not feel the other columns turn.

    That motion cancels to eps times its rate, so beyond some rate their second
    derivative is NaN.
    """
    if k == len(factors[1]):
        return factors[0]
    return undefined_if(partial(_turns_too_fast, k=k), factors, factors[0])


def _turns_too_fast(factors: Factors, tangents: Factors, k: int) -> Array:
    (_, L, _), (dQ, dL, dP) = factors, tangents
    left, right, values = column_norms(dQ), column_norms(dP), diagonal(L)
    rates = jnp.maximum(left, right)
    usual = jnp.maximum(jnp.max(rates[:k]), largest(dL) / values[k - 1])
    # A column turns no faster than its value explains, unless it was built by hand.
    ratios = jnp.minimum(rates / usual, 4 * values[k - 1] / values)
    ratios = jnp.where(values > epsilon(L) * values[0], ratios, 0)
    # One at the edge of the noise may turn on the left alone, which loses more.
    ratios = jnp.where(right < epsilon(L) ** 0.5 * left, 4 * ratios, ratios)
    return epsilon(L) * column_norms(ratios[k:, None])[0] > _LOST_TURN


def _rank_rises(L: Array, dL: Array) -> Array:
    is_dead = diagonal(L) <= noise_level(L) * largest(L)
    beyond = jnp.where(is_dead[:, None] & is_dead[None], dL, 0)
    return largest(beyond) > _RISING_SHARE * largest(dL)
