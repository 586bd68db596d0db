"""The Cholesky factor and the inverse of a small triangle.

An accelerator has a library call for each. On a CPU the same calls would wake a second
pool of threads, so they are made on panels too small for that, or not at all.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.backend import for_platform, opaque, quiet_panel, rough_matmul
from jaxqlp._base.contraction import matmul
from jaxqlp._base.derivative_rules import differentiated_by
from jaxqlp._base.lapack import lapack
from jaxqlp._base.numerics import adjoint, identity_like, indices, put, take


def cholesky(G: Array) -> tuple[Array, Array]:
    """The lower triangular L with L Lᴴ = G, and L⁻¹. NaN unless G is definite."""
    if len(G) <= quiet_panel(G.dtype):
        return _native_cholesky(G)
    return for_platform(G, cpu=_cholesky_by_panels, accelerator=_native_cholesky)


def _factor_and_inverse(G: Array) -> tuple[Array, Array]:
    L = lax.linalg.cholesky(G, symmetrize_input=False)
    return L, _inverse(L, lower=True)


def _inverse(T: Array, lower: bool = False) -> Array:
    return lax.linalg.triangular_solve(T, identity_like(T), left_side=True, lower=lower)


_native_cholesky = partial(lapack, _factor_and_inverse, cost=2)
_native_inverse = partial(lapack, _inverse, cost=2)


def _cholesky_by_panels(G: Array) -> tuple[Array, Array]:
    """Eliminate on [G, I], which leaves [Lᴴ, L⁻¹].

    The two share one square: as a panel of Lᴴ's columns leaves, L⁻¹'s take its place.
    """
    ell = len(G)
    count = -(-ell // quiet_panel(G.dtype))
    width = -(-ell // count)
    size = count * width
    padded = lax.dynamic_update_slice(jnp.eye(size, dtype=G.dtype), G, (0, 0))

    def step(done: Array, first: Array) -> tuple[Array, Array]:
        panel = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=width)
        place = partial(lax.dynamic_update_slice_in_dim, start_index=first)
        left = opaque(adjoint(panel(done, axis=1)))
        rows = jnp.where(indices(size)[None] < first, 0, panel(padded))
        rows -= matmul(left, done)
        L, inverse = _native_cholesky(panel(rows, axis=1))
        rows = place(matmul(inverse, rows), inverse, axis=1)
        done = place(done, jnp.zeros_like(left.T), axis=1)
        return place(done, rows, axis=0), place(left, L, axis=1)

    inverse, L = lax.scan(step, jnp.zeros_like(padded), width * indices(count))
    return L.reshape(size, size)[:ell, :ell], inverse[:ell, :ell]


def inverse_rule(_: Array, S: Array, dR: Array) -> Array:
    """The derivative of an inverse S of R."""
    return -matmul(S, dR, S)


@differentiated_by(inverse_rule)
def triangular_inverse(R: Array) -> Array:
    """The inverse of an upper triangular R."""
    if len(R) <= quiet_panel(R.dtype):
        return _native_inverse(R)
    return for_platform(R, cpu=_back_substitution, accelerator=_native_inverse)


def _back_substitution(R: Array) -> Array:
    k = len(R)

    def step(done: Array, S: Array) -> Array:
        i = k - 1 - done
        row = take(R, i)
        unit = (indices(k) == i).astype(R.dtype)
        return put(S, i, (unit - rough_matmul(row, S)) / take(row, i))

    return lax.fori_loop(jnp.int32(0), jnp.int32(k), step, jnp.zeros_like(R))
