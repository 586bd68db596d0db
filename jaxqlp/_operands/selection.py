"""Chosen columns and rows of any operand."""

import jax.numpy as jnp
from jax import Array

from jaxqlp._base.transforms.numerics import indices
from jaxqlp._operands.kinds.dense import Dense
from jaxqlp._operands.products import Products


def columns_of(A: Products, chosen: Array) -> Array:
    """`A[:, chosen]`, at the scale of A's products."""
    if isinstance(A.operand, Dense):
        return A.amplify(A.operand.entries[:, chosen])
    return A @ unit_vectors(A.shape[1], chosen, A.dtype)


def rows_of(A: Products, chosen: Array) -> Array:
    """`A[chosen]`, at the scale of A's products."""
    if isinstance(A.operand, Dense):
        return A.amplify(A.operand.entries[chosen])
    return A.project(unit_vectors(A.shape[0], chosen, A.dtype))


def unit_vectors(n: int, chosen: Array, dtype: jnp.dtype) -> Array:
    """The chosen columns of the n×n identity; zero for an index beyond it."""
    return (indices(n)[:, None] == chosen[None, :]).astype(dtype)
