"""Exact scaling by powers of two, which keeps squares and sums in range."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.transforms.numerics import abs2, safe_sqrt, scale_by
from jaxqlp._base.xla.backend import largest, opaque


def exponent(x: Array) -> Array:
    """About log₂ x for x > 0, clipped so that 2ᵉ and 2⁻ᵉ are normal; 0 for 0."""
    least, hidden = jnp.finfo(x.dtype).minexp, opaque(x)
    if jnp.finfo(x.dtype).bits == 32:
        e = (lax.bitcast_convert_type(hidden, jnp.int32) >> 23) - 127
    else:  # a TPU cannot cast the bits of a 64-bit float
        e = jnp.floor(jnp.clip(jnp.log2(hidden), -2000, 2000)).astype(jnp.int32)
    return jnp.where(x == 0, 0, jnp.clip(e, least, -least))


def exact_power_of_two(e: Array, dtype: np.dtype) -> Array:
    """2ᵉ for an int32 e in range."""
    if (info := jnp.finfo(dtype)).bits == 32:
        return lax.bitcast_convert_type((e + 127) << 23, dtype)
    powers = jnp.asarray(2.0 ** np.arange(info.minexp, info.maxexp))
    return powers.at[e - info.minexp].get(mode="clip")


def inverse_power(x: Array) -> Array:
    """The power of two that brings x ≥ 0 near one. Scaling by it causes no rounding."""
    return exact_power_of_two(-exponent(x), x.dtype)


def unit_scale(X: Array) -> Array:
    """The power of two that brings X's largest entry near one."""
    return inverse_power(largest(X))


def for_lapack(M: Array) -> tuple[Array, Array, Array]:
    """M times its `unit_scale`, as a constant; that scale; and 0.

    LAPACK need not return on input that is not finite. For that, the first is zero and
    the last is NaN, to be added to the results.
    """
    M = lax.stop_gradient(M)
    size = largest(jnp.where(jnp.isnan(M), jnp.inf, M))  # a CPU's `max` may skip NaN
    scale, poison = inverse_power(size), (0 * size).astype(M.dtype)
    return jnp.where(poison == 0, scale_by(M, scale), 0), scale, poison


def column_norms(X: Array) -> Array:
    """The length of each column, at any scale."""
    scales = inverse_power(largest(X, axis=0))
    return safe_sqrt(jnp.sum(abs2(scale_by(X, scales[None])), axis=0)) / scales
