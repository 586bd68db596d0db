"""The error of a factorisation, from its action on random vectors."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqlp._algorithms.results.result import QLP, check_factors
from jaxqlp._base.calls.checks import check_count, check_key, key_first
from jaxqlp._base.calls.dispatch import run
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import abs2, adjoint, safe_sqrt, scale_by
from jaxqlp._base.xla.scaling import unit_scale
from jaxqlp._operands.conversion import as_operand
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.kinds.sketches import short_gaussian, sketch_scale
from jaxqlp._operands.products import Products
from jaxqlp._operands.reading.host_arrays import common_dtype


@key_first
def estimate_error(key: Array, A: Any, f: QLP, *, probes: int = 16) -> Array:
    """Estimate ‖A − f‖_F from one product of A with a few Gaussian vectors.

    Its square is unbiased. With 16 probes it is within a factor of two with
    probability above 99.8%, and far closer if the error has many directions.

    Args:
        key: a PRNG key; the one that made f is safe to use again.
        A: (..., m, n); an array, a sparse matrix or an `Operator`.
        f: a `QLP` of the same shape.
        probes: how many vectors to use.

    Returns:
        The absolute error, of shape (...).

    Example:
        >>> key, A = jax.random.key(0), jnp.eye(200)
        >>> f = jaxqlp.rqlp(key, A, 95)
        >>> round(float(jaxqlp.estimate_error(key, A, f)))  # √(200 − 100)
        10
    """
    key, A = check_key(key), as_operand(A)
    check_factors("f", f, A.shape)
    probes = check_count("probes", probes, 1)
    axes = A._mesh_axes()
    return run(_estimate_error, (A, f), (key,), axes=axes, layout="", probes=probes)


def probe_vectors(key: Array, A: Products, count: int) -> Array:
    """Gaussian vectors independent of any sketch drawn from the same key."""
    own_key = jax.random.fold_in(key, 0x70726F62)
    return short_gaussian(own_key, A.shape[1], count, A.dtype)


def _estimate_error(operand: Operand, f: QLP, key: Array, *, probes: int) -> Array:
    error = partial(_error, key=key, probes=probes)
    return Products(operand).with_headroom(error, (f,), degrees=(1,))


def _error(A: Products, f: QLP, key: Array, probes: int) -> Array:
    G, dtype = probe_vectors(key, A, probes), common_dtype(A.dtype, f.L.dtype)
    Q, L, P, G, AG = (X.astype(dtype) for X in (*f, G, A.times_gaussian(G)))
    residual = AG - matmul(Q, matmul(A.amplify(L), matmul(adjoint(P), G)))
    scale = unit_scale(residual)
    square = jnp.sum(abs2(scale_by(residual, scale))) / probes
    return A.restore(safe_sqrt(square) / sketch_scale(A.shape[1]) / scale)
