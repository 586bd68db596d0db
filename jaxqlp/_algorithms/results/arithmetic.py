"""Sums, multiples and products of pairs of factors. None forms an m×n matrix."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqlp._algorithms.results.result import FACTOR_LAYOUT, QLP
from jaxqlp._algorithms.results.truncation import truncated_product
from jaxqlp._base.calls.checks import check_rank
from jaxqlp._base.calls.dispatch import PAIR_LAYOUT, Axes, run
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import adjoint
from jaxqlp._kernels.qr import Factors
from jaxqlp._operands.kinds.factor_pair import FactorPair
from jaxqlp._operands.reading.host_arrays import broadcast_batch, common_dtype

Pair = tuple[Array, Array]


def add(a: Pair, b: Pair, sign: int) -> Pair:
    """The factors of a ± b, side by side."""
    if _sides(a) != _sides(b):
        raise ValueError(
            f"Matrices of shapes {_sides(a)} and {_sides(b)} cannot be added or "
            "subtracted."
        )
    return _combined(_add, a, b, sign=sign)


def multiply(a: Pair, b: Pair) -> Pair:
    """The factors of a b, with the smaller of the two ranks."""
    if _sides(a)[1] != _sides(b)[0]:
        raise ValueError(
            f"Matrices of shapes {_sides(a)} and {_sides(b)} cannot be multiplied."
        )
    return _combined(_multiply, a, b)


def truncate(A: FactorPair, k: int) -> QLP:
    """The best rank-k approximation."""
    k, rank = check_rank("k", k, A.shape[-2:]), A.left.shape[-1]
    if k > rank:
        raise ValueError(f"k={k} exceeds the factors' rank; choose k <= {rank}.")
    return QLP(*A._run_on_each(_truncate, (), (), layout=FACTOR_LAYOUT, k=k))


def _sides(pair: Pair) -> tuple[int, int]:
    return pair[0].shape[-2], pair[1].shape[-1]


def _combined(core: Any, a: Pair, b: Pair, **options: Any) -> Pair:
    batches = [X.shape[:-2] for X in (*a, *b)]
    try:
        batch = jnp.broadcast_shapes(*batches)
    except ValueError:
        raise ValueError(
            f"Batches of shapes {batches[0]} and {batches[2]} do not broadcast."
        ) from None
    arrays = tuple(broadcast_batch(X, batch) for X in (*a, *b))
    axes = Axes.of_product(arrays[0], arrays[3])
    if not any(axes.batch):
        axes = axes._replace(batch=Axes.of(arrays[2]).batch)
    return run(core, arrays, axes=axes, layout=PAIR_LAYOUT, **options)


def matrix_dtype(factors: Iterable[Any]) -> np.dtype:
    """The factors' floating dtype if they share one, and else one that holds them."""
    first, *others = dtypes = {X.dtype for X in factors}
    is_kept = not others and jnp.issubdtype(first, jnp.inexact)
    return first if is_kept else common_dtype(*dtypes)


def _add(*arrays: Array, sign: int) -> Pair:
    A, B, C, D = (X.astype(matrix_dtype(arrays)) for X in arrays)
    return jnp.hstack([A, C if sign > 0 else -C]), jnp.vstack([B, D])


def _multiply(*arrays: Array) -> Pair:
    dtype = matrix_dtype(arrays)
    A, B, C, D = (X.astype(common_dtype(dtype)) for X in arrays)
    core = matmul(B, C)
    pair = (A, matmul(core, D)) if len(B) < len(D) else (matmul(A, core), D)
    return pair[0].astype(dtype), pair[1].astype(dtype)


def _truncate(A: FactorPair, k: int) -> Factors:
    left, right = A.in_dtype(A.dtype)
    return truncated_product(left, None, adjoint(right), k)
