"""Holding still the spare columns of a subspace iteration that no longer needs them.

A column for a singular value σ turns at a rate of 1/σ. Its effect on the best rank-k
part cancels, but leaves eps/σ in a first derivative and eps/σ² in a second. QR is
nested, so the first r columns of each basis are an iteration of their own. Once that
has converged to rounding error, the derivative is taken from those r alone.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.transforms.derivative_rules import attach
from jaxqlp._base.transforms.numerics import (
    abs2,
    diagonal,
    indices,
    noise_level,
    scale_by,
)
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.scaling import unit_scale
from jaxqlp._kernels.qr import Factors

# An unlucky sketch multiplies a share, by 1,000 about once in 1,000 times.
_NEGLIGIBLE_SHARE = 2e-5
_WORST_LUCK = 1e4  # a measured share beyond this factor is rounding error


def hold_spare_columns(factors: Factors, k: Array | int, products: int) -> Factors:
    """The same Q, L and P, for a caller that keeps only their best rank-k part.

    Q is the result of this many products with A or Aᴴ, and of unpivoted QRs.
    """
    if products < 3:  # a single sketch needs all its columns
        return factors
    rule = partial(_rule, products=products)
    return attach(rule, (factors, jnp.int32(k)), lax.stop_gradient(factors))


def _rule(inputs: tuple, factors: Factors, tangents: tuple, products: int) -> Factors:
    (_, k), (_, L, _), ((dQ, dL, dP), _) = inputs, factors, tangents
    moves = indices(len(L)) < _needed(lax.stop_gradient(L), k, products)
    dQ, dP = (jnp.where(moves[None], dX, 0) for dX in (dQ, dP))
    return dQ, jnp.where(moves[:, None] & moves[None], dL, 0), dP


def _needed(L: Array, k: Array, products: int) -> Array:
    """r, the number of columns that the result or its derivative depends on.

    Column j's share in the derivative is about (σⱼ/σₖ)^(products − 1), and in the
    result σⱼ times that. An unlucky sketch has more, which shows in L[j, :k].
    """
    scale, counts = unit_scale(L), indices(len(L)) + 1
    noise = noise_level(L) * jnp.maximum(largest(L) * scale, 1)  # even if L is zero
    L = scale_by(L, scale)
    squares, leads = abs2(L), counts <= k
    sigma_k = jnp.min(jnp.where(leads, diagonal(L), jnp.inf))
    sigma = jnp.sqrt(jnp.sum(squares, axis=1))
    share = (sigma / jnp.maximum(sigma_k, noise)) ** (products - 1)
    measured = jnp.sqrt(jnp.sum(jnp.where(leads[None], squares, 0), axis=1))
    in_result = jnp.clip(measured, sigma * share, _WORST_LUCK * sigma * share) > noise
    in_derivative = share > _NEGLIGIBLE_SHARE
    return jnp.max(jnp.where(leads | in_result | in_derivative, counts, 0))
