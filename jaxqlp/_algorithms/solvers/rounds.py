"""Runs of Lanczos, each judged by true residuals, until nothing is in doubt.

One run is usual. Another starts from the pairs found, for either of two reasons:

- Rounding over many restarts has left true residuals above the recurrence's own. The
  worst of them are the next block.
- A block of b random vectors finds at most b copies of a value. If some value has as
  many copies as there have been random vectors, the next block is random again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.sketching.range_finder import gaussian_sketch
from jaxqlp._algorithms.solvers.lanczos import Run, Sizes, lanczos
from jaxqlp._algorithms.solvers.plain_sums import with_plain_sums
from jaxqlp._algorithms.solvers.problems import Pairs, SpectralProblem
from jaxqlp._algorithms.solvers.search import log_gain_needed
from jaxqlp._algorithms.solvers.stopping import Verdict
from jaxqlp._base.transforms.numerics import (
    adjoint,
    divide_or_zero,
    epsilon,
    finite_part,
    indices,
)

_LEAST_RTOL = 8  # in eps; no run would reach less
_ROUNDING = 48  # in eps; what runs then aim at, which one of them usually reaches
_COPIES_WITHIN = 10  # residuals of each other, values cannot be told apart


class Solution(NamedTuple):
    """The pairs, their residuals over the norm, and whether they can be trusted."""

    pairs: Pairs
    residuals: Array
    converged: Array


def sizes_for(k: int, given: int) -> Sizes:
    """For k pairs, and a start of so many columns."""
    usual = 4 if k <= 24 else 8 if k <= 128 else 16
    searching = min(max(given // 2, 2), 4)  # random vectors beside a start
    block = max(usual, given + searching)
    kept = k + max(k // 2, 22, block + 1)
    # A first cycle fills the kept rows, and is enough for a steep spectrum.
    return Sizes(k, block, kept, max(-(-(kept + k // 2) // block), 6))


def solve(
    problem: SpectralProblem,
    key: Array,
    k: int,
    start: Array | None,
    rtol: Array,
    limit: Array,
) -> Solution:
    """The k leading pairs of a constant matrix, in at most `limit` cycles."""
    sizes = sizes_for(k, 0 if start is None else start.shape[1])
    if min(problem.heights) <= sizes.basis + 2 * sizes.block:
        pairs = problem.measure(problem.whole_space(), k, jnp.zeros_like(rtol))
        is_complete = jnp.ones_like(limit, bool)
    else:
        pairs, is_complete = _in_rounds(problem, key, sizes, start, rtol, limit)
    residuals = _relative(pairs)
    return Solution(pairs, residuals, is_complete & jnp.all(residuals <= rtol))


class _Round(NamedTuple):
    pairs: Pairs
    cycles: Array
    draws: Array  # of random vectors, in runs that searched
    corrections: Array  # since the last such run
    corrects: Array  # what the next run is for; if neither, there is none
    searches: Array
    gives_up: Array  # a search has stagnated


def _in_rounds(
    problem: SpectralProblem,
    key: Array,
    sizes: Sizes,
    start: Array | None,
    rtol: Array,
    limit: Array,
) -> tuple[Pairs, Array]:
    """The pairs, and whether the search for better values came to its end."""
    (k, b, *_), n, dtype = sizes, problem.heights[-1], problem.A.dtype
    start = jnp.zeros_like(rtol, dtype, (n, 0)) if start is None else finite_part(start)
    is_given = jnp.pad(jnp.any(start != 0, axis=0), (0, b - start.shape[1]))
    quick = problem._replace(A=with_plain_sums(problem.A))
    eps = epsilon(rtol)
    attainable = jnp.where(rtol < _LEAST_RTOL * eps, _ROUNDING * eps, rtol)

    def one_round(state: _Round) -> _Round:
        is_first = state.cycles == 0
        columns = jnp.where(is_first, start, 0) if start.size else None
        own_key = jax.random.fold_in(key, state.cycles)
        block = adjoint(gaussian_sketch(own_key, n, b, dtype, columns))
        is_old = is_first & is_given
        run = _run_from(state, sizes, block, is_old)
        guards = ~is_first & ~state.corrects
        run = lanczos(quick, sizes, run, rtol, limit, guards)
        pairs = problem.measure(run.leading(k), k, run.norm)

        draws = state.draws + jnp.sum(~is_old & ~state.corrects, dtype=jnp.int32)
        corrections = jnp.where(state.corrects, state.corrections + 1, 0)
        corrects = jnp.any(_relative(pairs) > attainable) & (corrections < 2 + k // b)
        # A correction that stagnates has done what it can, and owes no search.
        has_stagnated = run.verdict.progress.has_stagnated
        is_open = ~run.verdict.is_settled & ~(state.corrects & has_stagnated)
        searches = is_open | _may_lack_copies(problem, pairs, draws, attainable)
        gives_up = is_open & has_stagnated
        return _Round(
            pairs, run.cycles, draws, corrections, corrects, searches, gives_up
        )

    def goes_on(state: _Round) -> Array:
        is_needed = state.corrects | state.searches
        return is_needed & ~state.gives_up & (state.cycles < limit)

    def zeros(*shape: int) -> Array:
        return jnp.zeros_like(rtol, dtype, shape)

    sides = tuple(zeros(k, height) for height in problem.heights)
    nothing = Pairs(zeros(k).real, sides, zeros(k, n), zeros(k).real, zeros().real)
    zero = jnp.zeros_like(limit)
    end = lax.while_loop(
        goes_on,
        one_round,
        _Round(nothing, zero, zero, zero, zero != 0, zero == 0, zero != 0),
    )
    return end.pairs, ~end.searches


def _run_from(state: _Round, sizes: Sizes, block: Array, is_old: Array) -> Run:
    """A run that keeps the pairs. To correct them, the worst residuals lead it."""
    (k, b, kept, _), pairs = sizes, state.pairs
    worst = lax.top_k(pairs.lengths, min(k, b))[1]
    head = jnp.where(state.corrects, pairs.residuals[worst], block[:k])
    owners = (kept - k + worst)[:, None] == indices(kept)[None]
    mixing = jnp.pad(state.corrects & owners, [(0, b - len(worst)), (0, 0)])
    inherited = jnp.pad(is_old, (kept, 0), constant_values=True)
    needed = jnp.full_like(pairs.norm, log_gain_needed(block.shape[1]))
    return Run(
        core=jnp.diag(jnp.pad(pairs.values, (kept - k, 0))).astype(block.dtype),
        sides=tuple(jnp.pad(x, [(kept - k, 0), (0, 0)]) for x in pairs.sides),
        rest=jnp.vstack([head, block[k:]]),
        mixing=mixing.astype(block.dtype),
        inherited=jnp.pad(inherited, (0, sizes.basis - kept - b)).astype(
            pairs.norm.dtype
        ),
        is_tied=jnp.zeros_like(state.corrects, shape=kept),
        norm=pairs.norm,
        drift=jnp.zeros_like(pairs.norm),
        cycles=state.cycles,
        search_left=jnp.where(jnp.any(is_old), needed, 0),
        verdict=Verdict.none(k, pairs.norm),
    )


def _relative(pairs: Pairs) -> Array:
    return divide_or_zero(pairs.lengths, pairs.norm, pairs.norm != 0)


def _may_lack_copies(
    problem: SpectralProblem, pairs: Pairs, draws: Array, rtol: Array
) -> Array:
    """Whether a value better than the last has a copy for each random vector."""
    scores = problem.directions(pairs.values) * pairs.values
    errors = pairs.lengths + epsilon(scores) * pairs.norm
    reach = _COPIES_WITHIN * jnp.maximum(errors[:, None], errors[None])
    copies = jnp.sum(abs(scores[:, None] - scores[None]) <= reach, 1, dtype=jnp.int32)
    return jnp.any((copies >= draws) & (scores > scores[-1] + rtol * pairs.norm))
