"""The Cholesky factor and the inverse of a small triangle.

An accelerator has a library call for each. On a CPU the same calls would wake a second
pool of threads, so they are made on panels too small for that, or not at all.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.derivative_rules import attach
from jaxqlp._base.transforms.numerics import (
    adjoint,
    eye,
    identity_like,
    indices,
    put,
    take,
    upper,
)
from jaxqlp._base.xla.backend import for_platform, opaque, plain_dot
from jaxqlp._base.xla.lapack import lapack
from jaxqlp._base.xla.thresholds import blas_serial_limit


def cholesky(G: Array) -> tuple[Array, Array]:
    """The upper triangular R with RᴴR = G, and R⁻ᴴ. NaN unless G is definite."""
    if len(G) <= blas_serial_limit(G.dtype):
        return _native_cholesky(G)
    return for_platform(G, cpu=_cholesky_by_panels, accelerator=_native_cholesky)


def _factor_and_inverse(G: Array) -> tuple[Array, Array]:
    """LAPACK stores columns, so each matrix goes in and comes out transposed."""
    Rt = lax.linalg.cholesky_p.bind(G.T)  # whose upper triangle is left over from G
    inverse = lax.linalg.triangular_solve(
        Rt, identity_like(G), lower=True, transpose_a=True, conjugate_a=True
    )
    return upper(Rt.T), inverse.T


def _inverse(R: Array) -> Array:
    return lax.linalg.triangular_solve(R, identity_like(R), left_side=True)


_native_cholesky = partial(lapack, _factor_and_inverse, cost=2)
_native_inverse = partial(lapack, _inverse, cost=2)


def _cholesky_by_panels(G: Array) -> tuple[Array, Array]:
    """Eliminate on [G, I], which leaves [R, R⁻ᴴ].

    The two share one square: as a panel of R's columns leaves, R⁻ᴴ's take its place.
    """
    ell = len(G)
    count = -(-ell // blas_serial_limit(G.dtype))
    width = -(-ell // count)
    size = count * width
    padded = lax.dynamic_update_slice(eye(size).astype(G.dtype), G, (0, 0))

    def step(done: Array, first: Array) -> tuple[Array, Array]:
        panel = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=width)
        place = partial(lax.dynamic_update_slice_in_dim, start_index=first)
        left = opaque(adjoint(panel(done, axis=1)))
        rows = jnp.where(indices(size)[None] < first, 0, panel(padded))
        rows -= matmul(left, done)
        R, inverse = _native_cholesky(panel(rows, axis=1))
        rows = matmul(inverse, rows)
        done = place(done, jnp.zeros_like(left.T), axis=1)
        return place(done, place(rows, inverse, axis=1), axis=0), place(rows, R, axis=1)

    inverse, R = lax.scan(step, jnp.zeros_like(padded), width * indices(count))
    return upper(R.reshape(size, size)[:ell, :ell]), inverse[:ell, :ell]


def inverse_rule(_: Array, S: Array, dR: Array) -> Array:
    """The derivative of an inverse S of R."""
    return -matmul(S, dR, S)


def triangular_inverse(R: Array) -> Array:
    """The inverse of an upper triangular R."""
    is_serial = len(R) <= blas_serial_limit(R.dtype)
    cpu = _native_inverse if is_serial else _back_substitution
    S = for_platform(lax.stop_gradient(R), cpu=cpu, accelerator=_native_inverse)
    return attach(inverse_rule, R, S)


def _back_substitution(R: Array) -> Array:
    k = len(R)

    def step(done: Array, S: Array) -> Array:
        i = k - 1 - done
        row = take(R, i)
        unit = (indices(k) == i).astype(R.dtype)
        return put(S, i, (unit - plain_dot(row, S)) / take(row, i))

    return lax.fori_loop(jnp.int32(0), jnp.int32(k), step, jnp.zeros_like(R))
