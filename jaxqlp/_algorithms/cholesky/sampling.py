"""Drawing indices in proportion to their weights."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.transforms.numerics import indices


def weighted_draws(weights: Array, uniforms: Array) -> Array:
    """An index for each column of `uniforms`, (2, j), from weights that are at least 0.

    One number chooses among √n groups, and the other within the group. So no sum is
    long, no weight is too small for a float32's digits, and sharded weights stay put.
    """
    n = len(weights)
    size = 2 ** (n.bit_length() // 2)
    # Windows, since a reshape would gather the weights unless the devices divided it.
    zero, padding = np.zeros((), weights.dtype), [(0, -n % size)]
    totals = lax.reduce_window(weights, zero, lax.add, [size], [size], padding)
    firsts = size * _inverse_distribution(totals[None], uniforms[0])
    places = firsts[:, None] + indices(size)[None]
    groups = jnp.where(places < n, weights[jnp.minimum(places, n - 1)], 0)
    return firsts + _inverse_distribution(groups, uniforms[1])


def _inverse_distribution(weights: Array, uniforms: Array) -> Array:
    """For each row of weights, the first whose running sum passes that share."""
    sums = lax.cumsum(weights, axis=1)
    is_past = (sums > uniforms[:, None] * sums[:, -1:]) & (weights > 0)
    return lax.argmax(is_past, 1, jnp.int32)
