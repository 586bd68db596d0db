"""The arithmetic of a step of pivoted QR, which its loops and its GPU kernel share."""

import jax.numpy as jnp
from jax import Array

from jaxqlp._base.transforms.numerics import scale_by


def reflection(head: Array, norm: Array) -> tuple[Array, Array, Array]:
    """β, d and τ, for a vector x with this first entry and this norm.

    I − τ v vᴴ takes x to β e₁, where v is x / d but for a first entry of 1.
    """
    beta = scale_by(-phase(head), norm)
    divisor = jnp.where(norm > 0, head - beta, 1)
    tau = 1 + jnp.where(norm > 0, abs(head) / jnp.where(norm > 0, norm, 1), 1)
    return beta, divisor, tau


def phase(x: Array) -> Array:
    """x / |x|, and 1 at zero."""
    return jnp.where(x == 0, 1, jnp.sign(x))


def nan_as_longest(squares: Array) -> Array:
    """Squared norms with ∞ in place of NaN, which `max` may skip."""
    return jnp.where(jnp.isnan(squares), jnp.inf, squares)


def is_long_enough(norm: Array, floor: Array) -> Array:
    """Whether to go on after a pivot of this norm. An infinite one never ends it."""
    return (norm > floor) | (norm == jnp.inf)
