"""Turning two factors into r of their product's columns, and a recipe for the rest.

This is the pivoting factorisation of Zhao, Zhang and Cannistraci (2025). One factor
holds an r×r identity, which need not be stored.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqlp._algorithms.pivoted import cpqr
from jaxqlp._base.contraction import matmul
from jaxqlp._base.numerics import adjoint, indices, times


def pivot(
    left: Array, right: Array, importance: Array, rank: Array
) -> tuple[Array, Array, Array]:
    """The pivot columns, [I X] with the pivots first, and a sign for each column.

    Only the first `rank` terms count. It is traced, so that layers of one shape
    share a program whatever their ranks; the caller cuts the results to size.
    """
    width, n = right.shape
    is_used = indices(width) < rank
    # An orthonormal basis keeps X small even if the product's rank is lower. Scaled
    # by importance, it makes pivots of the columns that rounding would hurt most.
    basis = adjoint(jnp.linalg.qr(adjoint(times(right, importance)))[0])
    # Until the rank is reached, some column has a length of at least 1 / √n.
    _, R, perm = cpqr(times(basis, is_used[:, None]), rtol=0.5 / n**0.5)
    square = jnp.where(
        is_used[:, None] & is_used[None], R[:, :width], jnp.eye(width, dtype=R.dtype)
    )
    recipe = solve_triangular(square, times(R, is_used[:, None]))
    recipe = times(recipe, importance[perm[:width], None] / importance[perm][None])

    # Both groups of columns go in their natural order, so signs tell the permutation.
    by_column = jnp.argsort(jnp.where(indices(n) < rank, perm, n + perm))
    recipe = recipe[jnp.minimum(by_column[:width], width - 1)][:, by_column]
    columns = matmul(times(left, is_used), right[:, perm[by_column[:width]]])
    signs = jnp.where(jnp.argsort(perm) < rank, 1, -1).astype(left.dtype)
    return columns, recipe, signs
