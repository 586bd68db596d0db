"""The four n×n test matrices of Wu and Xiang's paper.

`pds` and `eds` have a prescribed spectrum. `heat` and `phillips` discretise
integral equations as in P. C. Hansen's Regularization Tools.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqlp._base.calls.checks import check_ceiling, check_count, check_key, key_first
from jaxqlp._base.calls.host_memory import snapshot
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import adjoint
from jaxqlp._base.xla.lapack import lapack
from jaxqlp._operands.reading.array_likes import read_array

__all__ = ["eds", "heat", "pds", "phillips", "with_spectrum"]


@key_first
def pds(key: Array, n: int, t: int = 30, s: float = 2.0, dtype: Any = float) -> Array:
    """An n×n matrix with t singular values of one, and then 2⁻ˢ, 3⁻ˢ, ….

    Example:
        >>> A = jaxqlp.gallery.pds(jax.random.key(0), 4, t=2, s=1)
        >>> [round(s, 3) for s in jnp.linalg.svdvals(A).tolist()]
        [1.0, 1.0, 0.5, 0.333]
    """
    return with_spectrum(key, (1.0 + _steps_past(t, n)) ** -s, dtype=dtype)


@key_first
def eds(key: Array, n: int, t: int = 30, s: float = 0.05, dtype: Any = float) -> Array:
    """An n×n matrix with t singular values of one, and then 2⁻ˢ, 2⁻²ˢ, ….

    Example:
        >>> A = jaxqlp.gallery.eds(jax.random.key(0), 4, t=2, s=1)
        >>> [round(s, 3) for s in jnp.linalg.svdvals(A).tolist()]
        [1.0, 1.0, 0.5, 0.25]
    """
    return with_spectrum(key, 2.0 ** (-s * _steps_past(t, n)), dtype=dtype)


def heat(n: int, dtype: Any = float) -> Array:
    """The inverse heat equation with κ = 1: n×n, lower-triangular Toeplitz.

    Example:
        >>> [round(a, 4) for a in jaxqlp.gallery.heat(4)[:, 0].tolist()]
        [0.216, 0.1577, 0.0957, 0.0647]
    """
    h = 1 / check_count("n", n, 1)
    t = (np.arange(n) + 0.5) * h
    column = h / (2 * np.sqrt(np.pi)) * t**-1.5 * np.exp(-1 / (4 * t))
    return jnp.tril(_toeplitz(column, dtype))


def phillips(n: int, dtype: Any = float) -> Array:
    """Phillips's problem: n×n, symmetric Toeplitz, for n a multiple of 4.

    Example:
        >>> [round(a, 4) for a in jaxqlp.gallery.phillips(8)[0, :4].tolist()]
        [2.7159, 1.5, 0.1421, 0.0]
    """
    if check_count("n", n, 1) % 4:
        raise ValueError(f"phillips needs n to be a multiple of 4, but n={n}.")
    h, theta, band = 12 / n, 4 * np.pi / n, n // 4
    # 2cos dθ − cos (d−1)θ − cos (d+1)θ = 4 sin²(θ/2) cos dθ, which does not cancel.
    bump = 9 / (h * np.pi**2) * 4 * np.sin(theta / 2) ** 2
    row = np.zeros(n)
    row[:band] = h + bump * np.cos(np.arange(band) * theta)
    row[band] = (h - bump) / 2
    return _toeplitz(row, dtype)


@key_first
def with_spectrum(
    key: Array, values: Any, shape: tuple[int, int] | None = None, dtype: Any = float
) -> Array:
    """A matrix with r given singular values and Haar-distributed singular vectors.

    It is r×r, unless `shape` = (m, n) is given, with min(m, n) ≥ r.

    Example:
        >>> A = jaxqlp.gallery.with_spectrum(jax.random.key(0), [2.0, 1.0], (5, 3))
        >>> [round(s, 3) for s in jnp.linalg.svdvals(A).tolist()]
        [2.0, 1.0, 0.0]
    """
    values = jnp.asarray(snapshot(read_array("values", values)), _inexact(dtype))
    m, n = shape or (values.size, values.size)
    if values.ndim != 1 or values.size > min(m, n):
        raise ValueError(
            f"values must be a vector of at most min(m, n) = {min(m, n)} singular "
            f"values, but its shape is {values.shape}."
        )
    return _with_spectrum(check_key(key), values, m, n)


@partial(jax.jit, static_argnums=(2, 3))
def _with_spectrum(key: Array, values: Array, m: int, n: int) -> Array:
    def haar(key: Array, rows: int) -> Array:
        G = jax.random.normal(key, (rows, len(values)), values.dtype)
        Q, R = lapack(jnp.linalg.qr, G)
        return Q * jnp.sign(jnp.diagonal(R))[None, :]

    left, right = jax.random.split(key)
    return matmul(haar(left, m) * values[None, :], adjoint(haar(right, n)))


def _steps_past(t: int, n: int) -> np.ndarray:
    n, t = check_count("n", n, 1), check_ceiling("t", t, 0)
    return np.maximum(np.arange(n) + 1 - t, 0)


def _toeplitz(column: np.ndarray, dtype: Any) -> Array:
    offsets = jnp.arange(len(column))
    distances = abs(offsets[:, None] - offsets[None, :])
    return jnp.asarray(column, _inexact(dtype))[distances]


def _inexact(dtype: Any) -> np.dtype:
    if np.dtype(dtype).name not in ("float32", "float64", "complex64", "complex128"):
        raise TypeError(f"dtype must be a 32- or 64-bit float or complex, not {dtype}.")
    return jax.dtypes.canonicalize_dtype(dtype)
