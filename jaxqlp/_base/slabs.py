"""Cutting a long axis into pieces, which depends on the devices being compiled for."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxqlp._base.backend import for_platform
from jaxqlp._base.numerics import indices

T = TypeVar("T")

# Added in one sequence, n equal terms lose up to n/8 eps. A GPU's kernels add so. A
# CPU's may split a sum, but each processor's differently, so nothing counts on that.
SHORT_SUM = 128
PLAIN_SUM = 512  # the most that is left to a wide product's kernel, for speed
_DITHERED_SUM = 2**16  # n independent errors come to √n/8 eps


class SumSplit(NamedTuple):
    """How to split a long sum: into equal shards, those into slabs, those into runs."""

    shards: int
    slab: int  # at most this many terms of each shard are copied at a time
    run: int  # terms that are added in sequence


def is_dithered(terms: int, rows: int, columns: int) -> bool:
    """Whether to dither a rows×columns product, and not split its sum into slabs.

    Slabs copy both operands, which can double the time of a lopsided product.
    Dithering touches only the thin one.
    """
    is_long = PLAIN_SUM < terms <= _DITHERED_SUM
    return is_long and _is_wide(rows, columns) and _is_lopsided(rows, columns)


def is_side_by_side(terms: int, rows: int, columns: int) -> bool:
    """Whether one CPU should take all of a sum's runs at once, and not in a loop.

    Each is too small a product to share out well, and their results take little room.
    """
    is_few = terms <= 8 * PLAIN_SUM and max(rows, columns) <= PLAIN_SUM
    return is_few and _is_wide(rows, columns) and not _is_lopsided(rows, columns)


def is_one_kernel(sizes: Iterable[int]) -> bool:
    """Whether an accelerator takes a product in less time than a few launches."""
    *others, longest = sorted(sizes)
    return longest <= PLAIN_SUM and longest * math.prod(others) <= 2**24


def slabs_to_widen(entries: int, terms: int, thin: int) -> int:
    """In how many slabs a product widens an operand of 8 or 16 bits.

    Each takes a few launches and a pass over the result, so none is smaller than that.
    """
    return min(-(-entries // 2**22), terms // max(thin, 1), 8)


def in_slabs(split: SumSplit | None, count: int, terms: int, module: Any) -> SumSplit:
    """The split, changed so that it has at least this many slabs."""
    shards = math.gcd(terms, _device_count(module))
    most = -(-terms // shards // count)
    if split is None or split.run >= most:
        return SumSplit(shards, most, most)
    return split._replace(slab=min(split.slab, most // split.run * split.run))


def split_on_cpu(
    terms: int, rows: int, columns: int, module: Any, adds_rows: bool
) -> SumSplit | None:
    """How to split a rows×columns product's sum; None if it can stay whole.

    `adds_rows` says that the sum is not over the larger operand's last axis.
    """
    thin, wide = sorted((rows, columns))
    slab = 2**20 // max(wide, 1)
    if thin == 1:  # runs along the last axis would have to be transposed
        plain, run = SHORT_SUM, SHORT_SUM if adds_rows and wide >= 16 else 1
    elif not _is_wide(rows, columns):
        plain, run = 192, SHORT_SUM
        slab = min(slab, SHORT_SUM * run)  # a tree over more runs is twice as slow
    else:
        plain, run = PLAIN_SUM, 2 * SHORT_SUM
        if not _is_lopsided(rows, columns):  # a stack of runs would be transposed
            slab = run = PLAIN_SUM
    if terms <= plain or not thin:
        return None
    shards = math.gcd(terms, _device_count(module))
    even = _even(terms // shards, run)
    return SumSplit(shards, max(slab // run, 1) * even, even)


def split_on_accelerator(
    terms: int, rows: int, columns: int, module: Any, members: int, is_exact: bool
) -> SumSplit | None:
    """`split_on_cpu`'s counterpart, for a batch of so many members.

    The runs go side by side, which also fills a GPU that a small result leaves idle.
    One matrix is not copied if they divide the sum evenly and their results are small.
    Unless the product `is_exact`, its operands' rounding hides a short sum's.
    """
    thin, wide = sorted((rows, columns))
    is_sequence = is_exact and thin > 1  # XLA adds a product with a vector as a tree
    if terms <= (2 * SHORT_SUM if is_sequence else _DITHERED_SUM) or not thin:
        return None
    shards = math.gcd(terms, _device_count(module))
    length, most = terms // shards, 1 if thin == 1 else 2 * SHORT_SUM
    divisors = (run for run in range(most, most // 4, -1) if length % run == 0)
    run = next(divisors, _even(length, most))
    results, copies = members * rows * columns, members * (rows + columns) * run
    count = -(-length // run)
    scratch = count * (results + copies * (members > 1 or length % run > 0))
    if scratch > max(2**24, members * wide * length // 16):
        count = max(2**25 // (results + copies), 1)
    return SumSplit(shards, count * run, run)


def _even(length: int, most: int) -> int:
    """The length of runs that are at most `most` long, and as even as they can be."""
    return -(-length // -(-length // most))


def split_of_symbolic_sum(module: Any, on_cpu: bool) -> SumSplit | None:
    """How to split a sum whose length `jax.export` leaves open; None if it is not.

    The operands are padded to whole slabs, so a slab is short. A loop over such slabs
    would be slow on an accelerator, and would move data between devices.
    """
    is_split = on_cpu and _device_count(module) == 1
    return SumSplit(1, PLAIN_SUM, SHORT_SUM) if is_split else None


def _is_wide(rows: int, columns: int) -> bool:
    """Whether a CPU multiplies so fast in one piece that short runs would cost much."""
    thin, wide = sorted((rows, columns))
    return thin >= 40 or (thin > 1 and columns >= 96) or (thin >= 16 and wide >= 96)


def _is_lopsided(rows: int, columns: int) -> bool:
    return max(rows, columns) >= 2 * min(rows, columns)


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
    return on_one_cpu(rows, then=by_slabs, otherwise=update)


def map_columns(function: Callable[[Array], Array], A: Array) -> Array:
    """`function(A)`, a number for each column. By slabs, so as not to copy A."""
    n = A.shape[1]

    def by_slabs(count: int, A: Array) -> Array:
        return map_slabs(function, A, width=-(-n // count), axis=1)

    count = -(-n // max(2**20 // len(A), 16))  # each fits a CPU's cache
    if count <= 16:
        return function(A) if count == 1 else by_slabs(count, A)
    cpu, accelerator = partial(by_slabs, count), partial(by_slabs, 16)
    return for_platform(A, cpu=cpu, accelerator=accelerator)


def on_one_cpu(*arguments: Any, then: Callable, otherwise: Callable) -> Any:
    """Call `then` if the program is compiled for a single CPU device."""
    return lax.cond(_is_one_cpu_p.bind(), then, otherwise, *arguments)


def is_cpu(module: Any) -> bool:
    """Whether a module is being lowered for CPUs alone."""
    return tuple(module.platforms) == ("cpu",)


def is_one_cpu(module: Any) -> bool:
    """Whether a module is being lowered for a single CPU device."""
    return is_cpu(module) and _device_count(module) == 1


def _is_one_cpu(context: Any) -> Any:
    answer = np.bool_(is_one_cpu(context.module_context))
    return mlir.lower_fun(lambda: answer, multiple_results=False)(context)


def _device_count(module: Any) -> int:
    return getattr(module.axis_context, "num_devices", 1)


# Only the lowering knows. XLA then drops the branch that is not taken.
_is_one_cpu_p = Primitive("is_one_cpu")
_is_one_cpu_p.def_impl(lambda: np.False_)
_is_one_cpu_p.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
mlir.register_lowering(_is_one_cpu_p, _is_one_cpu)
