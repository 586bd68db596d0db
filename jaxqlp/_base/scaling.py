"""Exact scaling by powers of two, which keeps squares and sums in range."""

import jax.numpy as jnp
from jax import Array

from jaxqlp._base.backend import binary_exponent, exact_power_of_two, largest, opaque
from jaxqlp._base.numerics import abs2, safe_sqrt, scale_by


def exponent(x: Array) -> Array:
    """⌊log₂ x⌋ for x > 0, clipped so that 2ᵉ and 2⁻ᵉ are normal numbers; 0 for 0."""
    least = jnp.finfo(x.dtype).minexp
    return jnp.where(x == 0, 0, jnp.clip(binary_exponent(opaque(x)), least, -least))


def inverse_power(x: Array) -> Array:
    """The power of two that brings x ≥ 0 near one. Scaling by it causes no rounding."""
    return exact_power_of_two(-exponent(x), x.dtype)


def unit_scale(X: Array) -> Array:
    """The power of two that brings X's largest entry near one."""
    return inverse_power(largest(X))


def column_norms(X: Array) -> Array:
    """The length of each column, at any scale."""
    scales = inverse_power(largest(X, axis=0))
    return safe_sqrt(jnp.sum(abs2(scale_by(X, scales[None])), axis=0)) / scales
