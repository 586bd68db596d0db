"""Rules for the operations that move a weight's entries without using them.

Each takes the operation's arguments and settings, and returns views. It raises
`NoRule` for a case that it cannot follow.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import min_dim

from jaxqlp._models.tracing.views import Joined, NoRule, View, is_view


def _same(W: View, **_: Any) -> View:
    return W


def _cast(W: View, *, new_dtype: Any, **_: Any) -> View:
    # Rounding to eight bits or to integers, or dropping the imaginary part, does
    # not commute with the product of the factors.
    kinds = [np.complexfloating]
    if not jnp.issubdtype(W.dtype, np.complexfloating):
        kinds.append(np.floating)  # type: ignore[arg-type]
    if new_dtype.itemsize < 2 or not any(jnp.issubdtype(new_dtype, k) for k in kinds):
        raise NoRule
    return W.astype(new_dtype)


def _conjugate(W: View, **_: Any) -> View:
    return W.conjugated()


def _multiply(a: Any, b: Any, *, out_dtype: Any = None) -> View:
    W, factor = (a, b) if is_view(a) else (b, a)
    if out_dtype is not None:
        raise NoRule
    factor = _scalar(factor, W)
    return W.scaled(lambda part: part * factor.astype(part.dtype))


def _divide(W: Any, divisor: Any) -> View:
    divisor = _scalar(divisor, W)
    return W.scaled(lambda part: part / divisor.astype(part.dtype))


def _scalar(x: Any, W: View) -> Array:
    if is_view(x) or np.size(x) != 1 or np.ndim(x) > W.ndim:
        raise NoRule
    return jnp.reshape(x, ())


def _transpose(W: View, *, permutation: tuple) -> View:
    return W.transpose(permutation)


def _reshape(W: View, *, new_sizes: tuple, dimensions: Any, **_: Any) -> View:
    return (W if dimensions is None else W.transpose(dimensions)).reshape(new_sizes)


def _squeeze(W: View, *, dimensions: tuple) -> View:
    shape = [size for i, size in enumerate(W.shape) if i not in dimensions]
    return W.mapped(lambda part: lax.squeeze(part, dimensions), shape)


def _broadcast(W: View, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> View:
    added = [i for i in range(len(shape)) if i not in broadcast_dimensions]
    W = W.transpose(np.argsort(broadcast_dimensions).tolist())
    return W.mapped(lambda part: lax.expand_dims(part, added), shape)


def _reverse(W: View, *, dimensions: tuple) -> View:
    return W.mapped(lambda part: lax.rev(part, dimensions))


def _cut(W: View, axis: int, start: int, stop: int, step: int = 1) -> View:
    size = -((start - stop) // step)
    if size == 0:
        raise NoRule
    return W.selected(
        axis, size, lambda x: lax.slice_in_dim(x, start, stop, step, axis)
    )


def _slice(
    W: View, *, start_indices: tuple, limit_indices: tuple, strides: Any
) -> View:
    steps = strides or [1] * W.ndim
    for axis, bounds in enumerate(
        zip(start_indices, limit_indices, steps, strict=True)
    ):
        W = _cut(W, axis, *bounds)
    return W


def _dynamic_slice(W: View, *starts: Array, slice_sizes: tuple) -> View:
    def cut(part: Array) -> Array:
        own = part.shape[W.ndim :]
        sizes = (*map(min_dim, slice_sizes, part.shape), *own)
        corner = [*starts, *[jnp.zeros_like(starts[0])] * len(own)]
        return lax.dynamic_slice(part, corner, sizes, allow_negative_indices=False)

    return W.mapped(cut, slice_sizes)


def _split(W: View, *, sizes: tuple, axis: int) -> list[View]:
    edges = itertools.accumulate(sizes, initial=0)
    return [_cut(W, axis, *bounds) for bounds in itertools.pairwise(edges)]


def _unstack(W: View, *, axis: int) -> list[View]:
    pieces = _split(W, sizes=(1,) * W.shape[axis], axis=axis)
    return [_squeeze(piece, dimensions=(axis,)) for piece in pieces]


def _concatenate(*pieces: Any, dimension: int) -> View:
    shape = list(pieces[0].shape)
    shape[dimension] = sum(piece.shape[dimension] for piece in pieces)
    return Joined(pieces, "", tuple(shape), dimension)


def _stack(*pieces: Any, axis: int) -> View:
    def lifted(x: Any) -> Any:
        shape = (*x.shape[:axis], 1, *x.shape[axis:])
        if not is_view(x):
            return jnp.reshape(x, shape)
        return x.mapped(lambda part: lax.expand_dims(part, [axis]), shape)

    return _concatenate(*map(lifted, pieces), dimension=axis)


def _all_gather(
    W: View, *, all_gather_dimension: int, axis_size: int, tiled: bool, **settings: Any
) -> View:
    axis, shape = all_gather_dimension, W.shape
    if not tiled or shape[axis] == 1:  # no part would show that it spans the axis
        raise NoRule
    gather = partial(
        lax.all_gather,
        axis_name=settings["axis_name"],
        axis_index_groups=settings["axis_index_groups"],
        axis=axis,
        tiled=True,
    )
    return W.selected(axis, shape[axis] * axis_size, gather)


def _gather(
    W: Any,
    indices: Array,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: tuple,
    mode: lax.GatherScatterMode,
    fill_value: Any,
    **_: Any,
) -> View:
    numbers = dimension_numbers
    indexed, paired = numbers.start_index_map, numbers.operand_batching_dims
    moving = [i for i in indexed if slice_sizes[i] < W.shape[i]]
    dropped = (*numbers.collapsed_slice_dims, *paired)
    ndim = indices.ndim - 1 + len(numbers.offset_dims)
    added = [i for i in range(ndim) if i not in numbers.offset_dims]
    kept = (size for i, size in enumerate(slice_sizes) if i not in dropped)
    counts = iter(indices.shape)
    shape = [next(counts if i in added else kept) for i in range(ndim)]

    def gather(part: Array) -> Array:
        own = part.shape[W.ndim :]
        sizes = (*map(min_dim, slice_sizes, part.shape), *own)
        if all(part.shape[i] == 1 for i in (*moving, *paired)):
            part = lax.slice(part, [0] * part.ndim, sizes)
            return lax.expand_dims(lax.squeeze(part, dropped), added)
        full = [W.shape[i] if i in paired else n for i, n in enumerate(part.shape)]
        offsets = (*numbers.offset_dims, *range(ndim, ndim + len(own)))
        wider = numbers._replace(offset_dims=offsets)
        return lax.gather(
            jnp.broadcast_to(part, full), indices, wider, sizes, mode="clip"
        )

    found = W.for_indexing(moving).mapped(gather, shape)
    if mode != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    if not (fill_value == 0 or np.isnan(fill_value)):  # others do not pass a product
        raise NoRule
    return found.filled(is_inside(W.shape, indices, numbers, slice_sizes), fill_value)


def is_inside(
    shape: tuple,
    indices: Array,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: tuple,
    **_: Any,
) -> Array:
    """Where a gather's indices are in range, laid out as its result is."""
    indexed = dimension_numbers.start_index_map
    last = np.array([shape[i] - slice_sizes[i] for i in indexed], np.int32)
    limits = jnp.broadcast_to(last, indices.shape)
    inside = jnp.all((indices >= 0) & (indices.astype(np.int32) <= limits), axis=-1)
    return lax.expand_dims(inside, dimension_numbers.offset_dims)


REARRANGEMENTS: dict[str, Callable] = {
    "all_gather": _all_gather,
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "conj": _conjugate,
    "convert_element_type": _cast,
    "copy": _same,
    "div": _divide,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "mul": _multiply,
    "neg": lambda W: W.scaled(lax.neg),
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": _squeeze,
    "stack": _stack,
    "transpose": _transpose,
    "unstack": _unstack,
}
