"""Products whose long sums are accurate, in values and in gradients.

Some of XLA's kernels add a product's terms in one sequence, which at a million terms
loses up to 80,000 eps. Which kernel runs depends on shape, layout, dtype and processor.
And a product with a long free axis has a long sum in its transpose, out of the caller's
reach. So the product is a primitive: its transpose is itself, and its lowering splits
a long sum into short runs, or dithers it so that its rounding errors cancel.
"""

import math
from functools import partial, reduce
from string import ascii_letters
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.export import is_symbolic_dim
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxqlp._base import hopper
from jaxqlp._base.matmul import untuned
from jaxqlp._base.matmul.sum_plans import (
    SumSplit,
    in_slabs,
    is_dithered,
    is_one_kernel,
    is_side_by_side,
    slabs_to_widen,
    split_of_symbolic_sum,
    split_on_accelerator,
    split_on_cpu,
)
from jaxqlp._base.matmul.summation import (
    as_one_reduction,
    dithered,
    in_one_piece,
    in_runs,
    longest,
    planned,
    side_by_side,
)
from jaxqlp._base.transforms.meshes import varying_alike
from jaxqlp._base.transforms.primitives import define_batching, evaluate_by_lowering
from jaxqlp._base.xla.labels import Labels
from jaxqlp._base.xla.platforms import for_platform, is_one_cpu
from jaxqlp._base.xla.thresholds import SHORT_SUM
from jaxqlp._base.xla.trials import is_tried
from jaxqlp._base.xla.widening import is_narrow, product_dtype, widened

# A CPU is as accurate at any precision. But from jax 0.12.2, asking for the highest
# makes its product with a vector six times slower.
CPU_PRECISION = lax.Precision.DEFAULT


def matmul(*factors: Array, **options: Any) -> Array:
    """Multiply left to right at full precision, which `@` does not on accelerators.

    Factors are vectors, matrices or stacks with equal leading axes. The options are
    those of `contract`.
    """

    def product(x: Array, y: Array) -> Array:
        stack = ascii_letters[3 : 1 + max(x.ndim, y.ndim)]
        left, right = (
            "b" if z.ndim == 1 else stack[: z.ndim - 2] + sides
            for z, sides in ((x, "ab"), (y, "bc"))
        )
        out = stack + "a" * (x.ndim > 1) + "c" * (y.ndim > 1)
        return contract(f"{left},{right}->{out}", x, y, **options)

    return reduce(product, factors)


def gram(X: Array, Y: Array | None = None) -> Array:
    """X Yᴴ, the inner products of their rows. Y is X by default."""
    return contract("ab,cb->ac", X, (X if Y is None else Y).conj())


def contract(
    spec: str,
    x: Array,
    y: Array,
    precision: lax.Precision = lax.Precision.HIGHEST,
    *,
    forgiving: bool = False,
    fused: bool = False,
) -> Array:
    """`einsum` for two arrays, with each label in two places or three.

    Beside float32, an operand of 8 or 16 bits is widened a slab at a time. Others that
    need promoting, and broadcasts or explicit shardings, get JAX's own product.

    A `forgiving` sum has random terms or need not be accurate, and stays whole where
    that is faster. A `fused` product is one kernel on an accelerator even if it is
    small, which takes longer to lower and gains nothing on a CPU.
    """
    labels = Labels.of(spec)
    if forgiving:
        whole = partial(in_one_piece, labels, precision=precision)
        split = partial(contract, spec, precision=precision)
        return for_platform(
            *varying_alike(x, y),
            cpu=partial(whole, precision=CPU_PRECISION),
            default=whole if _has_vector(labels, x, y) else split,
        )
    is_typed = any(jax.typeof(z).sharding.mesh.explicit_axes for z in (x, y))
    is_broadcast = any(
        x.shape[labels.x.index(c)] != y.shape[labels.y.index(c)] for c in labels.batch
    )
    is_promoted = x.dtype != y.dtype and not (is_narrow(x, y) or is_narrow(y, x))
    if is_typed or is_broadcast or is_promoted:
        return jnp.einsum(spec, *widened(x, y), precision=precision)
    sizes = x.shape + y.shape
    is_short = max(map(planned, sizes)) <= SHORT_SUM
    is_short &= not (fused or is_tried("untuned"))
    # Only the lowering knows the platform, and so what suits a vector or avoids tuning.
    if 0 in sizes or (is_short and not _has_vector(labels, x, y)):
        return in_one_piece(labels, x, y, precision)
    product = _contract_p.bind(
        *varying_alike(x, y), labels=labels.natural(), precision=precision
    )
    return labels.arrange(product)


def _has_vector(labels: Labels, x: Array, y: Array) -> bool:
    sizes = labels.sizes(x, y)
    return any(
        all(sizes[c] == 1 for c in side.free) for side in (labels, labels.swapped())
    )


def _lower_for_accelerator(context: Any, x: Any, y: Any, **parameters: Any) -> Any:
    if hopper.runs("hopper-product", context):
        from jaxqlp._base.hopper import product as kernel

        if kernel.suits(parameters["labels"], *context.avals_in):
            by_kernel = partial(kernel.product, **parameters)
            return mlir.lower_fun(by_kernel, multiple_results=False)(context, x, y)
    return _lower(context, x, y, **parameters)


def _lower(
    context: Any, x: Any, y: Any, labels: Labels, precision: Any, on_cpu: bool = False
) -> Any:
    avals, module = context.avals_in, context.module_context
    precision = CPU_PRECISION if on_cpu else precision
    sizes, dtype = labels.sizes(*avals), product_dtype(*avals)
    rows, columns = (
        math.prod(planned(sizes[c]) for c in side.free)
        for side in (labels, labels.swapped())
    )
    count = math.prod(sizes[c] for c in labels.summed)
    terms = sizes[longest(labels.summed, sizes)] if labels.summed else 1
    # Narrower types are added in float32, and splitting would only round them more.
    is_float = dtype.name in ("float32", "float64", "complex64", "complex128")
    is_fused = is_float and not on_cpu and is_one_kernel(map(planned, sizes.values()))
    on_cpu &= is_float
    narrow = sum(math.prod(map(planned, z.shape)) for z in avals if z.dtype != dtype)
    is_untuned = dtype.name in ("float32", "float64") and untuned.applies(module)
    form = untuned.form(labels, *avals) if is_untuned else in_one_piece
    multiply = partial(form, precision=precision)
    dot = partial(multiply, labels)

    def plan() -> SumSplit | None:
        if is_symbolic_dim(terms):
            return split_of_symbolic_sum(module, on_cpu)
        if on_cpu:
            adds_rows = (labels.x if rows > columns else labels.y)[-1:] in labels.out
            return split_on_cpu(terms, rows, columns, module, adds_rows)
        members = math.prod(planned(sizes[c]) for c in labels.batch)
        is_exact = is_float and precision == lax.Precision.HIGHEST
        return split_on_accelerator(terms, rows, columns, module, members, is_exact)

    def product(x: Array, y: Array) -> Array:
        split = plan()
        is_open, thin = is_symbolic_dim(terms), min(rows, columns)
        if not is_open and (slabs := slabs_to_widen(narrow, terms, thin)) > 1:
            split = in_slabs(split, slabs, terms, module)
            return in_runs(x, y, labels, multiply, split, on_cpu)
        x, y = widened(x, y)
        if is_fused:
            return as_one_reduction(labels, x, y)
        copies = on_cpu or (split is not None and split.shards * split.slab < terms)
        if copies and not is_symbolic_dim(count) and is_dithered(count, rows, columns):
            if rows < columns:
                return dithered(x, labels, lambda x: dot(x, y))
            return dithered(y, labels.swapped(), lambda y: dot(x, y))
        if split is None:
            return dot(x, y)
        is_fixed = on_cpu and is_one_cpu(module) and not is_open
        if is_fixed and is_side_by_side(terms, rows, columns):
            return side_by_side(x, y, labels, dot, split.run)
        return in_runs(x, y, labels, multiply, split, on_cpu)

    return mlir.lower_fun(product, multiple_results=False)(context, x, y)


def _abstract(x: Any, y: Any, *, labels: Labels, precision: lax.Precision) -> Any:
    options = {"preferred_element_type": None, "out_sharding": None}
    x, y = (z.update(dtype=product_dtype(x, y)) for z in (x, y))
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
        return contract(spec, cotangent, y, precision).astype(x.aval.dtype), None
    spec = f"{labels.x},{labels.out}->{labels.y}"
    return None, contract(spec, x, cotangent, precision).astype(y.aval.dtype)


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


_contract_p = Primitive("accurate_product")
evaluate_by_lowering(_contract_p, "labels", "precision")
_contract_p.def_abstract_eval(_abstract)
mlir.register_lowering(_contract_p, _lower_for_accelerator)
mlir.register_lowering(_contract_p, partial(_lower, on_cpu=True), platform="cpu")
ad.defjvp(
    _contract_p,
    lambda dx, _, y, **parameters: _contract_p.bind(dx, y, **parameters),
    lambda dy, x, _, **parameters: _contract_p.bind(x, dy, **parameters),
)
ad.primitive_transposes[_contract_p] = _transpose
define_batching(_contract_p, _batch)
