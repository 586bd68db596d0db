"""Telling a run that has stagnated from one that is only slow.

Restarted Lanczos has long stretches in which the residuals do not fall but the values
still move, and near the end the reverse. So a new record in either counts as progress,
and the wait for the next one grows with the time that the last one took.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_LEAST_WAIT = 128  # in cycles
_LOWER = 0.9  # a residual's record must fall to this share of itself


class Progress(NamedTuple):
    """A run's records, and when it set the last."""

    scores: Array  # the leading values, counted towards the wanted end
    excess: Array  # the largest residual over its bound
    cycles: Array  # of this run
    last_record: Array

    @classmethod
    def none(cls, count: int, like: Array) -> "Progress":
        """Before the first cycle, for so many values of the type of this scalar."""
        infinity, zero = jnp.full_like(like, jnp.inf), jnp.zeros_like(like, jnp.int32)
        return cls(-jnp.broadcast_to(infinity, (count,)), infinity, zero, zero)

    def after(self, scores: Array, excess: Array, rounding: Array) -> "Progress":
        """One cycle later. A score counts once it has gained more than `rounding`."""
        is_higher = scores > self.scores + rounding
        is_lower = excess < _LOWER * self.excess
        is_record = jnp.any(is_higher) | is_lower
        return Progress(
            jnp.where(is_higher, scores, self.scores),
            jnp.where(is_lower, excess, self.excess),
            self.cycles + 1,
            jnp.where(is_record, self.cycles + 1, self.last_record),
        )

    @property
    def has_stagnated(self) -> Array:
        wait = jnp.maximum(_LEAST_WAIT, self.last_record)
        return self.cycles - self.last_record > wait
