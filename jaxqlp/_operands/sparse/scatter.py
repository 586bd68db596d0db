"""Sums of scattered terms that stay accurate however many share a target.

A scatter adds its terms in sequence, so its error grows with their number. Here a
crowded target gets extra slots, which each take a short run of terms and are then
added up in the same way. A gather reads from copies in those slots, since its
transpose is a scatter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.transforms.numerics import scrambled

_RUN = 256  # terms to a slot, on average


class Slots(NamedTuple):
    """The slot of each term. The first slots are the targets, then come the extras."""

    of_terms: Array
    owners: tuple[Array, ...]  # for each level of extras, the slots that they add to

    @classmethod
    def of(cls, targets: Array, size: int) -> "Slots":
        """For terms that go to these of `size` targets."""
        if len(targets) <= 2 * _RUN:
            return cls(targets, ())
        extras = jnp.zeros_like(targets, shape=size).at[targets].add(1) // _RUN
        ends, total = jnp.cumsum(extras, dtype=targets.dtype), len(targets) // _RUN
        # A hash, since a target's terms may be regularly spaced.
        draws = scrambled(jnp.arange(len(targets), dtype=jnp.uint32)) >> 1
        choice = draws.astype(targets.dtype) % (extras[targets] + 1)
        slots = jnp.where(choice == 0, targets, size + ends[targets] - choice)
        # Extras that nobody needs stay zero, so any owner will do.
        steps = jnp.zeros_like(targets, shape=total + 1).at[ends[:-1]].add(1)[:total]
        above = cls.of(jnp.cumsum(steps, dtype=targets.dtype), size)
        # The next level's extras follow this one's.
        first, *rest = (
            jnp.where(x < size, x, x + total) for x in (above.of_terms, *above.owners)
        )
        return cls(slots, (first, *rest))

    @property
    def extras(self) -> int:
        return sum(map(len, self.owners))

    def targets(self, size: int) -> Array:
        """The target of each term."""
        return self.spread(jnp.arange(size, dtype=self.of_terms.dtype))[self.of_terms]

    def collect(self, X: Array) -> Array:
        """Add each extra row of X to its target, and keep the targets' rows."""
        start = size = len(X) - self.extras
        for owners in self.owners:
            X = X.at[owners].add(X[start : start + len(owners)])
            start += len(owners)
        return X[:size]

    def spread(self, X: Array) -> Array:
        """The transpose of `collect`: each target's row, in all of its slots."""
        end = len(X) + self.extras
        X = jnp.pad(X, [(0, self.extras)] + [(0, 0)] * (X.ndim - 1))
        for owners in self.owners[::-1]:
            end -= len(owners)
            X = lax.dynamic_update_slice_in_dim(X, X[owners], end, 0)
        return X
