"""Every guard against OpenBLAS's threads, for JAX before 0.12.2.

There a large LAPACK call wakes a second pool of threads. They then spin for a tenth of
a second, and take up to half of the processor from XLA's. So on a CPU each guard puts
serial calls, which wake nothing, in the place of the direct call that it decorates.
On a later JAX it leaves that function as it is.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.deferred import deferred
from jaxqlp._base.transforms.numerics import (
    adjoint,
    diagonal,
    eye,
    identity_like,
    indices,
    put,
    scale_by,
    take,
    upper,
)
from jaxqlp._base.xla.backend import opaque
from jaxqlp._base.xla.lapack import lapack
from jaxqlp._base.xla.platforms import for_platform, is_cpu

_THREADS_SPIN = jax.__version_info__ < (0, 12, 2)


def _guard(is_needed: Callable[[Array], bool]) -> Callable:
    """Make `serial(direct, M)` a decorator, for the matrices that need it."""

    def decorate(serial: Callable, direct: Callable) -> Callable:
        @wraps(direct)
        def guarded(M: Array) -> Any:
            if not is_needed(M):
                return direct(M)
            return for_platform(M, cpu=partial(serial, direct), default=direct)

        return guarded if _THREADS_SPIN else direct

    return lambda serial: partial(decorate, serial)


def _widest_triangle(M: Array) -> int:
    """The side up to which a triangular solve is serial."""
    return 22 if M.dtype.kind == "c" else 31


def _is_wide_triangle(M: Array) -> bool:
    return len(M) > _widest_triangle(M)


def _has_serial_svd(M: Array) -> bool:
    """Whether QR iteration is serial. Divide and conquer is not, above 40."""
    return len(M) <= (48 if M.dtype.kind == "c" else 90)


def should_avoid_svd(M: Array) -> bool:
    """Whether M's SVD would wake the threads, and is too short to repay that."""
    return _THREADS_SPIN and not _has_serial_svd(M) and len(M) <= 320


@_guard(_is_wide_triangle)
def by_panels(cholesky: Callable, G: Array) -> tuple[Array, Array]:
    """Eliminate on [G, I], which leaves [R, R⁻ᴴ].

    The two share one square: as a panel of R's columns leaves, R⁻ᴴ's take its place.
    """
    ell = len(G)
    count = -(-ell // _widest_triangle(G))
    width = -(-ell // count)
    size = count * width
    padded = lax.dynamic_update_slice(eye(size).astype(G.dtype), G, (0, 0))

    def step(done: Array, first: Array) -> tuple[Array, Array]:
        panel = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=width)
        place = partial(lax.dynamic_update_slice_in_dim, start_index=first)
        left = opaque(adjoint(panel(done, axis=1)))
        rows = jnp.where(indices(size)[None] < first, 0, panel(padded))
        rows -= matmul(left, done)
        R, inverse = cholesky(panel(rows, axis=1))
        rows = matmul(inverse, rows)
        done = place(done, jnp.zeros_like(left.T), axis=1)
        return place(done, place(rows, inverse, axis=1), axis=0), place(rows, R, axis=1)

    inverse, R = lax.scan(step, jnp.zeros_like(padded), width * indices(count))
    return upper(R.reshape(size, size)[:ell, :ell]), inverse[:ell, :ell]


@_guard(_is_wide_triangle)
def by_back_substitution(_: Callable, R: Array) -> Array:
    """The inverse of an upper triangle."""
    k = len(R)

    def step(done: Array, S: Array) -> Array:
        i = k - 1 - done
        row = take(R, i)
        unit = (indices(k) == i).astype(R.dtype)
        return put(S, i, (unit - matmul(row, S, forgiving=True)) / take(row, i))

    return lax.fori_loop(jnp.int32(0), jnp.int32(k), step, jnp.zeros_like(R))


# Up to 25 columns the default does not divide either, and is the slower.
@_guard(lambda M: _has_serial_svd(M) and not 25 < len(M) <= 40)
def by_qr_iteration(_: Callable, M: Array) -> tuple[Array, ...]:
    """U, the falling singular values and Vᴴ."""

    def unless_exported(context: Any, M: Array) -> tuple:
        module = context.module_context
        has_gesvd = is_cpu(module) and not module.lowering_parameters.for_export
        algorithm = lax.linalg.SvdAlgorithm.QR if has_gesvd else None
        return lapack(partial(_svd, algorithm=algorithm), M)

    return deferred(unless_exported, M, like=_svd)


_svd = partial(lax.linalg.svd, full_matrices=False, compute_uv=True)


@_guard(_has_serial_svd)
def by_shifted_svd(_: Callable, T: Array) -> tuple[Array, Array]:
    """A Hermitian matrix's values and vectors, since `eigh` is never serial.

    T is first made semidefinite by Gershgorin's bound, which is close if T is banded.
    """
    shift = jnp.max(jnp.sum(abs(T), axis=1) - 2 * jnp.maximum(diagonal(T), 0))
    svd = by_qr_iteration(partial(lapack, _svd))
    U, s, _ = svd(T + scale_by(identity_like(T), shift))
    return s - shift, U


@_guard(_has_serial_svd)
def by_singular_values(_: Callable, C: Array) -> Array:
    """A semidefinite matrix's falling eigenvalues."""
    return lapack(jnp.linalg.svdvals, C)
