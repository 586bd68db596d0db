"""The marks of each operation's results, from those of its operands.

A rule takes the equation and its operands. It returns marks for all results alike, or
a list with those of each, and raises `NoRule` if it cannot tell.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxqlp._base.transforms.primitives import bind
from jaxqlp._models.calibration.padding.marks import (
    NEUTRAL,
    PADDING,
    UNSURE,
    Marked,
    as_ranks,
    combined,
    consensus,
    from_ranks,
    marks_of,
    pooled,
    spread,
    unmarked,
)
from jaxqlp._models.tracing.interpreter import is_basic_ragged_dot
from jaxqlp._models.tracing.rearrangements import REARRANGEMENTS
from jaxqlp._models.tracing.views import NoRule, is_view

# A running sum or a Fourier transform mixes positions, but keeps each in its place.
_IN_PLACE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    bitcast_convert_type cbrt ceil clamp clz complex conj convert_element_type copy cos
    cosh cumlogsumexp cummax cummin cumprod cumsum digamma div eq eq_to erf erf_inv erfc
    exp exp2 expm1 fft floor fma ge gt igamma igammac imag integer_pow is_finite
    layout_constraint le le_to lgamma log log1p log2 logistic lt lt_to max min mul name
    ne neg nextafter not one_minus_square or polygamma population_count pow pvary real
    reduce_precision rem reshard round rsqrt select_n sharding_constraint shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient
    sub tan tanh xor
"""
_MOVES = "broadcast_in_dim reshape rev slice split squeeze transpose unstack"
_REDUCTIONS = """
    argmax argmin reduce reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum reduce_xor
"""


def side_by_side(eqn: JaxprEqn, args: list) -> list:
    """The operands' marks on common axes, if the operation pairs their entries."""
    rule = RULES.get(eqn.primitive.name)
    if rule is _dot:
        return _on_axes_of(0, eqn, args)
    if rule is not _in_place and (
        rule is not _concatenate or _adds_positions(eqn, args)
    ):
        return []
    ndim = len(_shape(eqn))
    return [
        x if x is None or x.ndim else x.reshape([1] * ndim) for x in map(marks_of, args)
    ]


def unsure_marks(eqn: JaxprEqn, args: list) -> list:
    """For an operation with no rule.

    They take the shape of an operand's marks if they can, so sure ones overrule them.
    """
    like = next(x for x in map(marks_of, args) if x is not None).shape

    def unsure(result: Any) -> Array:
        pairs = zip(like, result.shape, strict=False)
        fits = len(like) == result.ndim and all(size in (1, n) for size, n in pairs)
        return jnp.full(like if fits else [1] * result.ndim, UNSURE)

    return [unsure(var.aval) for var in eqn.outvars]


def _shape(eqn: JaxprEqn) -> tuple[int, ...]:
    return eqn.outvars[0].aval.shape  # type: ignore[attr-defined]


def _spans(x: Any, axis: int) -> bool:
    """Whether x has marks that tell the entries along an axis apart."""
    return isinstance(x, Marked) and marks_of(x).shape[axis] == x.shape[axis]


def _spanning(x: Any, axes: Iterable[int], others: Sequence = ()) -> Array:
    """x's marks, written out along these axes and any others that some marks span."""
    axes, every = {*axes}, [m for m in map(marks_of, (x, *others)) if m is not None]
    return spread(
        marks_of(x),
        [
            size if i in axes or any(m.shape[i] != 1 for m in every) else 1
            for i, size in enumerate(np.shape(unmarked(x)))
        ],
    )


def _in_place(eqn: JaxprEqn, args: list) -> Array:
    marks, shape = combined(side_by_side(eqn, args)), _shape(eqn)
    pairs = zip(marks.shape, shape, strict=False)
    if marks.ndim != len(shape) or any(size not in (1, n) for size, n in pairs):
        raise NoRule
    return marks


def _each_its_own(eqn: JaxprEqn, args: list) -> list:
    return list(map(marks_of, args))


def _moved(eqn: JaxprEqn, args: list, **changes: Any) -> Any:
    x, *rest = args
    alone = dataclasses.replace(x, parts=x.parts[1:])
    rule = REARRANGEMENTS[eqn.primitive.name]
    found = rule(alone, *map(unmarked, rest), **eqn.params | changes)
    return found.parts[0] if is_view(found) else [x.parts[0] for x in found]


def _reduced(eqn: JaxprEqn, args: list) -> Any:
    axes: Any = eqn.params.get("axes", eqn.params.get("dimensions"))
    marks = combined(marks_of(x) for x in args if np.ndim(unmarked(x)))
    return marks if marks is None else lax.squeeze(pooled(marks, axes), axes)


def _on_axes_of(i: int, eqn: JaxprEqn, args: list) -> list:
    """Both operands' marks, laid out as operand i of a `dot_general` is."""
    summed, batch = eqn.params["dimension_numbers"]
    mine, theirs = ((*batch[j], *summed[j]) for j in (i, 1 - i))
    marks = list(map(marks_of, args))
    if (other := marks[1 - i]) is not None:
        free = [j for j in range(other.ndim) if j not in theirs]
        other = pooled(other, free).transpose(*np.take(theirs, np.argsort(mine)), *free)
        sizes = iter(other.shape)
        marks[1 - i] = other.reshape(
            [next(sizes) if j in mine else 1 for j in range(len(args[i].shape))]
        )
    return marks


def _dot(eqn: JaxprEqn, args: list, by_value: bool = True) -> Array:
    summed, batch = eqn.params["dimension_numbers"]
    free = [
        [j for j in range(len(x.shape)) if j not in (*summed[i], *batch[i])]
        for i, x in enumerate(args)
    ]
    each = [combined(_on_axes_of(i, eqn, args)) for i in (0, 1)]

    def varies(axes: Sequence) -> bool:
        return any(each[i].shape[j] != 1 for i in (0, 1) for j in axes[i])

    # A product with one-hot rows moves samples, as when tokens are sent to experts.
    may_select = by_value and varies(summed) and not varies(free)
    results = []
    for i, x in enumerate(map(unmarked, args)):
        marks = each[i]
        if may_select and not is_view(x):
            marks = jnp.where(x != 0, marks, PADDING)
        marks = pooled(marks, summed[i]).transpose(*batch[i], *free[i], *summed[i])
        start = len(batch[i])
        own, other = marks.shape[start:][: len(free[i])], [1] * len(free[1 - i])
        sizes = (*other, *own) if i else (*own, *other)
        results.append(marks.reshape([*marks.shape[:start], *sizes]))
    return jnp.minimum(*results)


def _ragged_dot(eqn: JaxprEqn, args: list) -> Any:
    if not is_basic_ragged_dot(eqn):
        raise NoRule
    return None if (marks := marks_of(args[0])) is None else pooled(marks, [1])


def _in_windows(marks: Array, axis: int, size: int, *window: Any) -> Array:
    """The marks of the `size` results of a window that slides along an axis."""
    width, stride, padding, input_dilation, dilation = window
    margins = [(*padding, input_dilation - 1), *[(0, 0, 0)] * (marks.ndim - 1)]
    marks = lax.pad(jnp.moveaxis(marks, axis, 0), NEUTRAL, margins)
    starts = np.arange(size, dtype=np.int32) * stride
    windows = consensus(marks[starts[:, None] + np.arange(width) * dilation], 1)

    # With a result for each stride of the input, as "same" and causal padding give,
    # a result has the place of that stride's first input.
    is_input = jnp.any(marks != NEUTRAL, range(1, marks.ndim))
    is_aligned = -(-is_input.sum() // stride) == size
    first = lax.argmax(is_input, 0, jnp.int32)
    aligned = jnp.take(marks, first + starts, axis=0, mode="clip")
    return jnp.moveaxis(jnp.where(is_aligned, aligned, windows), 0, axis)


def _convolved(eqn: JaxprEqn, args: list) -> Array:
    settings, (x, kernel) = eqn.params, args
    if marks_of(kernel) is not None or settings["batch_group_count"] != 1:
        raise NoRule
    inputs, taps, outputs = settings["dimension_numbers"]
    marks = pooled(marks_of(x), [inputs[1]]).transpose(inputs)
    names = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
    for i in range(2, marks.ndim):
        if _spans(x, inputs[i]):
            window = kernel.shape[taps[i]], *(settings[name][i - 2] for name in names)
            marks = _in_windows(marks, i, _shape(eqn)[outputs[i]], *window)
    return marks.transpose(np.argsort(outputs))


def _pooled_in_windows(eqn: JaxprEqn, args: list) -> Array:
    names = "window_dimensions", "window_strides", "padding"
    names += "base_dilation", "window_dilation"  # type: ignore[assignment]
    marks = marks_of(args[0])
    for i, size in enumerate(_shape(eqn)):
        if _spans(args[0], i):
            marks = _in_windows(
                marks, i, size, *(eqn.params[name][i] for name in names)
            )
    return marks


def _adds_positions(eqn: JaxprEqn, args: list) -> bool:
    """Whether a concatenation lengthens an axis of positions, or one of features."""
    return any(_spans(x, eqn.params["dimension"]) for x in args)


def _concatenate(eqn: JaxprEqn, args: list) -> Array:
    if not _adds_positions(eqn, args):
        return combined(map(marks_of, args))
    axis = eqn.params["dimension"]
    return jnp.concatenate([_spanning(x, [axis], args) for x in args], axis)


def _stack(eqn: JaxprEqn, args: list) -> Array:
    return jnp.stack([_spanning(x, [], args) for x in args], eqn.params["axis"])


def _tile(eqn: JaxprEqn, args: list) -> Array:
    pairs = zip(eqn.params["reps"], (marks := marks_of(args[0])).shape, strict=True)
    return jnp.tile(marks, [1 if size == 1 else n for n, size in pairs])


def _pad(eqn: JaxprEqn, args: list) -> Any:
    if (marks := marks_of(args[0])) is None:
        return None
    margins = enumerate(eqn.params["padding_config"])
    return lax.pad(
        marks, NEUTRAL, [x if _spans(args[0], i) else (0, 0, 0) for i, x in margins]
    )


def _dynamic_slice(eqn: JaxprEqn, args: list) -> Array:
    if marks_of(args[0]) is not None:
        return _moved(eqn, args)
    return combined(map(marks_of, args[1:])).reshape([1] * len(_shape(eqn)))


def _update_slice(eqn: JaxprEqn, args: list) -> Any:
    (x, update), starts = args[:2], list(map(unmarked, args[2:]))
    if marks_of(x) is None and marks_of(update) is None:
        return None
    partial = [i for i, size in enumerate(update.shape) if size != x.shape[i]]
    marks, new = (_spanning(z, partial, args[:2]) for z in (x, update))
    return lax.dynamic_update_slice(marks, new, starts, allow_negative_indices=False)


def _gather(eqn: JaxprEqn, args: list) -> Any:
    (x, indices), numbers = args, eqn.params["dimension_numbers"]
    taken = chosen = None
    if marks_of(x) is not None:
        taken = _moved(eqn, args, mode=lax.GatherScatterMode.CLIP)
        if any(marks_of(x).shape[i] != 1 for i in numbers.start_index_map):
            return taken  # the entries bring their own marks
    if (marks := marks_of(indices)) is not None:
        chosen = lax.expand_dims(pooled(marks, [-1])[..., 0], numbers.offset_dims)
    return combined([taken, chosen])


def _scatter(eqn: JaxprEqn, args: list) -> Any:
    x, indices, updates = args
    if marks_of(updates) is None:
        return marks_of(x)
    new = lax.scatter_max(
        as_ranks(spread(None, x.shape)),
        unmarked(indices),
        as_ranks(spread(marks_of(updates), updates.shape)),
        eqn.params["dimension_numbers"],
        mode=eqn.params["mode"],
    )
    new, old = from_ranks(new), spread(marks_of(x), x.shape)
    if eqn.primitive.name == "scatter":
        return jnp.where(new == NEUTRAL, old, new)
    return combined([old, new])


def _sort(eqn: JaxprEqn, args: list) -> Array:
    marks, axis = combined(map(marks_of, args)), eqn.params["dimension"]
    if marks.shape[axis] == 1:
        return marks
    keys = [lax.stop_gradient(unmarked(x)) for x in args[: eqn.params["num_keys"]]]
    return lax.sort([*keys, spread(marks, _shape(eqn))], axis, True, len(keys))[-1]


def _top_k(eqn: JaxprEqn, args: list) -> Array:
    [x], axis = args, eqn.params.get("axis", eqn.params.get("reduction_dimension", -1))
    if marks_of(x).shape[axis] == 1:
        return marks_of(x)
    _, chosen = bind(eqn, [lax.stop_gradient(unmarked(x))])
    return jnp.take_along_axis(spread(marks_of(x), x.shape), chosen, axis, mode="clip")


def _sent(eqn: JaxprEqn, args: list) -> list:
    """Marks travel between devices with their entries."""
    names = "all_gather_dimension", "split_axis", "concat_axis"
    axes = [eqn.params[name] for name in names if name in eqn.params]
    return bind(eqn, [_spanning(x, axes) for x in args])


def _summed_over_devices(eqn: JaxprEqn, args: list) -> list:
    def pool(marks: Array) -> Array:
        groups = eqn.params.get("axis_index_groups")
        ranks = lax.pmax(as_ranks(marks), eqn.params["axes"], axis_index_groups=groups)
        return from_ranks(ranks)

    return [x if x is None else pool(x) for x in map(marks_of, args)]


def _summed_and_split(eqn: JaxprEqn, args: list) -> Array:
    settings, [x] = eqn.params, args
    axis, devices = settings["scatter_dimension"], settings["axis_name"]
    if settings["axis_index_groups"] or not settings["tiled"]:
        raise NoRule
    marks = from_ranks(lax.pmax(as_ranks(marks_of(x)), devices))
    size = _shape(eqn)[axis]
    if marks.shape[axis] == 1:
        return marks
    return lax.dynamic_slice_in_dim(marks, lax.axis_index(devices) * size, size, axis)


RULES: dict[str, Callable] = {
    name: rule
    for names, rule in {
        _IN_PLACE: _in_place,
        _MOVES: _moved,
        _REDUCTIONS: _reduced,
        "all_gather all_gather_invariant all_to_all ppermute": _sent,
        "approx_top_k top_k": _top_k,
        "concatenate": _concatenate,
        "conv_general_dilated": _convolved,
        "device_put optimization_barrier": _each_its_own,
        "dot_general": _dot,
        "dynamic_slice": _dynamic_slice,
        "dynamic_update_slice": _update_slice,
        "gather": _gather,
        "pad": _pad,
        "pmax pmin psum psum_invariant": _summed_over_devices,
        "ragged_dot_general": _ragged_dot,
        "reduce_scatter": _summed_and_split,
        "reduce_window_max reduce_window_min reduce_window_sum": _pooled_in_windows,
        "scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub": _scatter,
        "sort": _sort,
        "stack": _stack,
        "tile": _tile,
    }.items()
    for name in names.split()
}
