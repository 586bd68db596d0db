"""What `save` and `load` know of a compressed weight.

Each class's `_schema` lists its fields in the order of a file's entry. Its
`_parts_agree` says whether its arrays have the documented shapes. They need not:
`jax.tree.map` puts an optimiser's state in the same nodes.
"""

import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Part(NamedTuple):
    """A field that holds an array, or one of the given kinds of weight."""

    weights: tuple[type, ...] = ()
    may_be_array: bool = True
    may_be_none: bool = False
    is_packed: bool = False  # at the weight's `bits`


class Static(NamedTuple):
    """A static field of a `Quantized`, with the values that a file gives back."""

    expected: str
    accepts: Callable[[Any], bool]

    def checked(self, name: str, x: Any) -> Any:
        """x, if the field may hold it."""
        if self.accepts(x):
            return x
        found = reprlib.repr(x)
        raise ValueError(f"A Quantized's {name} must be {self.expected}, not {found}.")


Schema = dict[str, Part | Static | type[str]]


def part_shapes(W: Any) -> tuple:
    """The shapes of W's arrays, in the order of its fields."""
    return tuple(map(np.shape, jax.tree.leaves(W)))


def stacks_broadcast(a: tuple, b: tuple) -> bool:
    """Whether two shapes broadcast against each other."""
    return all(m == n or 1 in (m, n) for m, n in zip(a[::-1], b[::-1], strict=False))
