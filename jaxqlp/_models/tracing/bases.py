"""Views of a weight that is kept in few bits, alone or with a low-rank correction."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxqlp._models.tracing.products import Arithmetic
from jaxqlp._models.tracing.views import NoRule, View, pytree


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class QuantizedView(View):
    """A weight in few bits, which is widened only where it is used.

    The parts are a gain in the wide dtype and the values. For quantised ones there
    follow each value's group, the groups' scales, and perhaps their zero points. The
    last two count the groups along an axis of their own.
    """

    levels: tuple[float, ...] | None = None  # a table that the values index

    @classmethod
    def of(cls, values: Array, dtype: Any) -> "QuantizedView":
        """The view of a floating-point array."""
        return cls((jnp.ones([1] * values.ndim, dtype), values), "", values.shape)

    def form(self) -> Array:
        """The wide array, computed in at least single precision and rounded once."""
        gain, values, *quantised = self.parts
        wide = self.dtype if self.dtype.itemsize >= 4 else jnp.float32
        if self.levels is not None:
            values = jnp.array(self.levels, wide)[values.astype("int32")]
        W = values.astype(wide)
        if quantised:
            groups, *tables = quantised
            scale, *zero = (_by_group(x, groups).astype(wide) for x in tables)
            W = (W - zero[0] if zero else W) * scale
        return jnp.broadcast_to((W * gain.astype(wide)).astype(self.dtype), self.shape)

    def names(self) -> Iterator[str]:
        """No paths: forming this view is its usual product, and not a fallback."""
        return iter(())

    def astype(self, dtype: Any) -> Self:
        """Cast only the gain, which sets the wide dtype."""
        return self.scaled(lambda gain: gain.astype(dtype))

    def conjugated(self) -> Self:
        """Conjugate the parts that are complex."""
        return self.mapped(lambda x: x.conj() if jnp.iscomplexobj(x) else x)

    def reshape(self, shape: Sequence[int]) -> Any:
        """Reshape, after widening if the groups of a scale would not survive."""
        try:
            return super().reshape(shape)
        except NoRule:
            return View.reshape(QuantizedView.of(self.form(), self.dtype), shape)

    def dot(self, x: Array, batch: int, summed: int, how: Arithmetic) -> Array:
        """(*batch, *samples, *summed) times (*batch, *summed, *outputs)."""
        pairs = range(x.ndim - summed, x.ndim), range(batch, batch + summed)
        numbers = pairs, (range(batch), range(batch))
        return self._product(
            partial(lax.dot_general, dimension_numbers=numbers), x, how
        )

    def convolve(self, x: Array, how: Arithmetic, **settings: Any) -> Array:
        """A convolution, with the settings of `lax.conv_general_dilated`."""
        return self._product(partial(lax.conv_general_dilated, **settings), x, how)

    def ragged_dot(self, x: Array, sizes: Array, how: Arithmetic) -> Array:
        """Consecutive groups of x's rows, each times its own matrix."""
        return self._product(partial(lax.ragged_dot, group_sizes=sizes), x, how)

    def _product(self, multiply: Callable, x: Array, how: Arithmetic) -> Array:
        @jax.checkpoint  # or a backward pass would keep every weight at full width
        def product(x: Array, W: QuantizedView) -> Array:
            return multiply(
                x, W.form(), precision=how.precision, preferred_element_type=how.dtype
            )

        return product(x, self)


def widening_by_layer(args: list) -> contextlib.AbstractContextManager:
    """A context for a loop with these arguments, which keeps any stack in them narrow.

    To slice int4, float8 or bfloat16, XLA on a CPU converts the whole array. That fuses
    with the slice unless it is first hoisted out of the loop, which this hint forbids.
    """
    leaves = jax.tree.leaves(args, lambda x: isinstance(x, QuantizedView))
    if any(isinstance(x, QuantizedView) and x.ndim > 2 for x in leaves):
        return set_xla_metadata(_xla_disable_loop_instr_hoisting="true")
    return contextlib.nullcontext()


def _by_group(table: Array, groups: Array) -> Array:
    if table.shape[-1] == 1:
        return table[..., 0]
    return jnp.take_along_axis(table, groups[..., None], -1, mode="clip")[..., 0]


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Sum(View):
    """A sum of views of one shape, its terms. Every operation applies to each."""

    def form(self) -> Array:
        """The sum."""
        return self._added(lambda term: term.form())

    def mapped(self, function: Callable, shape: Sequence[int] | None = None) -> Self:
        """Apply a function to the parts of each term."""
        return self._each(lambda term: term.mapped(function, shape))

    def astype(self, dtype: Any) -> Self:
        """Cast each term."""
        return self._each(lambda term: term.astype(dtype))

    def scaled(self, function: Callable[[Array], Array]) -> Self:
        """Scale each term."""
        return self._each(lambda term: term.scaled(function))

    def conjugated(self) -> Self:
        """Conjugate each term."""
        return self._each(lambda term: term.conjugated())

    def filled(self, is_kept: Array, value: float) -> Self:
        """Fill each term, which fills the sum if the value is zero or NaN."""
        return self._each(lambda term: term.filled(is_kept, value))

    def reshape(self, shape: Sequence[int]) -> Self:
        """Reshape each term."""
        return self._each(lambda term: term.reshape(shape))

    def for_indexing(self, axes: Sequence[int]) -> Self:
        """Prepare each term for indexing."""
        return self._each(lambda term: term.for_indexing(axes))

    def layers(self) -> tuple[list, Callable[[list], Any]]:
        """What to map over in each term, and how to make a sum of their slices."""
        stacks, makers = zip(*(term.layers() for term in self.parts), strict=True)

        def layer(slices: list) -> "Sum":
            terms = tuple(make(x) for make, x in zip(makers, slices, strict=True))
            return Sum(terms, self.name, self.shape[1:])

        return list(stacks), layer

    def dot(self, x: Array, batch: int, summed: int, how: Arithmetic) -> Array:
        """The sum of the terms' products."""
        return self._added(lambda term: term.dot(x, batch, summed, how))

    def convolve(self, x: Array, how: Arithmetic, **settings: Any) -> Array:
        """The sum of the terms' convolutions."""
        return self._added(lambda term: term.convolve(x, how, **settings))

    def ragged_dot(self, x: Array, sizes: Array, how: Arithmetic) -> Array:
        """The sum of the terms' products."""
        return self._added(lambda term: term.ragged_dot(x, sizes, how))

    def _each(self, function: Callable) -> Self:
        terms = tuple(map(function, self.parts))
        return dataclasses.replace(self, parts=terms, shape=terms[0].shape)

    def _added(self, function: Callable) -> Array:
        first, *rest = map(function, self.parts)
        return sum(rest, first)
