"""Products whose long sums are accurate, in values and in gradients.

Some of XLA's kernels add a product's terms in one sequence, which at a million terms
loses up to 80,000 eps. Which kernel runs depends on shape, layout, dtype and processor.
And a product with a long free axis has a long sum in its transpose, out of the caller's
reach. So the product is a primitive: its transpose is itself, and its lowering splits
a long sum into short runs, or dithers it so that its rounding errors cancel.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial, reduce
from string import ascii_letters
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.export import is_symbolic_dim
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqlp._base.backend import opaque
from jaxqlp._base.dispatch import varying_alike
from jaxqlp._base.labels import Labels, aligned
from jaxqlp._base.numerics import epsilon
from jaxqlp._base.slabs import (
    PLAIN_SUM,
    SHORT_SUM,
    SumSplit,
    fold_slabs,
    is_dithered,
    is_one_cpu,
    is_side_by_side,
    split_of_sum,
    split_of_symbolic_sum,
)


def matmul(*factors: Array) -> Array:
    """Multiply left to right at full precision, which `@` does not on accelerators.

    Factors are vectors, matrices or stacks with equal leading axes.
    """

    def product(x: Array, y: Array) -> Array:
        stack = ascii_letters[3 : 1 + max(x.ndim, y.ndim)]
        left, right = (
            "b" if z.ndim == 1 else stack[: z.ndim - 2] + sides
            for z, sides in ((x, "ab"), (y, "bc"))
        )
        out = stack + "a" * (x.ndim > 1) + "c" * (y.ndim > 1)
        return contract(f"{left},{right}->{out}", x, y)

    return reduce(product, factors)


def gram(X: Array, Y: Array | None = None) -> Array:
    """X Yᴴ, the inner products of their rows. Y is X by default."""
    return contract("ab,cb->ac", X, (X if Y is None else Y).conj())


def column_means(X: Array) -> Array:
    """The mean of the rows, 1×n."""
    return matmul(jnp.full_like(X, 1 / len(X), shape=(1, len(X))), X)


def contract(
    spec: str, x: Array, y: Array, precision: lax.Precision = lax.Precision.HIGHEST
) -> Array:
    """`einsum` for two arrays, with each label in two places or three.

    Operands that need promoting, broadcasting or explicit shardings get JAX's own.
    """
    labels = Labels(*spec.replace("->", ",").split(","))
    is_typed = any(jax.typeof(z).sharding.mesh.explicit_axes for z in (x, y))
    is_broadcast = any(
        x.shape[labels.x.index(c)] != y.shape[labels.y.index(c)] for c in labels.batch
    )
    if is_typed or is_broadcast or x.dtype != y.dtype:
        return jnp.einsum(spec, x, y, precision=precision)
    sizes = x.shape + y.shape
    if 0 in sizes or max(map(_planned, sizes)) <= SHORT_SUM:
        return _dot(labels, x, y, precision)
    product = _contract_p.bind(
        *varying_alike(x, y), labels=labels.natural(), precision=precision
    )
    return labels.arrange(product)


def _planned(size: Any) -> int:
    """The size to plan for: a large one, if `jax.export` leaves it open."""
    return 2 * PLAIN_SUM if is_symbolic_dim(size) else size


def _dot(labels: Labels, x: Array, y: Array, precision: lax.Precision) -> Array:
    return labels.arrange(lax.dot_general(x, y, labels.numbers(), precision))


def _longest(labels: list[str], sizes: dict[str, Any]) -> str:
    """The label of the longest axis. A symbolic one may be as short as two."""
    return max(labels, key=lambda c: 2 if is_symbolic_dim(sizes[c]) else sizes[c])


def _in_runs(
    x: Array,
    y: Array,
    labels: Labels,
    precision: lax.Precision,
    split: SumSplit,
    on_cpu: bool,
) -> Array:
    """The product, as a compensated sum over slabs of a tree sum over their runs.

    Only a slab is ever copied. Each takes the same part of every device's shard, so
    nothing moves between devices but the result.
    """
    long = _longest(labels.summed, labels.sizes(x, y))
    axes = labels.x.index(long), labels.y.index(long)
    length = x.shape[axes[0]] // split.shards
    count = -(-length // split.slab)
    if is_symbolic_dim(length):  # it may be shorter than a slab
        slab, length = split.slab, length + split.slab
        x, y = (_lengthened(z, i, slab) for z, i in zip((x, y), axes, strict=True))
    else:
        slab = split.run * -(-length // (count * split.run))
    shard, run = itertools.islice(labels.unused(), 2)
    left, right = (side.replace(long, shard + run + long) for side in labels[:2])
    inner = Labels(left, right, shard + run + labels.out).natural()

    def unfold(z: Array, axis: int, *sizes: int) -> Array:
        return z.reshape(*z.shape[:axis], *sizes, *z.shape[axis + 1 :])

    def partial_sum(first: Array | None, seen: Array | int = 0) -> Array:
        pieces = []
        for z, axis in zip((x, y), axes, strict=True):
            z = unfold(z, axis, split.shards, length)
            if first is None:
                z = _lengthened(z, axis + 1, slab - length)
            else:
                z = lax.dynamic_slice_in_dim(z, first, slab, axis + 1)
                place = lax.broadcasted_iota(jnp.int32, z.shape, axis + 1)
                z = jnp.where(place < seen, 0, z)
            pieces.append(unfold(z, axis + 1, slab // split.run, split.run))
        if not on_cpu:  # an accelerator's reductions are trees already
            runs = _dot(inner, pieces[0], pieces[1], precision)
            return runs.sum([inner.out.index(c) for c in (shard, run)])
        runs, order = _without_transposing(inner, pieces[0], pieces[1], precision)
        for axis in (order.index(c) for c in (run, shard) if c in order):
            runs = _tree_sum(runs, axis)
        return aligned(runs, order, labels.out)

    def add(sums: tuple[Array, Array], *slab: Array) -> tuple[Array, Array]:
        total, lost = sums
        if _planned(count) <= 32:  # too few to be worth more passes over the result
            return total + partial_sum(*slab), lost
        term = partial_sum(*slab) + lost
        return total + term, term - ((total + term) - total)

    if count == 1:
        return partial_sum(None)
    zero = jnp.zeros_like(partial_sum(jnp.int32(0)))
    return fold_slabs(add, (zero, zero), length, slab)[0]


def _lengthened(z: Array, axis: int, count: int) -> Array:
    """z with this many zeros at the end of an axis."""
    return jnp.pad(z, [(0, count * (i == axis)) for i in range(z.ndim)])


def _side_by_side(x: Array, y: Array, labels: Labels, dot: Callable, run: int) -> Array:
    """`dot(x, y)`, as the sum of a few runs.

    Free axes are padded to whole vectors, which saves up to a third of the time.
    """
    sizes = labels.sizes(x, y)
    long = _longest(labels.summed, sizes)
    free = [c for c in labels.out if c not in labels.batch and sizes[c] >= 40]

    def runs(z: Array, side: str) -> list[Array]:
        z = jnp.pad(z, [(0, -sizes[c] % 16 if c in free else 0) for c in side])
        return jnp.split(z, [*range(run, sizes[long], run)], side.index(long))

    total = reduce(lax.add, map(dot, runs(x, labels.x), runs(y, labels.y)))
    return lax.slice(total, [0] * total.ndim, [sizes[c] for c in labels.out])


def _without_transposing(
    labels: Labels, x: Array, y: Array, precision: lax.Precision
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
        return _gram_of_runs(*squeezed, kept, precision), kept.out
    if kept.summed:
        return _dot(kept, *squeezed, precision), kept.out
    order = "".join(dict.fromkeys(kept.x + kept.y if kept.free else kept.y))
    return aligned(x, labels.x, order) * aligned(y, labels.y, order), order


def _gram_of_runs(
    x: Array, y: Array, labels: Labels, precision: lax.Precision
) -> Array:
    """x yᵀ as it is stored. XLA would transpose one side, and take twice as long."""
    left, right = (
        "".join(side.batch + side.free + side.summed)
        for side in (labels, labels.swapped())
    )
    x, y = opaque(aligned(x, labels.x, left)), opaque(aligned(y, labels.y, right))
    return opaque(_dot(Labels(left, right, labels.out), x, y, precision))


def _tree_sum(x: Array, axis: int) -> Array:
    """`x.sum(axis, keepdims=True)`, in runs of runs.

    XLA would merge nested reductions into one sequence, but leaves windows apart.
    """
    window = [SHORT_SUM if i == axis else 1 for i in range(x.ndim)]
    while x.shape[axis] > SHORT_SUM:
        x = lax.reduce_window(x, np.zeros((), x.dtype), lax.add, window, window, "SAME")
    return x.sum(axis, keepdims=True)


def _dithered(x: Array, labels: Labels, times_y: Callable[[Array], Array]) -> Array:
    """`times_y(x)` in one piece, as (x + c gᵀ) y − c (gᵀ y), for fixed noise g.

    Equal terms all round the same way, so n of them lose O(n) eps. Noise above the
    last digit of the partial sums makes their errors independent, which leaves O(√n)
    in any order of summation. gᵀ y takes only one more row of x.
    """
    free = _longest(labels.free, dict(zip(labels.x, x.shape, strict=True)))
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


def _lower(
    context: Any, x: Any, y: Any, labels: Labels, precision: Any, on_cpu: bool = False
) -> Any:
    avals, module = context.avals_in, context.module_context
    sizes = labels.sizes(*avals)
    rows, columns = (
        math.prod(_planned(sizes[c]) for c in side.free)
        for side in (labels, labels.swapped())
    )
    count = math.prod(sizes[c] for c in labels.summed)
    terms = sizes[_longest(labels.summed, sizes)] if labels.summed else 1
    # Narrower types are added in float32, and splitting would only round them more.
    on_cpu &= avals[0].dtype.name in ("float32", "float64", "complex64", "complex128")
    dot = partial(_dot, labels, precision=precision)

    def product(x: Array, y: Array) -> Array:
        if on_cpu and not is_symbolic_dim(count) and is_dithered(count, rows, columns):
            if rows < columns:
                return _dithered(x, labels, lambda x: dot(x, y))
            return _dithered(y, labels.swapped(), lambda y: dot(x, y))
        if is_symbolic_dim(terms):
            split, is_few = split_of_symbolic_sum(module, on_cpu), False
        else:
            adds_rows = (labels.x if rows > columns else labels.y)[-1:] in labels.out
            split = split_of_sum(terms, rows, columns, module, on_cpu, adds_rows)
            is_few = is_one_cpu(module) and is_side_by_side(terms, rows, columns)
        if split is None:
            return dot(x, y)
        if on_cpu and is_few:
            return _side_by_side(x, y, labels, dot, split.run)
        return _in_runs(x, y, labels, precision, split, on_cpu)

    return mlir.lower_fun(product, multiple_results=False)(context, x, y)


def _abstract(x: Any, y: Any, *, labels: Labels, precision: lax.Precision) -> Any:
    options = {"preferred_element_type": None, "out_sharding": None}
    return lax.dot_general_p.abstract_eval(
        x, y, dimension_numbers=labels.numbers(), precision=(precision,) * 2, **options
    )[0]


def _transpose(
    cotangent: Any, x: Any, y: Any, *, labels: Labels, precision: lax.Precision
) -> tuple:
    if isinstance(cotangent, ad.Zero):
        return None, None
    if ad.is_undefined_primal(x):
        spec = f"{labels.out},{labels.y}->{labels.x}"
        return contract(spec, cotangent, y, precision), None
    spec = f"{labels.x},{labels.out}->{labels.y}"
    return None, contract(spec, x, cotangent, precision)


def _batch(
    arrays: tuple, axes: tuple, *, labels: Labels, precision: lax.Precision
) -> tuple[Array, int]:
    new = next(labels.unused())
    x, y = (
        side if axis is None else side[:axis] + new + side[axis:]
        for side, axis in zip(labels[:2], axes, strict=True)
    )
    out = Labels(x, y, new + labels.out).natural().out
    order = list(labels.out)
    order.insert(out.index(new), new)
    spec = f"{x},{y}->{''.join(order)}"
    return contract(spec, arrays[0], arrays[1], precision), out.index(new)


@partial(jax.jit, static_argnames=("labels", "precision"))
def _eagerly(x: Array, y: Array, **parameters: Any) -> Array:
    return _contract_p.bind(x, y, **parameters)


def _evaluate(x: Array, y: Array, **parameters: Any) -> Array:
    with jax.disable_jit(False):
        return _eagerly(x, y, **parameters)


_contract_p = Primitive("accurate_product")
_contract_p.def_impl(_evaluate)
_contract_p.def_abstract_eval(_abstract)
mlir.register_lowering(_contract_p, _lower)
mlir.register_lowering(_contract_p, partial(_lower, on_cpu=True), platform="cpu")
ad.defjvp(
    _contract_p,
    lambda dx, _, y, **parameters: _contract_p.bind(dx, y, **parameters),
    lambda dy, x, _, **parameters: _contract_p.bind(x, dy, **parameters),
)
ad.primitive_transposes[_contract_p] = _transpose
batching.primitive_batchers[_contract_p] = _batch
