"""Views of a factored weight, and their products with data."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from string import ascii_letters
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.xla.labels import Labels, aligned
from jaxqlp._models.tracing.views import NoRule, View, kept, pytree

# Labels for the axis that the factors share, and for a view's axes and then the data's.
_RANK, _AXES = ascii_letters[0], ascii_letters[1:]


class Arithmetic(NamedTuple):
    """How the model asked for a product to be computed."""

    precision: Any
    dtype: Any  # of the result


def dtype_between(x: Any, factor: Any) -> Any:
    """The dtype for a product with the first factor, if not the operands' own.

    That product can overflow float16 where the dense one does not.
    """
    return jnp.float32 if x.dtype == factor.dtype == jnp.float16 else None


def _product(x: Array, y: Array, labels: Labels, how: Arithmetic) -> tuple[Array, str]:
    """The product, and its labels: those of `labels.out` that an operand has."""
    out = "".join(c for c in labels.out if c in labels.x + labels.y)
    dtypes = [dtype for dtype in (x.dtype, y.dtype, how.dtype) if dtype is not None]
    dtype = jnp.result_type(*dtypes)  # never narrower than any of them
    einsum = partial(jnp.einsum, precision=how.precision, preferred_element_type=dtype)
    return einsum(f"{labels.x},{labels.y}->{out}", x, y), out


@dataclasses.dataclass(frozen=True, eq=False)
class Factors(View):
    """A view that can be multiplied without being formed."""

    def plain(self) -> "Product":
        """The same array as two factors."""
        raise NotImplementedError

    def form(self) -> Array:
        """The product of the factors, at full precision."""
        (left, a), (right, b) = map(self._labelled, self.plain().parts)
        labels = Labels(a, b, _AXES[: self.ndim])
        product = _product(left, right, labels, Arithmetic("highest", self.dtype))
        return jnp.broadcast_to(aligned(*product, labels.out), self.shape)

    def filled(self, is_kept: Array, value: float) -> Self:
        """Fill entries, so that a NaN in one factor misses the other's gradient."""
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
        own, samples = _AXES[: self.ndim], _AXES[self.ndim :][: x.ndim - summed]
        labels = Labels(samples + own[:summed], own, samples + own[summed:])
        shape = *x.shape[: len(samples)], *self.shape[summed:]
        return jnp.broadcast_to(aligned(*self._dot(x, labels, how), labels.out), shape)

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
        axes, channel = _AXES[: self.ndim], _AXES[channels]
        labels = Labels(axes.replace(channel, _RANK), channel + _RANK, axes)
        return _product(narrow, mixer.reshape(self.shape[out], -1), labels, how)[0]

    def ragged_dot(self, x: Array, sizes: Array, how: Arithmetic) -> Array:
        """Consecutive groups of x's rows, each times its own matrix."""
        first, second = sorted(self.plain().parts, key=lambda part: part.shape[2])
        _, rows, columns = self.shape
        if first.shape[1:3] != (rows, 1) or second.shape[1:3] != (1, columns):
            raise NoRule
        first, second = (
            jnp.broadcast_to(part, (len(sizes), *part.shape[1:]))
            for part in (first, second)
        )
        between = dtype_between(x, first)
        narrow = lax.ragged_dot(x, first[:, :, 0], sizes, how.precision, between)
        second = second[:, 0].mT.astype(narrow.dtype)
        dtype = how.dtype if between is None else between
        return lax.ragged_dot(narrow, second, sizes, how.precision, dtype)

    def _labelled(self, part: Array, own: str = _RANK) -> tuple[Array, str]:
        """A part without the axes that it does not span, and its labels."""
        span = self.span(part)
        unused = [i for i in range(self.ndim) if i not in span]
        return lax.squeeze(part, unused), "".join(_AXES[i] for i in span) + own

    def _dot(self, x: Array, labels: Labels, how: Arithmetic) -> tuple[Array, str]:
        """`_product` of x with the view, one factor after the other."""
        (first, a), (second, b) = map(self._labelled, self.plain().parts)
        summed = {*labels.summed}
        if not summed & {*a} - {*b}:
            (first, a), (second, b) = (second, b), (first, a)
        if summed & {*b} - {*a} or (summed and not summed & {*a} - {*b}):
            raise NoRule  # the sum does not run along one side of the matrix
        between = labels.out + "".join(sorted(summed & {*b})) + _RANK
        wide = how._replace(dtype=dtype_between(x, first))
        narrow, between = _product(x, first, Labels(labels.x, a, between), wide)
        return _product(narrow, second, Labels(between, b, labels.out), how)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Product(Factors):
    """The parts are two factors, each with the rank as its last axis."""

    def plain(self) -> "Product":
        """This view, which has two factors already."""
        return self


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Pivoted(Factors):
    """The parts are `left`, `slots` and X, for the columns `slots` of left [I X]."""

    def plain(self) -> Product:
        """The view as two factors. Writing out the second takes r × n numbers."""
        left, slots, X = self.parts
        rank = X.shape[-2]
        identity = jnp.broadcast_to(jnp.eye(rank, dtype=X.dtype), (*X.shape[:-1], rank))
        columns = jnp.concatenate([identity, X], axis=-1).mT
        right = jnp.take_along_axis(columns, slots[..., None, None], -2, mode="clip")
        return Product((left, right[..., 0, :]), self.name, self.shape)

    def for_indexing(self, axes: Sequence[int]) -> View:
        """The view as two factors, if indexing could repeat or drop `slots`."""
        _, slots, X = self.parts
        return self.plain() if {*axes} & {*self.span(slots)} - {*self.span(X)} else self

    def _dot(self, x: Array, labels: Labels, how: Arithmetic) -> tuple[Array, str]:
        left, rows = self._labelled(self.parts[0])
        slots, columns = self._labelled(self.parts[1], "")
        X, summed = self.parts[2], {*labels.summed}
        if self.span(X) or {*columns} & {*rows}:
            return super()._dot(x, labels, how)
        X = X.reshape(X.shape[-2:])
        rank, n = len(X), sum(X.shape)
        if not summed & {*columns}:
            inner = Labels(labels.x, rows, labels.out + _RANK)
            narrow, between = _product(x, left, inner, how)
            rest = jnp.matmul(narrow, X, precision=how.precision)
            wide = jnp.concatenate([narrow, rest.astype(how.dtype)], axis=-1)
            return jnp.take(wide, slots, axis=-1, mode="clip"), between[:-1] + columns
        if summed != {*columns} or math.prod(slots.shape) != n:
            return super()._dot(x, labels, how)
        samples = labels.x[: x.ndim - len(summed)]
        order = jnp.zeros(n, jnp.int32).at[slots.ravel()].set(lax.iota("int32", n))
        flat = x.reshape(*x.shape[: len(samples)], n)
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
        return _product(mixed, left, Labels(samples + _RANK, rows, labels.out), how)
