"""Pivoted Householder QR on an accelerator, where a launch costs more than its work.

A column is left as it is once it has been the pivot, so the loop stores no reflector
and no diagonal: both are found from those columns afterwards, all at once. In place of
its squared norm, such a column has the mark −1 − j of its step. That leaves five
launches to a step: the pivot, the vectors that the passes need, a pass for the
overlaps, a pass that reflects and measures, and the counter. A tie adds one, and so
does the test of a tolerance.

For that, a step's vectors are written as one array, and the columns are made
contiguous. Both would move data between devices, so a sharded program does neither.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base import hopper
from jaxqlp._base.matmul.summation import planned
from jaxqlp._base.transforms.control_flow import anywhere
from jaxqlp._base.transforms.deferred import deferred
from jaxqlp._base.transforms.numerics import abs2, indices, scale_by, take
from jaxqlp._base.transforms.reflection import is_long_enough, nan_as_longest
from jaxqlp._base.xla.backend import first_peak, opaque
from jaxqlp._base.xla.platforms import is_on_one_device
from jaxqlp._base.xla.trials import is_tried
from jaxqlp._base.xla.widening import wide
from jaxqlp._kernels.householder.reflectors import is_above, leading_columns, reflector
from jaxqlp._kernels.householder.remainders import Scaled

_WARP = 32


def in_place(
    scaled: Scaled, rtol: Array | None, k: int, tie: float, otherwise: Callable
) -> tuple:
    """Q's first k columns as rows, and each column's step (or k) over its β.

    Where fewer launches might not repay the other layout, `otherwise` finds them.
    """

    def like(scaled: Scaled, _: Array | None) -> tuple[Array, ...]:
        (m, n), A = scaled.A.shape, wide(scaled.A)
        return jnp.zeros_like(A, shape=(k, m)), jnp.zeros_like(A, shape=(2, n))

    factor = partial(_factor, k=k, tie=tie, otherwise=otherwise)
    return deferred(factor, scaled, rtol, like=like)


def _factor(
    context: Any,
    scaled: Scaled,
    rtol: Array | None,
    k: int,
    tie: float,
    otherwise: Callable,
) -> tuple[Array, Array]:
    M = scaled.up(scaled.A)
    # A tie may make the first pivot shorter than the longest column.
    floor = None if rtol is None else rtol * (1 - tie) * jnp.sqrt(_squares(M.T).max())
    if hopper.runs("hopper-qr", context):
        from jaxqlp._base.hopper import pivoted_qr

        if pivoted_qr.fits(M.shape):
            M, marks = pivoted_qr.reflected(M, k, floor, tie)
            return _unpacked(M.T, marks, k, rtol)
    if not (_is_bound_by_launches(context) or is_tried("in-place")):
        return otherwise(scaled, rtol)
    columns, marks = _loop(M, k, floor, tie, is_on_one_device(context))
    return _unpacked(columns, marks, k, rtol)


def _is_bound_by_launches(context: Any) -> bool:
    """Whether the whole batch stays in a GPU's cache. A TPU launches only once."""
    entries = math.prod(map(planned, context.avals_in[0].shape))
    return entries <= 2**22 and "tpu" not in context.module_context.platforms


class _State(NamedTuple):
    """The state before step j."""

    j: Array
    columns: Array  # as rows
    squares: Array  # of their norms from row j down, or their marks
    last: Array  # ends in the last pivot's norm, which a launch would take to cut out


class _Vectors(NamedTuple):
    """All that a step's passes need. The first four have an entry for each row."""

    v: Array
    dual: Array  # τ v̄
    is_done: Array
    unit: Array  # eⱼ
    marks: Array  # zero for a column that remains
    norm: Array


def _loop(M: Array, k: int, floor: Array | None, tie: float, is_whole: bool) -> tuple:
    """The columns and marks after k steps, or the first whose pivot is ≤ floor."""

    def unfinished(state: _State) -> Array:
        if floor is None:
            return state.j < k
        # A batch stops together, or its whole state would be copied at each step.
        return (state.j < k) & anywhere(is_long_enough(state.last[-1].real, floor))

    def householder_step(state: _State) -> _State:
        vectors = _vectors(state, tie)
        last, vectors = _joined(vectors) if is_whole else (vectors.norm, vectors)
        return _State(state.j + 1, *_reflected(state.columns, vectors), last)

    columns = _contiguous(M.T) if is_whole else M.T
    n, m = columns.shape
    last = jnp.full_like(M, jnp.inf, shape=(4 * m + n + 1 if is_whole else 1,))
    state = _State(jnp.int32(0), columns, _squares(columns), last)
    _, columns, marks, _ = lax.while_loop(unfinished, householder_step, state)
    return columns[:, : len(M)], marks


def _vectors(state: _State, tie: float) -> _Vectors:
    j, columns, squares, _ = state
    column, row = map(indices, columns.shape)
    pivot, square = first_peak(nan_as_longest(squares), tie)
    norm = jnp.sqrt(square)
    v, tau, _ = reflector(jnp.where(row >= j, take(columns, pivot), 0), j, norm)
    marks = jnp.where(squares < 0, squares, 0)
    marks = jnp.where(column == pivot, -1 - j.astype(marks.dtype), marks)
    parts = v, scale_by(v.conj(), tau), row <= j, row == j, marks, norm[None]
    return _Vectors(*(part.astype(v.dtype) for part in parts))


def _reflected(columns: Array, vectors: _Vectors) -> tuple[Array, Array]:
    """The two passes. Any work on a vector alone would be a launch of its own."""
    v, dual, is_done, unit, marks, _ = (x[None] for x in vectors)
    overlaps = opaque(jnp.sum(dual * columns, axis=1))
    remains = is_done == marks.T  # both are zero
    # With the mask outside the product, jax 0.10.2 miscompiles this for a CPU.
    columns -= jnp.where(remains, overlaps[:, None], 0) * v
    terms = jnp.where(remains, abs2(columns), (marks.T * unit).real)
    return columns, jnp.sum(terms, axis=1)


def _joined(vectors: _Vectors) -> tuple[Array, _Vectors]:
    """One array, which takes one launch to write, and the vectors as parts of it."""
    whole = opaque(jnp.concatenate(vectors))
    ends = list(accumulate(map(len, vectors[:-1])))
    return whole, _Vectors(*jnp.split(whole, ends))


def _contiguous(rows: Array) -> Array:
    """The rows, stored so that XLA fuses a sum along them with the work on its terms.

    Each must fill a warp or divide one. Only a flat array settles their layout.
    """
    length = rows.shape[1]
    if length < _WARP:
        rows = jnp.pad(rows, [(0, 0), (0, 2 ** (length - 1).bit_length() - length)])
    return opaque(rows.ravel()).reshape(rows.shape)


def _unpacked(columns: Array, marks: Array, k: int, rtol: Array | None) -> tuple:
    """`in_place`'s results, from the columns as they were when each was the pivot."""
    step, row = indices(k), indices(columns.shape[1])
    place = jnp.where(marks < 0, -1 - marks, k).astype(jnp.int32)
    pivots = lax.argmax(step[:, None] == place[None], 1, jnp.int32)
    X = jnp.where(row[None] >= step[:, None], columns[pivots], 0)
    V, _, betas = jax.vmap(reflector)(X, step, jnp.sqrt(_squares(X)))
    if rtol is not None:  # the loop may have stopped early, or gone on for its batch
        is_taken = step < jnp.sum(place < k, dtype=jnp.int32)
        is_met = ~is_above(jnp.where(is_taken, betas, 0), rtol)
        last = jnp.min(jnp.where(is_met, step, k))
        V = jnp.where((is_taken & (step <= last))[:, None], V, 0)
        place = jnp.where(place <= last, place, k)
    diagonal = betas.at[place].get(mode="fill", fill_value=0)
    return leading_columns(V), jnp.stack([place.astype(V.dtype), diagonal])


def _squares(rows: Array) -> Array:
    return jnp.sum(abs2(rows), axis=1)
