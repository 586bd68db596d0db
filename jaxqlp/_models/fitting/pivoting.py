"""Turning two factors into r of their product's columns, and a recipe for the rest.

This is the pivoting factorisation of Zhao, Zhang and Cannistraci (2025). One factor
holds an r×r identity, which need not be stored.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqlp._base.transforms.numerics import indices, scale_by
from jaxqlp._base.xla.lapack import lapack


def pivot(right: Array, importance: Array, rank: Array) -> tuple[Array, Array, Array]:
    """`right`'s pivot columns, [I X] with the pivots first, and a sign for each column.

    Only the first `rank` terms count. It is traced, so that layers of one shape
    share a program whatever their ranks; the caller cuts the results to size.
    """
    width, n = right.shape
    is_used = indices(width) < rank
    # Row pivoting keeps X small, and its first choices do not depend on later terms.
    # Scaled by importance, it makes pivots of the columns that rounding hurts most.
    lu, _, perm = lapack(lax.linalg.lu, scale_by(right, importance).T)
    identity = jnp.eye(width, n, dtype=lu.dtype)
    upper = scale_by(jnp.triu(lu.T, 1), is_used[:, None]) + identity
    square = jnp.where(is_used[None], upper[:, :width], identity[:, :width])
    recipe = lapack(partial(solve_triangular, unit_diagonal=True), square, upper)
    recipe = scale_by(recipe, importance[perm[:width], None] / importance[perm][None])

    # Both groups of columns go in their natural order, so signs tell the permutation.
    by_column = jnp.argsort(jnp.where(indices(n) < rank, perm, n + perm))
    recipe = recipe[jnp.minimum(by_column[:width], width - 1)][:, by_column]
    signs = jnp.where(jnp.argsort(perm) < rank, 1, -1).astype(right.dtype)
    return right[:, perm[by_column[:width]]], recipe, signs
