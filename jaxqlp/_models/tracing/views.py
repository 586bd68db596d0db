"""A weight on its way from the parameter tree to the product that uses it."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

T = TypeVar("T", bound=type)


class NoRule(Exception):
    """The operation needs the weight's entries, so the weight must be formed."""


def pytree(cls: T) -> T:
    """Register a kind of view, so that it can enter and leave transformations."""
    static = [f.name for f in dataclasses.fields(cls) if f.name != "parts"]
    return jax.tree_util.register_dataclass(cls, ["parts"], static)


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """An array of some `shape`, described by parts that are smaller than it.

    Each part starts with one axis for each axis of the array: at full length if it
    *spans* that axis, and of length one if not. Any further axes are its own. So a
    transpose, reshape or slice of the array is the same operation on every part.
    The array is linear in the first part.
    """

    parts: tuple
    name: str
    shape: tuple[int, ...]

    @property
    def ndim(self) -> int:
        """The length of `shape`."""
        return len(self.shape)

    @property
    def dtype(self) -> Any:
        """The dtype of the array."""
        return self.parts[0].dtype

    def form(self) -> Array:
        """The array itself."""
        raise NotImplementedError

    def names(self) -> Iterator[str]:
        """The paths of the weights that it is made of."""
        yield self.name

    def span(self, part: Array) -> list[int]:
        """The axes along which a part varies."""
        return [i for i in range(self.ndim) if part.shape[i] != 1]

    def specs(self, split: Sequence) -> Self:
        """A partition spec for each part, if the array's axes are split like this."""
        return self.mapped(
            lambda part: PartitionSpec(
                *(x if i in self.span(part) else None for i, x in enumerate(split))
            )
        )

    def mapped(self, function: Callable, shape: Sequence[int] | None = None) -> Self:
        """Apply a function to each part."""
        shape = self.shape if shape is None else tuple(map(_as_size, shape))
        parts = tuple(map(function, self.parts))
        return dataclasses.replace(self, parts=parts, shape=shape)

    def astype(self, dtype: Any) -> Self:
        """Cast the parts that hold values."""
        return self.mapped(
            lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.inexact) else x
        )

    def scaled(self, function: Callable[[Array], Array]) -> Self:
        """Apply a product with a scalar."""
        first, *rest = self.mapped(lambda part: part).parts
        return dataclasses.replace(self, parts=(function(first), *rest))

    def conjugated(self) -> Self:
        """The complex conjugate."""
        return self.mapped(jnp.conj)

    def filled(self, is_kept: Array, value: float) -> Self:
        """The view with zero or NaN in place of the entries that are not kept."""
        first, *rest = self.mapped(lambda part: part).parts
        return dataclasses.replace(self, parts=(kept(is_kept, first, value), *rest))

    def transpose(self, order: Sequence[int]) -> Self:
        """Permute the axes."""
        return self.mapped(
            lambda x: x.transpose(*order, *range(self.ndim, x.ndim)),
            [self.shape[i] for i in order],
        )

    def selected(self, axis: int, size: int, select: Callable[[Array], Array]) -> Self:
        """Select `size` entries along one axis."""
        shape = (*self.shape[:axis], size, *self.shape[axis + 1 :])
        return self.mapped(lambda x: x if x.shape[axis] == 1 else select(x), shape)

    def reshape(self, shape: Sequence[int]) -> Self:
        """Split and merge axes."""
        groups = list(_matching_axes(self.shape, shape))

        def reshape(part: Array) -> Array:
            before, after = list(part.shape), [1] * len(shape)
            for old, new in groups:
                if any(part.shape[i] != 1 for i in old):
                    before[old.start : old.stop] = self.shape[old.start : old.stop]
                    after[new.start : new.stop] = shape[new.start : new.stop]
            own = part.shape[self.ndim :]
            return self.widened(part, tuple(before)).reshape(*after, *own)

        return self.mapped(reshape, shape)

    def widened(self, part: Array, shape: tuple[int, ...]) -> Array:
        """A part, repeated along axes that are to merge with those it spans."""
        if shape != part.shape:  # a repeated factor could outgrow the weight
            raise NoRule
        return part

    def for_indexing(self, axes: Sequence[int]) -> "View":
        """The same array, in a form that lets these axes repeat their entries."""
        return self

    def layers(self) -> tuple[list, Callable[[list], Any]]:
        """What to map over the first axis, and how to make a view of one slice."""
        varies = [x.shape[0] != 1 for x in self.mapped(lambda part: part).parts]

        def layer(slices: list) -> "View":
            fresh = iter(slices)
            return self.mapped(
                lambda x: x[0] if x.shape[0] == 1 else next(fresh), self.shape[1:]
            )

        return [x for x, flag in zip(self.parts, varies, strict=True) if flag], layer


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Joined(View):
    """Views and arrays side by side, as an LSTM joins the kernels of its gates."""

    axis: int

    def form(self) -> Array:
        """The concatenation."""
        return jnp.concatenate([formed(x) for x in self.parts], self.axis)

    def names(self) -> Iterator[str]:
        """The paths of the weights in every piece."""
        for piece in filter(is_view, self.parts):
            yield from piece.names()

    def specs(self, split: Sequence) -> Self:
        """The partition specs of every piece."""
        return super().mapped(lambda piece: specs(piece, split))

    def mapped(self, function: Callable, shape: Sequence[int] | None = None) -> Self:
        """Pieces are not parts, so most operations have no rule."""
        raise NoRule

    def astype(self, dtype: Any) -> Self:
        """Cast every piece."""
        return super().mapped(lambda piece: piece.astype(dtype))

    def scaled(self, function: Callable[[Array], Array]) -> Self:
        """Scale every piece."""
        return super().mapped(
            lambda piece: piece.scaled(function) if is_view(piece) else function(piece)
        )

    def transpose(self, order: Sequence[int]) -> Self:
        """Permute the axes of every piece."""
        shape = [self.shape[i] for i in order]
        moved = super().mapped(lambda piece: piece.transpose(order), shape)
        return dataclasses.replace(moved, axis=list(order).index(self.axis))


def is_view(x: Any) -> bool:
    """For filters and `is_leaf` arguments."""
    return isinstance(x, View)


def formed(x: Any) -> Array:
    """A view or an array, as an array."""
    return x.form() if is_view(x) else x


def kept(is_kept: Array, part: Array, value: float) -> Array:
    """A part, with a value wherever a mask over the view's axes is false."""
    own = (1,) * (part.ndim - is_kept.ndim)
    return jnp.where(is_kept.reshape(*is_kept.shape, *own), part, float(value))


def specs(x: Any, split: Sequence) -> Any:
    """The partition specs of a view or an array whose axes are split like this."""
    return x.specs(split) if is_view(x) else PartitionSpec(*split)


def _as_size(n: Any) -> Any:
    return n if jax.export.is_symbolic_dim(n) else int(n)


def _matching_axes(old: Sequence[int], new: Sequence[int]) -> Iterator[tuple]:
    """The shortest runs of axes that hold the same entries before and after."""
    if 0 in old:
        raise NoRule
    i = j = 0
    while i < len(old) and j < len(new):
        a, b = i + 1, j + 1
        while (excess := math.prod(old[i:a]) - math.prod(new[j:b])) != 0:
            a, b = (a, b + 1) if excess > 0 else (a + 1, b)
        yield range(i, a), range(j, b)
        i, j = a, b
