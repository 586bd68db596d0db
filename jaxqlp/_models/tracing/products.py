"""Views of a factored weight, and their products with data."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._models.tracing.views import NoRule, View, kept, pytree

_RANK = -1  # the label of the axis that the factors share


class Arithmetic(NamedTuple):
    """How the model asked for a product to be computed."""

    precision: Any
    dtype: Any  # of the result


def dtype_between(x: Any, factor: Any) -> Any:
    """The dtype for a product with the first factor, if not the operands' own.

    That product can overflow float16 where the dense one does not.
    """
    return jnp.float32 if x.dtype == factor.dtype == jnp.float16 else None


class _Term(NamedTuple):
    """An array with a label for each axis: the view's axes, and later ones for data."""

    array: Array
    labels: list[int]

    def times(self, other: "_Term", keep: Sequence[int], how: Arithmetic) -> "_Term":
        """Sum the product over all labels but those to keep."""
        labels = [i for i in keep if i in self.labels + other.labels]
        first, second, out = ([i + 1 for i in x] for x in (self[1], other[1], labels))
        dtypes = [self.array.dtype, other.array.dtype, how.dtype]  # never narrow any
        array = jnp.einsum(
            *(self.array, first, other.array, second, out),
            precision=how.precision,
            preferred_element_type=jnp.result_type(
                *(x for x in dtypes if x is not None)
            ),
        )
        return _Term(array, labels)

    def arranged(self, sizes: dict[int, int]) -> Array:
        """The array with these labels in order, repeated along any that it lacks."""
        labels = [i for i in sizes if i in self.labels]
        array = self.array.transpose([self.labels.index(i) for i in labels])
        places = [list(sizes).index(i) for i in labels]
        return lax.broadcast_in_dim(array, tuple(sizes.values()), places)


@dataclasses.dataclass(frozen=True, eq=False)
class Factors(View):
    """A view that can be multiplied without being formed."""

    def plain(self) -> "Product":
        """The same array as two factors."""
        raise NotImplementedError

    def form(self) -> Array:
        """The product of the factors, at full precision."""
        left, right = map(self._term, self.plain().parts)
        product = left.times(right, range(self.ndim), Arithmetic("highest", self.dtype))
        return product.arranged(dict(enumerate(self.shape)))

    def filled(self, is_kept: Array, value: float) -> Self:
        """A NaN in one factor must not reach the gradient of the other."""
        if value == 0:
            return super().filled(is_kept, value)
        if any({*self.span(is_kept)} - {*self.span(part)} for part in self.parts):
            raise NoRule
        cut_off = self.mapped(
            lambda x: kept(is_kept, x, 0) if jnp.issubdtype(x.dtype, jnp.inexact) else x
        )
        return View.filled(cut_off, is_kept, value)

    def dot(self, x: Array, batch: int, summed: int, how: Arithmetic) -> Array:
        """(*batch, *samples, *summed) times (*batch, *summed, *outputs)."""
        if batch:
            stacked, layer = self.layers()
            return jax.vmap(
                lambda x, slices: layer(slices).dot(x, batch - 1, summed, how)
            )(x, stacked)
        samples = range(self.ndim, self.ndim + x.ndim - summed)
        sizes = dict(zip(samples, x.shape, strict=False))
        sizes |= {i: self.shape[i] for i in range(summed, self.ndim)}
        data = _Term(x, [*samples, *range(summed)])
        return self._times(data, set(range(summed)), list(sizes), how).arranged(sizes)

    def convolve(self, x: Array, how: Arithmetic, **settings: Any) -> Array:
        """A convolution to r channels, and a product from there."""
        numbers = settings["dimension_numbers"]
        out, channels = numbers.rhs_spec[0], numbers.out_spec[1]
        kernel, mixer = sorted(self.plain().parts, key=lambda x: x.shape[out])
        if out in self.span(kernel) or self.span(mixer) != [out]:
            raise NoRule
        kernel = jnp.swapaxes(kernel, out, -1)[..., 0]
        shape = [kernel.shape[i] if i == out else n for i, n in enumerate(self.shape)]
        settings["preferred_element_type"] = dtype_between(x, kernel)
        narrow = lax.conv_general_dilated(
            x, jnp.broadcast_to(kernel, shape), **settings
        )
        labels = list(range(self.ndim))
        narrow_labels = [_RANK if i == channels else i for i in labels]
        mixing = _Term(mixer.reshape(self.shape[out], -1), [channels, _RANK])
        return _Term(narrow, narrow_labels).times(mixing, labels, how).array

    def ragged_dot(self, x: Array, sizes: Array, how: Arithmetic) -> Array:
        """Consecutive groups of x's rows, each times its own matrix."""
        first, second = sorted(self.plain().parts, key=lambda part: part.shape[2])
        if first.shape[1:3] != (self.shape[1], 1) or second.shape[1:3] != (
            1,
            self.shape[2],
        ):
            raise NoRule
        first, second = (
            jnp.broadcast_to(part, (len(sizes), *part.shape[1:]))
            for part in (first, second)
        )
        between = dtype_between(x, first)
        narrow = lax.ragged_dot(x, first[:, :, 0], sizes, how.precision, between)
        second = second[:, 0].mT.astype(narrow.dtype)
        return lax.ragged_dot(
            narrow,
            second,
            sizes,
            how.precision,
            how.dtype if between is None else between,
        )

    def _term(self, part: Array, own: Sequence[int] = (_RANK,)) -> _Term:
        span = self.span(part)
        unused = [i for i in range(self.ndim) if i not in span]
        return _Term(lax.squeeze(part, unused), [*span, *own])

    def _times(self, x: _Term, summed: set, out: list, how: Arithmetic) -> _Term:
        first, second = map(self._term, self.plain().parts)
        if not summed & {*first.labels} - {*second.labels}:
            first, second = second, first
        meets_first = summed & {*first.labels} - {*second.labels}
        meets_second = summed & {*second.labels} - {*first.labels}
        if meets_second or (summed and not meets_first):
            raise NoRule  # the sum does not run along one side of the matrix
        between = [*out, *sorted(summed & {*second.labels}), _RANK]
        dtype = dtype_between(x.array, first.array)
        narrow = x.times(first, between, how._replace(dtype=dtype))
        return narrow.times(second, out, how)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Product(Factors):
    """The parts are two factors, each with the rank as its last axis."""

    def plain(self) -> "Product":
        """Itself."""
        return self


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Pivoted(Factors):
    """The parts are `left`, `slots` and X, for the columns `slots` of left [I X]."""

    def plain(self) -> Product:
        """With the second factor written out, which takes r × n numbers."""
        left, slots, X = self.parts
        rank = X.shape[-2]
        identity = jnp.broadcast_to(jnp.eye(rank, dtype=X.dtype), (*X.shape[:-1], rank))
        columns = jnp.concatenate([identity, X], axis=-1).mT
        right = jnp.take_along_axis(columns, slots[..., None, None], -2, mode="clip")
        return Product((left, right[..., 0, :]), self.name, self.shape)

    def for_indexing(self, axes: Sequence[int]) -> View:
        """Written out, if `slots` might no longer be a permutation."""
        _, slots, X = self.parts
        return self.plain() if {*axes} & {*self.span(slots)} - {*self.span(X)} else self

    def _times(self, x: _Term, summed: set, out: list, how: Arithmetic) -> _Term:
        left, slots = self._term(self.parts[0]), self._term(self.parts[1], ())
        X, columns = self.parts[2], {*slots.labels}
        if self.span(X) or columns & {*left.labels}:
            return super()._times(x, summed, out, how)
        X = X.reshape(X.shape[-2:])
        rank, n = len(X), sum(X.shape)
        if not summed & columns:
            narrow = x.times(left, [*out, _RANK], how)
            rest = jnp.matmul(narrow.array, X, precision=how.precision)
            wide = jnp.concatenate([narrow.array, rest.astype(how.dtype)], axis=-1)
            result = jnp.take(wide, slots.array, axis=-1, mode="clip")
            return _Term(result, narrow.labels[:-1] + slots.labels)
        if summed != columns or math.prod(slots.array.shape) != n:
            return super()._times(x, summed, out, how)
        samples = len(x.labels) - len(summed)
        order = (
            jnp.zeros(n, jnp.int32).at[slots.array.ravel()].set(lax.iota("int32", n))
        )
        flat = x.array.reshape(*x.array.shape[:samples], n)
        pivots, rest = (
            jnp.take(flat, i, axis=-1, mode="clip")
            for i in (order[:rank], order[rank:])
        )
        mixed = pivots + jnp.matmul(
            rest,
            X.T,
            precision=how.precision,
            preferred_element_type=dtype_between(rest, X),
        )
        return _Term(mixed, [*x.labels[:samples], _RANK]).times(left, out, how)
