"""The choice of platform, and the thresholds and barriers that XLA's back ends need.

All were measured on a CPU. `compiling`, `layouts` and `slabs` hold the rest.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.control_flow import anywhere
from jaxqlp._base.lapack import lapack
from jaxqlp._base.numerics import indices, take
from jaxqlp._base.slabs import PLAIN_SUM, is_cpu

T = TypeVar("T")


def for_platform(*arguments: Any, cpu: Callable, accelerator: Callable) -> Any:
    """Call the function for the platform that the program is compiled for."""
    return lax.platform_dependent(*arguments, cpu=cpu, default=accelerator)


def repeat(step: Callable[[Any], Any], state: T, min_steps: int) -> T:
    """Take steps while `state.goes_on`. Any more must leave the result as it is.

    A loop of unknown length makes an accelerator wait for the host at each step, so
    there the first `min_steps` are taken without a test.
    """
    step = jax.jit(step)  # to be traced once
    # Under vmap, a condition for each member would copy the whole state at each step.
    loop = partial(lax.while_loop, lambda state: anywhere(state.goes_on), step)

    def untested_first(state: Any) -> Any:
        state = lax.fori_loop(0, min_steps, lambda _, state: step(state), state)
        return lax.cond(anywhere(state.goes_on), loop, lambda state: state, state)

    return for_platform(state, cpu=loop, accelerator=untested_first)


def blas_serial_limit(dtype: np.dtype) -> int:
    """The largest triangle that OpenBLAS solves without waking its threads.

    Once awake they spin, and take up to half of the processor from XLA's.
    """
    return 22 if dtype.kind == "c" else 31


def is_serial_qr(X: Array) -> bool:
    """Whether LAPACK's QR leaves those threads asleep, and has only short sums."""
    return len(X) <= PLAIN_SUM and X.size <= (2304 if X.dtype.kind == "c" else 8192)


def _serial_svd_limit(dtype: np.dtype) -> int:
    """The largest SVD by QR iteration that leaves those threads asleep."""
    return 48 if dtype.kind == "c" else 90


def wakes_blas_threads(M: Array) -> bool:
    """Whether M's SVD wakes OpenBLAS's threads, yet is short beside their spinning."""
    return _serial_svd_limit(M.dtype) < len(M) <= 320


def small_svd(M: Array) -> tuple[Array, Array, Array]:
    """U, the singular values and Vᴴ of a square matrix."""
    default = partial(lax.linalg.svd, full_matrices=False)
    # The default is the faster only once it divides, and above 40 it wakes the threads.
    if 25 < len(M) <= 40 or len(M) > _serial_svd_limit(M.dtype):
        return lapack(default, M)

    def has_gesvd(module: Any) -> bool:
        return is_cpu(module) and not module.lowering_parameters.for_export

    gesvd = partial(default, algorithm=lax.linalg.SvdAlgorithm.QR)
    return lapack(gesvd, M, substitute=(default, has_gesvd))


def falling_eigenvalues(C: Array) -> Array:
    """Of a positive semidefinite matrix. A small SVD leaves those threads asleep."""

    def by_eigh(C: Array) -> Array:
        return jnp.maximum(jnp.linalg.eigvalsh(C)[::-1], 0)

    if len(C) > _serial_svd_limit(C.dtype):
        return lapack(by_eigh, C)
    return lapack(partial(for_platform, cpu=jnp.linalg.svdvals, accelerator=by_eigh), C)


def banded_eigh(T: Array) -> tuple[Array, Array]:
    """Values, in any order, and vectors. A small SVD leaves those threads asleep.

    T is first made semidefinite by Gershgorin's bound, which is close if T is banded.
    """

    def by_svd(T: Array) -> tuple[Array, Array]:
        shift = jnp.max(jnp.sum(abs(T), axis=1) - 2 * jnp.maximum(T.diagonal().real, 0))
        U, s, _ = small_svd(T + jnp.diag(jnp.full(len(T), shift)).astype(T.dtype))
        return s - shift, U

    def by_eigh(T: Array) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(T)
        return values, vectors

    if len(T) > _serial_svd_limit(T.dtype):
        return by_eigh(T)
    return for_platform(T, cpu=by_svd, accelerator=by_eigh)


def is_small(shape: tuple[int, ...]) -> bool:
    """Whether a matrix fits the cache, and is likely to be one of a batch."""
    return math.prod(shape) <= 512**2


def is_tiny(shape: tuple[int, ...]) -> bool:
    """Whether a pass over a matrix costs about as little as launching it."""
    return math.prod(shape) <= 128**2


def gram_is_cheaper(k: int, shape: tuple[int, ...]) -> bool:
    """Whether an eigendecomposition on the shorter side beats iterating at rank k."""
    short, long = sorted(shape)
    return k >= short * (0.22 + 0.15 * short / long)


def width_is_cheaper(k: int, shape: tuple[int, ...]) -> bool:
    """Whether at rank k more columns cost less than a second power iteration.

    A thin product costs little more than reading A. But the other steps grow with
    the square of the width, and in a small matrix they are most of the time.
    """
    return k <= 40 and not is_small(shape)


def is_long(m: int, n: int) -> bool:
    """Whether a tall matrix is cheaper to factor through its square core."""
    return m >= max(2 * n, 128)


def panel_plan(k: int, shape: tuple[int, ...]) -> tuple[int, int]:
    """For k steps of pivoted QR: the steps to a panel, and how many stages to compile.

    A step reads the panel five times and the matrix once, so few steps need only one
    panel. Each stage works on a smaller matrix, but takes half a second to compile.
    """
    if k <= 64 or 8 * k <= shape[1]:
        return k, 1
    return 32, min(max(k // 256, 1), 3) if 2 * k >= min(shape) else 1


def first_peak(x: Array, tie: float) -> tuple[Array, Array]:
    """The first entry within a fraction `tie` of a vector's largest: index and value.

    x must hold no NaN. On a CPU two plain reductions vectorise, but not one on pairs.
    """

    def in_two(x: Array) -> Array:
        is_peak = x >= (1 - tie) * jnp.max(x)
        return jnp.min(jnp.where(is_peak, indices(len(x)), len(x) - 1))

    in_one = in_two if tie else partial(lax.argmax, axis=0, index_dtype=jnp.int32)
    i = in_one(x) if len(x) < 256 else for_platform(x, cpu=in_two, accelerator=in_one)
    return i, take(x, i)


def plain_dot(x: Array, y: Array) -> Array:
    """A product with a vector that need not be accurate, so its sum is not split."""
    return lax.dot(x, y, precision="highest")


def column_sums(X: Array, rows: Array) -> Array:
    """Roughly the sum of the chosen rows. The plain reduction is slow on a CPU."""
    return plain_dot(rows.astype(X.dtype), X)


def opaque(x: Array) -> Array:
    """x, hidden from rewrites that would merge or repeat the work around it.

    Were a scale factor a constant, XLA would merge two of them into one that overflows.
    """
    return lax.optimization_barrier(x)


def computed_once(draw: Callable[[], Array], like: Array, word: Array) -> Array:
    """`draw()`, stored. `word` is any traced integer.

    XLA would repeat the last steps in each consumer, rounding differently, and
    float64 results would then disagree at 1e-8. A branch makes it store them.
    """
    always = anywhere(lax.optimization_barrier(word | 1) != 0)
    return lax.cond(always, draw, lambda: jnp.zeros_like(word, like.dtype, like.shape))


def exact_power_of_two(e: Array, dtype: np.dtype) -> Array:
    """2ᵉ for an int32 e in range. A TPU cannot cast the bits of a 64-bit float."""
    info = jnp.finfo(dtype)
    if info.bits == 32:
        return lax.bitcast_convert_type((e + 127) << 23, dtype)
    powers = jnp.asarray(2.0 ** np.arange(info.minexp, info.maxexp))
    return powers.at[e - info.minexp].get(mode="clip")


def binary_exponent(x: Array) -> Array:
    """⌊log₂ x⌋ in int32, perhaps off by one, likewise."""
    if jnp.finfo(x.dtype).bits == 32:
        return (lax.bitcast_convert_type(x, jnp.int32) >> 23) - 127
    return jnp.floor(jnp.clip(jnp.log2(x), -2000, 2000)).astype(jnp.int32)


def largest(X: Array, axis: int | None = None) -> Array:
    """The largest real or imaginary part in magnitude; a constant to derivatives.

    It serves to choose a scale, and cannot tell whether X is finite: on a CPU, `max`
    and `min` over 4096 entries or more skip NaN. Sums and products keep it.
    """
    X = lax.stop_gradient(X)
    if X.ndim > 1 and not jnp.iscomplexobj(X):
        return jnp.max(abs(X), axis)
    parts = (abs(X.real), abs(X.imag)) if jnp.iscomplexobj(X) else (X, -X)
    return jnp.maximum(*reduce_each(lax.max, 0, *parts, axis=axis))


def reduce_each(
    combine: Callable, identity: Any, *arrays: Array, axis: int | None = -1
) -> tuple[Array, ...]:
    """Reduce two or more constant arrays of one shape, term by term, in one kernel.

    On a CPU, a lone reduction writes out its operand and takes up to three.
    """
    axes = range(arrays[0].ndim) if axis is None else [axis % arrays[0].ndim]
    starts = tuple(np.array(identity, x.dtype) for x in arrays)
    return lax.reduce(arrays, starts, partial(jax.tree.map, combine), axes)
