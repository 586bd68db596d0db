"""The best approximation, at its own rank, of a factorisation plus a block of rows."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxqlp._algorithms.results.truncation import (
    bases_of,
    leading_triplets,
    truncated_product,
    with_right_factors,
)
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import adjoint, identity_like, indices, scale_by
from jaxqlp._kernels.qr import Factors, orthonormalise


def with_rows(f: Factors, block: Array, start: Array, decay: Array) -> Factors:
    """The best part, of f's rank, of decay · f plus a block at row `start`."""
    Q, L, P = f
    # A column for each row of the block saves a QR, and is worth it while they are few.
    update = _by_columns if len(block) <= max(2 * len(L), 32) else _by_rows
    return update(Q, scale_by(L, decay), P, block, start)


def _by_columns(Q: Array, L: Array, P: Array, B: Array, start: Array) -> Factors:
    """The sum is [Q E] diag(L, I) [P Bᴴ]ᴴ, where E is some columns of the identity."""
    rows, columns = (
        lax.broadcasted_iota(jnp.int32, (len(Q), len(B)), i) for i in (0, 1)
    )
    E = (rows == columns + start).astype(Q.dtype)
    X, Y = jnp.hstack([Q, E]), jnp.hstack([P, adjoint(B)])
    return truncated_product(X, block_diag(L, identity_like(B)), Y, len(L))


def _by_rows(Q: Array, L: Array, P: Array, B: Array, start: Array) -> Factors:
    """Q's rows outside the block can be replaced by their triangle.

    That leaves a short matrix with the sum's singular values and right vectors.
    """
    places = indices(len(Q))[:, None] - start
    is_inside = (places >= 0) & (places < len(B))

    def inside(X: Array) -> Array:
        return X.at[start + indices(len(B))].get(mode="clip")

    _, T = orthonormalise(jnp.where(is_inside, 0, Q))
    right = matmul(L, adjoint(P))
    short = jnp.vstack([matmul(T, right), matmul(inside(Q), right) + B])
    _, sigma, V = leading_triplets(bases_of(short), len(L))
    added = jnp.where(is_inside, matmul(B, V).at[places[:, 0]].get(mode="clip"), 0)
    U, _ = orthonormalise(matmul(Q, matmul(right, V)) + added)
    AhU = matmul(adjoint(right), matmul(adjoint(Q), U)) + matmul(adjoint(B), inside(U))
    return with_right_factors(U, AhU, sigma, V)
