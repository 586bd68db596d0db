"""How much rounding error a direction carries, when rows or columns differ in scale.

An entry's error is in proportion to the entry. So a direction that avoids a matrix's
large rows or columns is accurate far below eps times the norm. All here is constant.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.transforms.numerics import abs2, divide_or_zero, epsilon, scale_by
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.scaling import column_norms, inverse_power


class Units(NamedTuple):
    """For a QR, R[i, j] has an error of about eps · shares[i] · sizes[j]."""

    sizes: Array
    shares: Array | float = 1.0


def own_units(X: Array, Q: Array, R: Array) -> Units:
    """Those of a user's matrix, whose entries are each accurate."""
    sizes = largest(R, axis=0)
    rows = largest(scale_by(X, inverse_power(sizes)[None]), axis=1)
    return Units(sizes, shares(Q, rows))


def shares(vectors: Array, sizes: Array) -> Array:
    """The share of the largest error that each unit column meets, from rows so large.

    It is one unless the rows that it lies in are far smaller than the largest.
    """
    top = jnp.max(sizes)
    weights = divide_or_zero(sizes, top, top > 0)[:, None]
    met = column_norms(scale_by(lax.stop_gradient(vectors), weights))
    least = epsilon(met) ** 1.75  # so that the square of a gap stays in range
    return lax.stop_gradient(jnp.clip(4 * len(vectors) ** 0.5 * met, least, 1))


def value_shares(values: Array, *sides: Array) -> Array:
    """`shares` for falling singular values, given their vectors on one side or both."""
    squares = divide_or_zero(values, values[0], values[0] > 0)[None] ** 2
    lengths = (jnp.sqrt(jnp.sum(abs2(X) * squares, axis=1)) for X in sides)
    return jnp.min(jnp.stack(list(map(shares, sides, lengths))), axis=0)
