"""Axes named by letters, as in `einsum`."""

from collections.abc import Iterator
from string import ascii_letters
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Labels(NamedTuple):
    """A letter for each axis of the operands x and y, and of their product."""

    x: str
    y: str
    out: str

    @classmethod
    def of(cls, spec: str) -> "Labels":
        """From a specification such as "ab,bc->ac"."""
        return cls(*spec.replace("->", ",").split(","))

    @property
    def summed(self) -> list[str]:
        return [c for c in self.x if c not in self.out]

    @property
    def batch(self) -> list[str]:
        return [c for c in self.x if c in self.y and c in self.out]

    @property
    def free(self) -> list[str]:
        """Those of x alone."""
        return [c for c in self.x if c not in self.y]

    def swapped(self) -> "Labels":
        return Labels(self.y, self.x, self.out)

    def numbers(self) -> Any:
        """As `lax.dot_general` takes them."""
        return tuple(
            tuple(tuple(map(side.index, kind)) for side in (self.x, self.y))
            for kind in (self.summed, self.batch)
        )

    def natural(self) -> "Labels":
        """With the result's axes in the order of `lax.dot_general`."""
        return self._replace(out="".join(self.batch + self.free + self.swapped().free))

    def arrange(self, product: Array) -> Array:
        """From the natural order to this one."""
        return lax.transpose(product, [self.natural().out.index(c) for c in self.out])

    def sizes(self, x: Any, y: Any) -> dict[str, Any]:
        return dict(zip(self.x + self.y, x.shape + y.shape, strict=True))

    def unused(self) -> Iterator[str]:
        return (c for c in ascii_letters if c not in self.x + self.y)


def aligned(z: Array, labels: str, target: str) -> Array:
    """z with the target's axes. Those that only one of them has are of size one."""
    kept = [c for c in target if c in labels]
    z = z.squeeze([i for i, c in enumerate(labels) if c not in target])
    z = z.transpose([[c for c in labels if c in target].index(c) for c in kept])
    return jnp.expand_dims(z, [i for i, c in enumerate(target) if c not in labels])
