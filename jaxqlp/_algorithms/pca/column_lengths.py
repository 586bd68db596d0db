"""The lengths of the columns of a matrix that is known only by its products."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.results.result import QLP
from jaxqlp._algorithms.sketching.estimate_error import estimate_error
from jaxqlp._base.transforms.numerics import indices
from jaxqlp._base.xla.scaling import column_norms
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.products import Products
from jaxqlp._operands.selection import columns_of

_BLOCK = 128  # columns


def measured_lengths(operand: Operand) -> Array:
    """Exact, at the price of a product with the n×n identity, a block at a time."""
    A, n = Products(operand), operand.shape[1]
    width = min(n, _BLOCK)

    @jax.checkpoint  # or reverse mode would keep the whole matrix
    @jax.jit  # `checkify` fails on indexing that is directly inside a checkpoint
    def lengths(chosen: Array) -> Array:
        return A.restore(column_norms(columns_of(A, chosen)))

    return lax.map(lengths, indices(n + -n % width).reshape(-1, width)).ravel()[:n]


def estimated_norm(key: Array, A: Operand, projection: QLP) -> Array:
    """‖A‖_F, given A's projection on a subspace. Only the rest is estimated."""
    rest = estimate_error(key, A, projection, probes=64)
    return length(jnp.stack([length(projection.L), rest]))


def length(x: Array) -> Array:
    """The Euclidean norm of all of x's entries, at any scale."""
    return column_norms(x.reshape(-1, 1))[0]
