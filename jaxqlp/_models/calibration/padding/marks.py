"""Arrays that say of each entry of an activation whether it is padding.

Marks broadcast against their activation. An entry that owes nothing to a masked
input is neutral. An unsure one mixes real positions with padded ones.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqlp._base.transforms.trees import group_by
from jaxqlp._models.tracing.views import View, pytree

PADDING, UNSURE, REAL, NEUTRAL = np.arange(-1, 3, dtype=np.int8)
_UNSET = np.int8(-2)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Marked(View):
    """The parts are an activation and its marks."""

    def form(self) -> Array:
        """The activation."""
        return self.parts[0]

    def widened(self, part: Array, shape: tuple[int, ...]) -> Array:
        """Marks may be repeated freely."""
        return jnp.broadcast_to(part, shape)


def marked(x: Any, marks: Array | None) -> Any:
    """A value with these marks, or none, in place of any that it had."""
    x = unmarked(x)
    return x if marks is None else Marked((x, marks), "", np.shape(x))


def marks_of(x: Any) -> Any:
    """The marks of a value, or None."""
    return x.parts[1] if isinstance(x, Marked) else None


def has_marks(values: Iterable) -> bool:
    """Whether any of the values is marked."""
    return any(isinstance(x, Marked) for x in values)


def unmarked(x: Any) -> Any:
    """A value without its marks."""
    return x.parts[0] if isinstance(x, Marked) else x


def spread(marks: Any, shape: Sequence[int]) -> Array:
    """Marks at this shape. None is neutral throughout."""
    return jnp.broadcast_to(NEUTRAL if marks is None else marks, shape)


def combined(operands: Iterable[Array | None]) -> Any:
    """The marks of a function of these operands, entry by entry.

    Those that vary along the same axes describe the same positions, and should
    agree. Others pair positions up, as attention does, and a pair is real if both are.
    """
    groups = group_by((x for x in operands if x is not None), np.shape)
    agreed = [x[0] if len(x) == 1 else consensus(jnp.stack(x), 0) for x in groups]
    return reduce(jnp.minimum, agreed) if agreed else None


def consensus(marks: Array, axis: int) -> Array:
    """What the marks along an axis agree on. Unsure and neutral ones abstain."""
    lowest, highest = marks.min(axis), pooled(marks, [axis]).squeeze(axis)
    return jnp.where(lowest == NEUTRAL, NEUTRAL, jnp.sign(lowest + highest))


def pooled(marks: Array, axes: Iterable[int]) -> Array:
    """The marks of a sum along these axes, which is real if any term is."""
    axes = [i for i in axes if marks.shape[i] != 1]
    return from_ranks(as_ranks(marks).max(axes, keepdims=True)) if axes else marks


def as_ranks(marks: Array) -> Array:
    """Numbers whose maximum pools the marks."""
    return jnp.where(marks == NEUTRAL, _UNSET, marks)


def from_ranks(ranks: Array) -> Array:
    """The inverse of `as_ranks`."""
    return jnp.where(ranks == _UNSET, NEUTRAL, ranks)
