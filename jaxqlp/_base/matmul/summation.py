"""The ways to add a product's terms, among which `contraction` chooses."""

import itertools
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.export import is_symbolic_dim

from jaxqlp._base.matmul.sum_plans import SumSplit
from jaxqlp._base.transforms.numerics import epsilon
from jaxqlp._base.xla.backend import opaque
from jaxqlp._base.xla.labels import Labels, aligned
from jaxqlp._base.xla.slabs import fold_slabs
from jaxqlp._base.xla.thresholds import PLAIN_SUM, SHORT_SUM
from jaxqlp._base.xla.widening import as_bits, from_bits, product_dtype, widened

Multiply = Callable[[Labels, Array, Array], Array]


def planned(size: Any) -> int:
    """The size to plan for: a large one, if `jax.export` leaves it open."""
    return 2 * PLAIN_SUM if is_symbolic_dim(size) else size


def in_one_piece(labels: Labels, x: Array, y: Array, precision: lax.Precision) -> Array:
    """XLA's own product."""
    return labels.arrange(lax.dot_general(*widened(x, y), labels.numbers(), precision))


def as_one_reduction(labels: Labels, x: Array, y: Array) -> Array:
    """A small product in one kernel. A GPU would pad it, split it and add the parts."""
    order = labels.out + "".join(labels.summed)
    terms = aligned(x, labels.x, order) * aligned(y, labels.y, order)
    return terms.sum(range(len(labels.out), len(order)))


def longest(labels: list[str], sizes: dict[str, Any]) -> str:
    """The label of the longest axis. A symbolic one may be as short as two."""
    return max(labels, key=lambda c: 2 if is_symbolic_dim(sizes[c]) else sizes[c])


def in_runs(
    x: Array,
    y: Array,
    labels: Labels,
    multiply: Multiply,
    split: SumSplit,
    on_cpu: bool,
) -> Array:
    """The product, as a compensated sum over slabs of a tree sum over their runs.

    Only a slab is ever copied. Each takes the same part of every device's shard, so
    nothing moves between devices but the result.
    """
    long = longest(labels.summed, labels.sizes(x, y))
    axes = labels.x.index(long), labels.y.index(long)
    length = x.shape[axes[0]] // split.shards
    count = -(-length // split.slab)
    if is_symbolic_dim(length):  # it may be shorter than a slab
        slab, length = split.slab, length + split.slab
        x, y = (_lengthened(z, i, slab) for z, i in zip((x, y), axes, strict=True))
    else:
        slab = split.run * -(-length // (count * split.run))
    operands = [(as_bits(z), z.dtype, i) for z, i in zip((x, y), axes, strict=True)]
    shard, run = itertools.islice(labels.unused(), 2)
    left, right = (side.replace(long, shard + run + long) for side in labels[:2])
    inner = Labels(left, right, shard + run + labels.out).natural()

    def partial_sum(first: Array | None, seen: Array | int = 0) -> Array:
        pieces = []
        for z, dtype, axis in operands:
            z = _unfolded(z, axis, split.shards, length)
            if first is None:
                z = _lengthened(z, axis + 1, slab - length)
            else:
                z = lax.dynamic_slice_in_dim(z, first, slab, axis + 1)
                place = lax.broadcasted_iota(jnp.int32, z.shape, axis + 1)
                z = jnp.where(place < seen, jnp.zeros_like(z), z)
            z = from_bits(z, dtype).astype(product_dtype(x, y))
            pieces.append(_unfolded(z, axis + 1, slab // split.run, split.run))
        if not on_cpu:  # an accelerator's reductions are trees already
            runs = multiply(inner, pieces[0], pieces[1])
            return runs.sum([inner.out.index(c) for c in (shard, run)])
        runs, order = _without_transposing(inner, pieces[0], pieces[1], multiply)
        for axis in (order.index(c) for c in (run, shard) if c in order):
            runs = _tree_sum(runs, axis)
        return aligned(runs, order, labels.out)

    def add(sums: tuple[Array, Array], *slab: Array) -> tuple[Array, Array]:
        total, lost = sums
        if planned(count) <= 32:  # too few to be worth more passes over the result
            return total + partial_sum(*slab), lost
        term = partial_sum(*slab) + lost
        return total + term, term - ((total + term) - total)

    if count == 1:
        return partial_sum(None)
    zero = jnp.zeros_like(partial_sum(jnp.int32(0)))
    return fold_slabs(add, (zero, zero), length, slab)[0]


def _unfolded(z: Array, axis: int, *sizes: int) -> Array:
    """z with one axis cut into several."""
    return z.reshape(*z.shape[:axis], *sizes, *z.shape[axis + 1 :])


def _lengthened(z: Array, axis: int, count: int) -> Array:
    """z with this many zeros at the end of an axis."""
    return jnp.pad(z, [(0, count * (i == axis)) for i in range(z.ndim)])


def side_by_side(x: Array, y: Array, labels: Labels, dot: Callable, run: int) -> Array:
    """`dot(x, y)`, as the sum of a few runs.

    Free axes are padded to whole vectors, which saves up to a third of the time.
    """
    sizes = labels.sizes(x, y)
    long = longest(labels.summed, sizes)
    free = [c for c in labels.out if c not in labels.batch and sizes[c] >= 40]

    def runs(z: Array, side: str) -> list[Array]:
        z = jnp.pad(z, [(0, -sizes[c] % 16 if c in free else 0) for c in side])
        return jnp.split(z, [*range(run, sizes[long], run)], side.index(long))

    total = reduce(lax.add, map(dot, runs(x, labels.x), runs(y, labels.y)))
    return lax.slice(total, [0] * total.ndim, [sizes[c] for c in labels.out])


def _without_transposing(
    labels: Labels, x: Array, y: Array, multiply: Multiply
) -> tuple[Array, str]:
    """The product without its axes of size one, and the labels of those it has.

    A CPU moves batch axes to the front by a copy, even if they are of size one or
    nothing is summed.
    """
    sizes = labels.sizes(x, y)
    kept = Labels(*("".join(c for c in side if sizes[c] != 1) for side in labels))
    squeezed = aligned(x, labels.x, kept.x), aligned(y, labels.y, kept.y)
    is_gram = kept.summed == [*kept.x[-1:]] == [*kept.y[-1:]]
    if is_gram and kept.free and kept.swapped().free:
        return _gram_of_runs(*squeezed, kept, multiply), kept.out
    if kept.summed:
        return multiply(kept, *squeezed), kept.out
    order = "".join(dict.fromkeys(kept.x + kept.y if kept.free else kept.y))
    return aligned(x, labels.x, order) * aligned(y, labels.y, order), order


def _gram_of_runs(x: Array, y: Array, labels: Labels, multiply: Multiply) -> Array:
    """x yᵀ as it is stored. XLA would transpose one side, and take twice as long."""
    left, right = (
        "".join(side.batch + side.free + side.summed)
        for side in (labels, labels.swapped())
    )
    x, y = opaque(aligned(x, labels.x, left)), opaque(aligned(y, labels.y, right))
    return opaque(multiply(Labels(left, right, labels.out), x, y))


def _tree_sum(x: Array, axis: int) -> Array:
    """`x.sum(axis, keepdims=True)`, in runs of runs.

    XLA would merge nested reductions into one sequence, but leaves windows apart.
    """
    window = [SHORT_SUM if i == axis else 1 for i in range(x.ndim)]
    while x.shape[axis] > SHORT_SUM:
        x = lax.reduce_window(x, np.zeros((), x.dtype), lax.add, window, window, "SAME")
    return x.sum(axis, keepdims=True)


def dithered(x: Array, labels: Labels, times_y: Callable[[Array], Array]) -> Array:
    """`times_y(x)` in one piece, as (x + c gᵀ) y − c (gᵀ y), for fixed noise g.

    Equal terms all round the same way, so n of them lose O(n) eps. Noise above the
    last digit of the partial sums makes their errors independent, which leaves O(√n)
    in any order of summation. gᵀ y takes only one more row of x.
    """
    free = longest(labels.free, dict(zip(labels.x, x.shape, strict=True)))
    across, along = labels.x.index(free), [labels.x.index(c) for c in labels.summed]
    shape, info = [x.shape[i] for i in along], jnp.finfo(x.dtype)

    sizes = abs(x.real) + abs(x.imag) if jnp.iscomplexobj(x) else abs(x)
    norms = sizes.sum(along, keepdims=True)
    # A sparse row has a short sum, and one that selects entries of y stays exact.
    is_long = jnp.sign(sizes).sum(along, keepdims=True) > PLAIN_SUM
    # Scaled like x's mean entry, gᵀ y is in range whenever ‖x‖ ‖y‖ is.
    scale = sizes.mean([across, *along], keepdims=True)
    scale = jnp.where(jnp.isfinite(scale), scale, 0)
    is_in_range = (norms > info.tiny / info.eps**2) & (scale > 0)
    norms = jnp.where(is_long & is_in_range, norms, 0)
    # No partial sum exceeds norms · max|y|, so this is well above its last digit.
    c = 64 * epsilon(x) * (norms / jnp.where(scale > 0, scale, 1))

    # Real noise would leave the imaginary parts' errors alike.
    real, imaginary = np.random.default_rng(0).uniform(-1, 1, (2, *shape))
    g = jnp.asarray(real + 1j * imaginary if jnp.iscomplexobj(x) else real, x.dtype)
    amplitudes = jnp.concatenate([c * scale, scale], across).astype(x.dtype)
    x = _lengthened(x, across, 1)
    x += amplitudes * aligned(g, "".join(labels.summed), labels.x)
    product, gy = jnp.split(times_y(x), [c.shape[across]], labels.out.index(free))
    return product - aligned(c, labels.x, labels.out).astype(x.dtype) * gy
