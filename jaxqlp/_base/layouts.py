"""Products with thin blocks, in the layouts that XLA multiplies fastest on a CPU.

They differ in speed by up to a half. The barriers stop XLA from folding neighbouring
transposes in, and so choosing a slower one.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.backend import is_small, plain_dot
from jaxqlp._base.contraction import contract, matmul
from jaxqlp._base.numerics import adjoint

# XLA multiplies fastest with a block's long axis last, until that axis is summed
# over and no longer fits the cache. From this length on it is better first.
_LONG_AXIS = 16384


def times_block(
    A: Array,
    X: Array,
    precision: lax.Precision = lax.Precision.HIGHEST,
    is_random: bool = False,
) -> Array:
    """A X, for a thin X. A random one is its own dither, which saves up to a sixth."""
    width = X.shape[1]
    if is_small(A.shape) and width % 16 > 8:  # a batch would take twice as long
        padded = lax.optimization_barrier(jnp.pad(X, [(0, 0), (0, -width % 16)]))
        return times_block(A, padded, precision)[:, :width]
    if A.shape[1] >= _LONG_AXIS or is_small(A.shape):
        return contract("mn,nj->mj", A, X, precision)
    product: Callable = jnp.einsum if is_random else contract
    Yt = product("jn,mn->jm", lax.optimization_barrier(X.T), A, precision=precision)
    return lax.optimization_barrier(Yt).T


def adjoint_times_block(
    A: Array,
    Y: Array,
    precision: lax.Precision = lax.Precision.HIGHEST,
    is_random: bool = False,
) -> Array:
    """Aᴴ Y, likewise."""
    if len(Y) >= _LONG_AXIS:
        Yh = adjoint(lax.optimization_barrier(Y))
    else:
        Yh = lax.optimization_barrier(adjoint(Y))
    product: Callable = jnp.einsum if is_random and len(Y) < _LONG_AXIS else contract
    B = product("jm,mn->jn", Yh, A, precision=precision)
    return adjoint(lax.optimization_barrier(B))


def plain_times_block(A: Array, X: Array) -> Array:
    """A X in one sum. For up to 4, 8 or 16 columns, that is twice as fast."""
    width = X.shape[1]
    if width > 16 or len(X) >= _LONG_AXIS:
        return times_block(A, X)
    spare = 0 if width <= 4 else -width % 8
    X = lax.optimization_barrier(jnp.pad(X, [(0, 0), (0, spare)]))
    return lax.optimization_barrier(plain_dot(A, X))[:, :width]


def plain_adjoint_times_block(A: Array, Y: Array) -> Array:
    """Aᴴ Y in runs of rows that divide A evenly, so that none of it is copied."""
    (m, width), runs = Y.shape, range(512, 63, -1)
    run = next((r for r in runs if m % r == 0), None)
    if width > 8 or run is None:
        return adjoint_times_block(A, Y)
    Yh = lax.optimization_barrier(adjoint(Y.reshape(-1, run, width)))
    terms = jnp.matmul(Yh, A.reshape(len(Yh), run, -1), precision="highest")
    return adjoint(lax.optimization_barrier(terms).sum(axis=0))


def tall_product(tall: Array, X: Array) -> Array:
    """`tall @ X`, for a tall matrix that is stored by rows of its transpose."""
    return lax.optimization_barrier(matmul(lax.optimization_barrier(X.T), tall.T)).T


def adjoint_product(F: Array, rows: Array) -> Array:
    """Fᴴ rows, for a small F. Folding the transpose in gives a slower product."""
    return matmul(lax.optimization_barrier(adjoint(F)), rows)
