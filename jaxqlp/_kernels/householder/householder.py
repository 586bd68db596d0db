"""Householder QR with column pivoting: each step reflects the longest column.

On a CPU, and anywhere if they are few and the matrix is large, the steps go in panels,
after G. Quintana-Ortí, X. Sun and C. Bischof, "A BLAS-3 version of the QR factorization
with column pivoting" (1998). Otherwise they update a copy, or take it `in_place`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.matmul.contraction import gram, matmul
from jaxqlp._base.transforms.control_flow import anywhere
from jaxqlp._base.transforms.numerics import (
    adjoint,
    identity_like,
    indices,
    noise_level,
)
from jaxqlp._base.transforms.reflection import nan_as_longest, phase
from jaxqlp._base.xla.backend import first_peak
from jaxqlp._base.xla.platforms import for_platform
from jaxqlp._base.xla.thresholds import is_tiny, is_worth_not_copying, panel_plan
from jaxqlp._base.xla.widening import wide
from jaxqlp._kernels.householder.in_place import in_place
from jaxqlp._kernels.householder.reflectors import is_above, leading_columns, reflector
from jaxqlp._kernels.householder.remainders import Panel, Scaled, Updated


@partial(jax.jit, static_argnames=("k", "tie"))  # to be traced once per shape
def householder_qr(
    A: Array, k: int, rtol: Array | None = None, tie: float = 0
) -> tuple[Array, Array, Array]:
    """Take k steps of QR on an m×n matrix, or fewer if `rtol` is met.

    Returns Q (m×k), R = QᴴA (k×n, columns in A's order) and the k pivots.
    `R[:, pivots]` is upper triangular. Rows of steps not taken are zero. Squared norms
    within a fraction `tie` of the largest count as equal to it.

    A column that is not finite counts as the longest. It makes Q and R's triangle NaN,
    and the pivots are still distinct.
    """
    scaled, (width, stages) = Scaled.of(A), panel_plan(k, A.shape)
    by_panels = partial(_in_panels, width=width, stages=stages if rtol is None else 1)

    def by(method: Callable) -> Callable:
        return lambda scaled, rtol: method(scaled, _Steps(k, rtol, tie))

    method = by(_in_one_panel if width == k else by_panels)
    if width < k or not is_worth_not_copying(k, A.shape):
        cpu = by(_updating) if is_tiny(A.shape) else method
        accelerator = partial(in_place, k=k, tie=tie, otherwise=by(_updating))
        method = partial(for_platform, cpu=cpu, default=accelerator)
    Qt, (place, diagonal) = method(scaled, rtol)
    place, row = place.real.astype(jnp.int32), indices(k)[:, None]
    pivots = lax.argmax(row == place[None], 1, jnp.int32)
    diagonal += 0 * jnp.sum(diagonal[pivots])  # all NaN, unless all finite
    Qt = _reorthogonalised(phase(diagonal[pivots])[:, None] * Qt)
    if rtol is not None:  # the step that found the tolerance met does not count
        place = jnp.where(is_above(diagonal, rtol), place, k)
    norms = abs(diagonal)[None].astype(Qt.dtype)
    R = jnp.where(row == place[None], norms, scaled.project(Qt))
    steps = k if rtol is None else jnp.sum(place < k, dtype=jnp.int32)
    R = jnp.where((row < steps) & (row <= place[None]), R, 0)
    return Qt.T, scaled.down(R), pivots


class _State(NamedTuple):
    """The state before step j.

    For each column, `record` has the step at which it was the pivot, or k, and below
    that R's diagonal there. One array takes only one operation to update.
    """

    j: Array
    record: Array
    remainder: Any


class _Steps(NamedTuple):
    """The Householder loop, for either kind of remainder."""

    k: int
    rtol: Array | None
    tie: float

    def start(self, A: Array, remainder: Any) -> _State:
        record = jnp.zeros_like(wide(A), shape=(2, A.shape[1]))
        record += np.array([[self.k], [0]], record.dtype)
        return _State(jnp.int32(0), record, remainder)

    def is_used(self, state: _State) -> Array:
        return state.record[0].real < self.k

    def candidates(self, state: _State) -> Array:
        """The columns' squared norms: −1 once used, and infinite in place of NaN."""
        squares = nan_as_longest(state.remainder.squares)
        return jnp.where(self.is_used(state), -1, squares)

    def unfinished(self, state: _State) -> Array:
        if self.rtol is None:
            return state.j < self.k
        is_met = self.is_used(state) & ~is_above(state.record[1], self.rtol)
        return (state.j < self.k) & ~jnp.any(is_met)

    def step(self, scaled: Scaled, state: _State) -> _State:
        n, (j, record, remainder) = scaled.A.shape[1], state
        pivot, square = first_peak(self.candidates(state), self.tie)
        x, norm = remainder.column(scaled, j, pivot, square)
        v, tau, beta = reflector(x, j, norm)
        entry = jnp.where(indices(2)[:, None] == 0, j.astype(beta.dtype), beta)
        record = jnp.where(indices(n)[None] == pivot, entry, record)
        return _State(j + 1, record, remainder.reflect(scaled, j, v, tau))

    def fill_panel(self, scaled: Scaled, state: _State) -> _State:
        """Take steps until the panel is full, or its norms must be measured again."""

        def goes_on(state: _State) -> Array:
            panel, best = state.remainder, jnp.max(self.candidates(state))
            # A batch stops together, or all would pay for each member's stop.
            is_stale = anywhere(best < panel.floor)
            has_room = state.j - panel.first < len(panel.V)
            return self.unfinished(state) & has_room & ~is_stale

        return lax.while_loop(goes_on, partial(self.step, scaled), state)

    def measured(self, state: _State, squares: Array, original: Array) -> _State:
        squares = jnp.where(self.is_used(state), 0, squares)
        noise = noise_level(state.remainder.V) ** 2 * original
        return state._replace(remainder=state.remainder.measured(squares, noise))


def _updating(scaled: Scaled, steps: _Steps) -> tuple[Array, Array]:
    """The first k columns of H₁⋯Hₖ as rows, and the record, as each method returns."""
    M = scaled.up(scaled.A)
    state = steps.start(M, Updated(M, jnp.zeros_like(M, shape=(steps.k, len(M)))))
    state = lax.while_loop(steps.unfinished, partial(steps.step, scaled), state)
    return leading_columns(state.remainder.V), state.record


def _in_one_panel(scaled: Scaled, steps: _Steps) -> tuple[Array, Array]:
    """The method for few steps, which never copies A."""
    original = scaled.squared_norms(0)

    def measure(state: _State) -> _State:
        squares = scaled.squared_norms(state.j, state.remainder)
        return steps.measured(state, squares, original)

    def fill_and_measure(state: _State) -> _State:
        state = steps.fill_panel(scaled, state)
        return lax.cond(anywhere(steps.unfinished(state)), measure, lambda x: x, state)

    state = steps.start(scaled.A, Panel.empty(scaled.A, steps.k, jnp.int32(0)))
    state = steps.measured(state, original, original)
    state = lax.while_loop(steps.unfinished, fill_and_measure, state)
    return state.remainder.leading_columns(steps.k), state.record


def _in_panels(
    scaled: Scaled, steps: _Steps, width: int, stages: int
) -> tuple[Array, Array]:
    """Each panel updates a copy of A, and each stage cuts that to what remains."""
    M, k, count = scaled.up(scaled.A), steps.k, steps.k // stages
    stage, original = steps._replace(k=count), Scaled(M).squared_norms(0)

    def one_panel(carry: tuple) -> tuple:
        state, M, V = carry
        state = state._replace(remainder=Panel.empty(M, width, state.j))
        state = stage.measured(state, Scaled(M).squared_norms(state.j), original)
        j, record, panel = stage.fill_panel(Scaled(M), state)
        V = lax.dynamic_update_slice_in_dim(V, panel.V, panel.first, 0)
        return _State(j, record, None), panel.applied_to(Scaled(M)), V

    carry = stage.start(M, None), M, jnp.zeros_like(M, shape=(count + width, len(M)))
    state, M, V = lax.while_loop(lambda x: stage.unfinished(x[0]), one_panel, carry)
    if stages == 1:
        return leading_columns(V[:count]), state.record
    is_used = stage.is_used(state)
    rest = Scaled(M[count:, jnp.argsort(is_used, stable=True)[:-count]])
    Qt, record = _in_panels(rest, steps._replace(k=k - count), width, stages - 1)
    record += np.array([[count], [0]], M.dtype)
    record = record[:, jnp.maximum(jnp.cumsum(~is_used, dtype=jnp.int32) - 1, 0)]
    record = jnp.where(is_used[None], state.record, record)
    return leading_columns(V[:count], Qt), record


def _reorthogonalised(rows: Array) -> Array:
    """Take the rounding errors out of orthonormal rows, keeping each leading span.

    Repeated rows of A make the reflectors alike, and their errors then add up. To
    measure those, the rows are split at half their digits: the coarse part's Gram
    matrix is exact, and the rest is too small for its own errors to matter.
    """
    grid, identity = 2.0 ** (jnp.finfo(rows.dtype).nmant // 2), identity_like(rows)
    coarse = jnp.round(rows * grid) * (1 / grid)
    rest = gram(rows - coarse, rows + coarse)
    excess = (gram(coarse) - identity) + (rest + adjoint(rest)) / 2
    return rows - matmul(jnp.tril(excess) * (1 - identity / 2), rows)
