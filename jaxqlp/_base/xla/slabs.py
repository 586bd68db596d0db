"""Working through a long axis in slabs, where the devices being compiled for allow."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.transforms.numerics import indices
from jaxqlp._base.xla.platforms import for_platform

T = TypeVar("T")


def fold_slabs(
    step: Callable[[T, Array, Array], T], carry: T, length: int, width: int
) -> T:
    """Run `step(carry, first, seen)` on each slab [first, first + width) of an axis.

    All slabs have one shape, so the last begins with `seen` entries of the one before.
    """

    def body(i: Array, carry: T) -> T:
        first = jnp.minimum(i * width, length - width)
        return step(carry, first, (i * width - first).astype(jnp.int32))

    return lax.fori_loop(0, -(-length // width), body, carry)


def map_slabs(function: Callable, *arrays: Array, width: int, axis: int = 0) -> Any:
    """`function(*arrays)`, for one that maps `axis` to the first of each result."""
    length, function = arrays[0].shape[axis], jax.jit(function)  # to be traced once

    def of_slab(first: Array | int) -> Any:
        slabs = (lax.dynamic_slice_in_dim(X, first, width, axis) for X in arrays)
        return function(*slabs)

    def step(results: Any, first: Array, _: Array) -> Any:
        place = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(place, results, of_slab(first))

    def empty(Y: Array) -> Array:
        return jnp.zeros_like(Y, shape=(length, *Y.shape[1:]))

    return fold_slabs(step, jax.tree.map(empty, of_slab(0)), length, width)


def update_columns(update: Callable[[Array], Array], rows: Array) -> Array:
    """`update(rows)`, for an update that treats each column separately.

    On one CPU a huge block is overwritten a slab at a time, so that none of the
    update's temporaries is as large. Slabs would make a sharded block move.
    """
    length, width = rows.shape[1], max(2**17 // len(rows), 16 * len(rows))
    if length <= 32 * width:
        return update(rows)

    def step(rows: Array, first: Array, seen: Array) -> Array:
        old = lax.dynamic_slice_in_dim(rows, first, width, 1)
        new = jnp.where(indices(width)[None] < seen, old, update(old))
        return lax.dynamic_update_slice_in_dim(rows, new, first, 1)

    by_slabs = partial(fold_slabs, step, length=length, width=width)
    return for_platform(rows, one_cpu=by_slabs, default=update)


def map_columns(function: Callable[[Array], Array], A: Array) -> Array:
    """`function(A)`, a number for each column. By slabs, so as not to copy A."""
    n = A.shape[1]

    def by_slabs(count: int, A: Array) -> Array:
        return map_slabs(function, A, width=-(-n // count), axis=1)

    count = -(-n // max(2**20 // len(A), 16))  # each fits a CPU's cache
    if count <= 16:
        return function(A) if count == 1 else by_slabs(count, A)
    cpu, accelerator = partial(by_slabs, count), partial(by_slabs, 16)
    return for_platform(A, cpu=cpu, default=accelerator)
