"""Cholesky elimination with random or greedy pivots, which reads only their columns.

A random pivot is drawn in proportion to d, the diagonal of the residual K − F Fᴴ. A
round proposes many from one d, and goes through them on their small submatrix. It
accepts each with probability (its d by then) / (its d at the start). Those accepted
have the law of pivots drawn one at a time, and their columns are eliminated together.

E. Epperly, J. Tropp and R. Webber, "Embrace rejection: kernel matrix approximation by
accelerated randomly pivoted Cholesky" (2024).

A pivot must be more than rounding error. Each dᵢ is vᴴKv, where v is point i less its
interpolant on the pivots, so relative errors of η in K's entries move it by about
η Σ |vⱼ|² Kⱼⱼ. That sum, the point's sensitivity, is estimated for all points at once: a
few random rows, with variances Kⱼⱼ, undergo the same elimination as K's own.

Everything is stored by rows: U is Fᵀ, so that Kᵀ ≈ Uᴴ U.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.cholesky.sampling import weighted_draws
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.matmul.layouts import block_times
from jaxqlp._base.transforms.control_flow import anywhere
from jaxqlp._base.transforms.numerics import (
    abs2,
    adjoint,
    divide_or_zero,
    epsilon,
    generic_integers,
    identity_like,
    indices,
    put,
    scale_by,
    take,
)
from jaxqlp._base.xla.backend import first_peak, opaque

LEAST_NOISE = 32  # in eps: the least ratio of a pivot to its sensitivity
_PROPOSALS = 4  # for each pivot that a round may accept
_PROBES = 8


class Entries(NamedTuple):
    """What is read of a matrix K. The functions take indices S."""

    diagonal: Array  # real
    columns: Callable[[Array], Array]  # K[:, S]ᵀ
    submatrix: Callable[[Array], Array]  # K[S][:, S]ᵀ
    dtype: Any

    def residual_columns(self, U: Array, S: Array) -> Array:
        """(K − F Fᴴ)[:, S]ᵀ."""
        known = matmul(opaque(adjoint(U[:, S])), U, forgiving=True)
        return self.columns(S) - known


class State(NamedTuple):
    """The factorisation between two rounds. U and the pivots are zero beyond `rank`."""

    U: Array
    pivots: Array
    rank: Array
    rounds: Array
    residual: Array  # d
    probes: Array
    steps: Array  # at which each point became a pivot; k for the others


class _Candidates(NamedTuple):
    weights: Array  # d where it is more than rounding error; all zero at the end
    noise: Array  # the ratio to its sensitivity that a d must exceed


class _Block(NamedTuple):
    """A round's pivots, whose residual submatrix is Tᴴ T. Those taken come first."""

    pivots: Array
    is_taken: Array
    inverse: Array  # T⁻ᴴ


def eliminate(K: Entries, k: int, key: Array | None, rtol: Array | None) -> State:
    """Take up to k pivots of a constant K near one in size; greedy ones if no key."""
    target = None if rtol is None else rtol * jnp.sum(abs(K.diagonal))

    def with_candidates(state: State) -> tuple[State, _Candidates]:
        d, sums = state.residual, sensitivities(K.diagonal, state.probes)
        rest, noise = jnp.sum(abs(d)), _noise(d, sums, LEAST_NOISE * epsilon(d))
        is_short = jnp.isfinite(rest) & (True if target is None else rest > target)
        counts = is_short & (state.rank < k) & (d > noise * sums)
        return state, _Candidates(jnp.where(counts, d, 0), noise)

    def one_round(carry: tuple[State, _Candidates]) -> tuple[State, _Candidates]:
        block = _greedy(K, carry[1]) if key is None else _random(K, *carry, key)
        return with_candidates(_extended(K, carry[0], block, target))

    def goes_on(carry: tuple[State, _Candidates]) -> Array:
        # A member of a batch that is done takes no pivots, and so stays as it is.
        return anywhere(jnp.any(carry[1].weights > 0))

    return lax.while_loop(goes_on, one_round, with_candidates(_start(K, k)))[0]


def sensitivities(diagonal: Array, probes: Array) -> Array:
    """About Σ |vⱼ|² Kⱼⱼ for each point, but at least Kᵢᵢ, and clear of underflow."""
    info, estimates = jnp.finfo(diagonal.dtype), _column_squares(probes) / len(probes)
    return abs(diagonal) + estimates + info.tiny / info.eps**2


def _noise(d: Array, sums: Array, least: Array | float) -> Array:
    """A bound on η, for entries with fewer good digits than their dtype.

    Only their errors can make a d negative, so those that are measure them.
    """
    negative, whole = jnp.sum(jnp.minimum(d, 0) ** 2), jnp.sum(sums**2)
    return jnp.maximum(16 * jnp.sqrt(divide_or_zero(negative, whole, whole > 0)), least)


def _column_squares(rows: Array) -> Array:
    """By a product, since a reduction along this axis is slower on a CPU."""
    squares = abs2(rows)
    return matmul(jnp.ones_like(squares[:, 0]), squares, forgiving=True)


def _start(K: Entries, k: int) -> State:
    def zeros(dtype: Any, *shape: int) -> Array:
        return jnp.zeros_like(K.diagonal, dtype, shape)

    d, n, zero = K.diagonal, len(K.diagonal), zeros(jnp.int32)
    unit_noise = generic_integers(_PROBES, n).astype(d.dtype) * (3**0.5 * 2.0**-31)
    probes = (unit_noise * jnp.sqrt(abs(d))[None]).astype(K.dtype)
    U, pivots, steps = zeros(K.dtype, k, n), zeros(jnp.int32, k), zeros(jnp.int32, n)
    return State(U, pivots, zero, zero, d, probes, steps + k)


def _greedy(K: Entries, candidates: _Candidates) -> _Block:
    # Reading the entry at the pivot would gather sharded weights.
    pivot, value = first_peak(candidates.weights, 0)[0], jnp.max(candidates.weights)
    return _Block(
        pivot[None], value[None] > 0, lax.rsqrt(value).astype(K.dtype)[None, None]
    )


def _block_width(k: int) -> int:
    """The most pivots of a round. Wider products are faster, but the last is wasted."""
    rounds = min(-(-k // 32), max(12, k // 128))
    return -(-k // rounds)


def _random(K: Entries, state: State, candidates: _Candidates, key: Array) -> _Block:
    width, weights = _block_width(len(state.U)), candidates.weights
    count, key = _PROPOSALS * width, jax.random.fold_in(key, state.rounds)
    uniforms = jax.random.uniform(key, (3, count), jnp.float32).astype(weights.dtype)
    S = weighted_draws(weights, uniforms[:2])
    known, d, diagonal = state.U[:, S], weights[S], K.diagonal[S]
    H = K.submatrix(S) - block_times(known, known)
    # Eliminating on [H, I] leaves [T, T⁻ᴴ].
    augmented, bars = jnp.hstack([H, identity_like(H)]), uniforms[2] * d

    def step(carry: tuple, t: Array) -> tuple[tuple, tuple]:
        rows, d, probes, passes = carry
        # d only falls, so a proposal that was passed over stays rejected.
        j = lax.argmax(passes, 0, jnp.int32)
        is_taken = take(passes, j)
        weight = jnp.where(is_taken, lax.rsqrt(take(d, j)), 0)
        row = take(augmented, j) - matmul(take(rows, j, axis=1).conj(), rows)
        row = scale_by(row, weight)
        d -= abs2(row[:count])
        probes -= jnp.outer(scale_by(take(probes, j, axis=1), weight), row[:count])
        sums = sensitivities(diagonal, probes)
        is_resolved = d > _noise(d, sums, candidates.noise) * sums
        passes &= (d > bars) & is_resolved & (take(S, j) != S)
        return (put(rows, t, row), d, probes, passes), (j, is_taken)

    rows = jnp.zeros_like(augmented, shape=(width, 2 * count))
    start = rows, d, state.probes[:, S], d > 0
    (rows, *_), (accepted, is_taken) = lax.scan(step, start, indices(width))
    return _Block(S[accepted], is_taken, rows[:, count + accepted])


def _extended(K: Entries, state: State, block: _Block, target: Array | None) -> State:
    """The state after the block's pivots, or as many as reach k or the target."""
    U, (k, n), width = state.U, state.U.shape, len(block.pivots)
    # A last block starts among rows that are filled, so that U needs no spare ones.
    first = jnp.minimum(state.rank, k - width)
    numbers = first + indices(width)
    order = jnp.maximum(numbers - state.rank, 0)
    S, is_taken = block.pivots[order], block.is_taken[order] & (numbers >= state.rank)
    both = is_taken[:, None] & is_taken[None]
    inverse = jnp.where(both, block.inverse[order][:, order], 0)
    # Without the selection between them, a CPU fuses two products into a slow one.
    rows = matmul(inverse, jnp.where(is_taken[:, None], K.residual_columns(U, S), 0))
    if target is not None:
        earlier = jnp.pad(lax.cumsum(jnp.sum(abs2(rows), axis=1))[:-1], (1, 0))
        is_met = jnp.sum(abs(state.residual)) - earlier <= target
        is_taken &= ~is_met | (numbers == state.rank)

    is_pivot = is_taken[:, None] & (S[:, None] == indices(n)[None])
    steps = jnp.minimum(state.steps, jnp.where(is_pivot, numbers[:, None], k).min(0))
    rows = jnp.where(is_taken[:, None] & (numbers[:, None] <= steps[None]), rows, 0)
    residual = state.residual - _column_squares(rows)

    def added(whole: Array, part: Array) -> Array:
        part += lax.dynamic_slice_in_dim(whole, first, width)
        return lax.dynamic_update_slice_in_dim(whole, part, first, 0)

    return State(
        U=added(U, rows),
        pivots=added(state.pivots, jnp.where(is_taken, S, 0)),
        rank=state.rank + jnp.sum(is_taken, dtype=jnp.int32),
        rounds=state.rounds + 1,
        residual=jnp.where(steps < k, 0 * residual, residual),  # which keeps a NaN
        probes=state.probes - matmul(state.probes[:, S], adjoint(inverse), rows),
        steps=steps,
    )
