"""When a run of Lanczos ends.

With θ counted towards the wanted end, a run is settled when the residuals satisfy

    rᵢ ≤ τ  for i ≤ k,    and    rₖ₊₁ ≤ max(τ, (θₖ − θₖ₊₁) / 8).

The second pair is the guard. It must have grown from this run's random vectors, and
the polynomial that brought it so far would have magnified any better value far more.

A vector's angle to the true subspace is up to rᵢ / (θᵢ − θₖ₊₁), and a gradient is off
by as much. So a settled run goes on until that is 1/32, unless the gap is within
rounding error or the caller has loosened `rtol`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqlp._algorithms.solvers.progress import Progress
from jaxqlp._base.calls.checks import check_ceiling, check_tolerance
from jaxqlp._kernels.eigh import least_gap
from jaxqlp._operands.kinds.interface import Operand

_MAX_ITERS = 10_000
_RTOLS = {32: 1e-5, 64: 1e-12}
_GUARD = 1 / 8
_ANGLE = 1 / 32
_REFRESH_PERIOD = 32  # in cycles; a refresh costs less than one


class Stopping(NamedTuple):
    """When to stop. Both are traced, so that new values compile nothing."""

    rtol: Array
    max_iters: Array

    @classmethod
    def checked(cls, A: Operand, rtol: Any, max_iters: Any = None) -> "Stopping":
        rtol = _default_rtol(A.dtype) if rtol is None else rtol
        count = _MAX_ITERS if max_iters is None else max_iters
        count = min(check_ceiling("max_iters", count, 1), 2**30)
        return cls(check_tolerance("rtol", rtol, A.dtype), jnp.int32(count))


class Kept(NamedTuple):
    """What the rule reads of a cycle's kept pairs. The k wanted ones come first."""

    scores: Array  # the values, counted towards the wanted end
    residuals: Array  # the recurrence's own; zero for those that ties excuse
    is_guard: Array
    next_score: Array  # the best of those not wanted
    norm: Array
    noise: Array  # the rounding error of the projected matrix
    drift: Array  # what the last refresh changed in it


class Verdict(NamedTuple):
    """Where a run stands after a cycle."""

    progress: Progress
    needs_refresh: Array  # of the kept vectors, before the next cycle
    is_settled: Array
    is_over: Array

    @classmethod
    def none(cls, k: int, like: Array) -> "Verdict":
        """Before the first cycle, for k values of the type of this scalar."""
        no = jnp.zeros_like(like, bool)
        return cls(Progress.none(k + 1, like), no, no, no)

    def after(self, kept: Kept, k: int, rtol: Array, is_searching: Array) -> "Verdict":
        """One cycle later. A run cannot settle while it `is_searching`."""
        scores, residuals, is_guard, next_score, norm, noise, drift = kept
        tau = jnp.maximum(rtol / 2 * norm, noise / 12)
        guard_bounds = jnp.maximum(tau, _GUARD * (scores[k - 1] - scores))
        guard_excess = jnp.max(jnp.where(is_guard, residuals / guard_bounds, 0))
        is_open = jnp.any(residuals[:k] > tau) | (guard_excess > 1) | is_searching

        leading = jnp.append(scores[:k], next_score)
        rounding = jnp.maximum(least_gap(leading, norm), drift)
        gaps = scores[:k] - next_score
        is_narrow = (gaps > rounding[:k]) & (_ANGLE * gaps < tau)
        is_narrow &= rtol <= _default_rtol(rtol.dtype)
        bounds = jnp.where(is_narrow, _ANGLE * gaps, tau)
        is_met = ~is_open & ~jnp.any(residuals[:k] > bounds)
        # Across a narrow gap, the drift of a long run turns the vectors.
        is_fresh = self.needs_refresh | (self.progress.cycles < _REFRESH_PERIOD // 2)
        is_accurate = is_fresh | ~jnp.any(is_narrow)

        excess = jnp.maximum(jnp.max(residuals[:k] / bounds), guard_excess)
        # Within the noise of A's own products, a lower residual is luck.
        is_luck = drift > jnp.maximum(4 * jnp.maximum(tau, noise), residuals[:k] / 2)
        excess = jnp.where(jnp.all(is_luck), jnp.inf, excess)
        progress = self.progress.after(leading, excess, rounding)
        is_over = (is_met & is_accurate) | progress.has_stagnated
        is_due = is_met | (progress.cycles % _REFRESH_PERIOD == 0)
        return Verdict(progress, is_due & ~is_over, ~is_open, is_over)


def _default_rtol(dtype: Any) -> float:
    return _RTOLS[jnp.finfo(dtype).bits]
