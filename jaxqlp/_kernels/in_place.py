"""Pivoted Householder QR on an accelerator, where a launch costs more than its work.

A column is left as it is once it has been the pivot, so the loop stores no reflector
and no diagonal: both are found from those columns afterwards, all at once. In place of
its squared norm, such a column has the mark −1 − j of its step. That leaves five
launches to a step: the pivot, the vectors that the passes need, a pass for the
overlaps, a pass that reflects and measures, and the counter. A tie adds one, and so
does the test of a tolerance.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.backend import first_peak, opaque
from jaxqlp._base.control_flow import anywhere
from jaxqlp._base.deferred import deferred
from jaxqlp._base.numerics import abs2, indices, scale_by, take
from jaxqlp._base.reflection import is_long_enough, nan_as_longest
from jaxqlp._base.widening import wide
from jaxqlp._kernels.reflectors import is_above, leading_columns, reflector
from jaxqlp._kernels.remainders import Scaled

_WARP = 32


def in_place(scaled: Scaled, rtol: Array | None, k: int, tie: float) -> tuple:
    """Q's first k columns as rows, and each column's step (or k) over its β."""

    def like(scaled: Scaled, _: Array | None) -> tuple[Array, ...]:
        (m, n), A = scaled.A.shape, wide(scaled.A)
        return jnp.zeros_like(A, shape=(k, m)), jnp.zeros_like(A, shape=(2, n))

    return deferred(partial(_factor, k=k, tie=tie), scaled, rtol, like=like)


def _factor(
    context: Any, scaled: Scaled, rtol: Array | None, k: int, tie: float
) -> tuple[Array, Array]:
    M = scaled.up(scaled.A)
    floor = None if rtol is None else rtol * (1 - tie) * jnp.max(_norms(M.T))
    columns, marks = _loop(_as_rows(M, context.module_context), k, floor, tie)
    return _unpacked(columns[:, : len(M)], marks, k, rtol)


def _as_rows(M: Array, module: Any) -> Array:
    """M's columns as rows, stored so that XLA fuses a sum along them with its terms.

    They must fill a warp or divide one, and be contiguous. Only a flat array makes XLA
    carry out a transposition, but flattening would gather a sharded one.
    """
    padding = 2 ** (len(M) - 1).bit_length() - len(M) if len(M) < _WARP else 0
    columns = jnp.pad(M.T, [(0, 0), (0, padding)])
    if getattr(module.axis_context, "num_devices", None) != 1:
        return columns
    return opaque(columns.ravel()).reshape(columns.shape)


class _State(NamedTuple):
    """The state before step j."""

    j: Array
    columns: Array  # as rows
    squares: Array  # of their norms from row j down, or their marks
    vectors: Array  # the last step's, which end in its pivot's norm


def _loop(columns: Array, k: int, floor: Array | None, tie: float) -> tuple:
    """The columns and marks after k steps, or the first whose pivot is ≤ floor."""

    def unfinished(state: _State) -> Array:
        if floor is None:
            return state.j < k
        # A batch stops together, or its whole state would be copied at each step.
        return (state.j < k) & anywhere(is_long_enough(state.vectors[-1].real, floor))

    n, m = columns.shape
    vectors = jnp.full_like(columns, jnp.inf, shape=(4 * m + n + 1,))
    state = _State(jnp.int32(0), columns, jnp.sum(abs2(columns), axis=1), vectors)
    _, columns, marks, _ = lax.while_loop(unfinished, partial(_step, tie=tie), state)
    return columns, marks


def _step(state: _State, tie: float) -> _State:
    columns, vectors = state.columns, _vectors(state, tie)
    m = columns.shape[1]
    v, dual, is_done, unit, marks = jnp.split(
        vectors[None, :-1], [m, 2 * m, 3 * m, 4 * m], axis=1
    )
    overlaps = opaque(jnp.sum(dual * columns, axis=1))
    remains = is_done == marks.T  # both are zero
    columns = jnp.where(remains, columns - overlaps[:, None] * v, columns)
    terms = jnp.where(remains, abs2(columns), (marks.T * unit).real)
    return _State(state.j + 1, columns, jnp.sum(terms, axis=1), vectors)


def _vectors(state: _State, tie: float) -> Array:
    """All that a step's passes need, in one array, since each would take a launch.

    For each row: v, τ v̄, whether it is done, and eⱼ. For each column: its mark or 0.
    """
    j, columns, squares, _ = state
    column, row = map(indices, columns.shape)
    pivot, square = first_peak(nan_as_longest(squares), tie)
    norm = jnp.sqrt(square)
    v, tau, _ = reflector(jnp.where(row >= j, take(columns, pivot), 0), j, norm)
    marks = jnp.where(squares < 0, squares, 0)
    marks = jnp.where(column == pivot, -1 - j.astype(marks.dtype), marks)
    parts = v, scale_by(v.conj(), tau), row <= j, row == j, marks, norm[None]
    return opaque(jnp.concatenate([part.astype(v.dtype) for part in parts]))


def _unpacked(columns: Array, marks: Array, k: int, rtol: Array | None) -> tuple:
    """`in_place`'s results, from the columns as they were when each was the pivot."""
    step, row = indices(k), indices(columns.shape[1])
    place = jnp.where(marks < 0, -1 - marks, k).astype(jnp.int32)
    pivots = lax.argmax(step[:, None] == place[None], 1, jnp.int32)
    X = jnp.where(row[None] >= step[:, None], columns[pivots], 0)
    V, _, betas = jax.vmap(reflector)(X, step, _norms(X))
    if rtol is not None:  # the loop may have stopped early, or gone on for its batch
        is_taken = step < jnp.sum(place < k, dtype=jnp.int32)
        is_met = ~is_above(jnp.where(is_taken, betas, 0), rtol)
        last = jnp.min(jnp.where(is_met, step, k))
        V = jnp.where((is_taken & (step <= last))[:, None], V, 0)
        place = jnp.where(place <= last, place, k)
    diagonal = betas.at[place].get(mode="fill", fill_value=0)
    return leading_columns(V), jnp.stack([place.astype(V.dtype), diagonal])


def _norms(rows: Array) -> Array:
    return jnp.sqrt(jnp.sum(abs2(rows), axis=1))
