"""Rounding a model's weights to a few bits."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.calls.checks import check_ceiling, check_count
from jaxqlp._base.calls.host_memory import reads_before_returning
from jaxqlp._base.transforms.meshes import spec_of
from jaxqlp._base.xla.scaling import inverse_power
from jaxqlp._models.calibration import notices
from jaxqlp._models.calibration.plan import Use
from jaxqlp._models.calibration.survey import survey_of
from jaxqlp._models.calibration.traced.program import Model
from jaxqlp._models.frameworks.containers import weights_of, with_leaves, with_weights
from jaxqlp._models.parameters.placement import placed, replicated
from jaxqlp._models.parameters.selection import Where, check_finite
from jaxqlp._models.weights.kinds import placed_like
from jaxqlp._models.weights.quantized import Quantized
from jaxqlp._operands.reading.host_arrays import common_dtype


@reads_before_returning
def quantize(
    apply: Callable[[Any, Any], Any],
    params: Any,
    batch: Any,
    *,
    bits: int = 4,
    group: int | None = 64,
    where: Where = None,
) -> Any:
    """Return the tree with each (..., m, n) weight of the model rounded to a few bits.

    The result runs through `factored`, and serves as the `base` of `calibrate` and
    `compress`.

    Args:
        apply: `apply(params, batch)`. It is only traced, to learn which axes each
            weight sums over. A weight that `calibrate` cannot follow passes through.
        params: any pytree, or an NNX module.
        batch: one batch, whose values do not matter.
        bits: from 2 to 8.
        group: how many entries of a sum share a scale, at most. None gives one scale
            for each output. A table is grouped within each row. Scales are bfloat16,
            or float64 for a float64 weight.
        where: selects weights by path, as in `compress`. By default, all.

    Example:
        >>> apply = lambda p, x: x @ p["kernel"]
        >>> params = {"kernel": jaxqlp.gallery.heat(100)}
        >>> base = jaxqlp.quantize(apply, params, jnp.ones(100), bits=3, group=32)
        >>> base["kernel"].values.shape, base["kernel"].scale.shape
        ((100, 100), (4, 100))
    """
    if not 2 <= (bits := check_count("bits", bits, 0)) <= 8:
        raise ValueError(f"bits must be from 2 to 8, not {bits}.")
    group = None if group is None else check_ceiling("group", group, 1)
    if not callable(apply):
        raise TypeError(f"apply must be a function, not a {type(apply).__name__}.")
    weights = weights_of(params)
    model = Model.of(lambda p, x: apply(with_weights(params, p), x), weights, where)
    names, found = survey_of(model, batch)
    if not found.uses:
        raise ValueError(notices.no_products(model, found.left_dense))
    rounded = {}
    for name, uses in found.uses.items():
        W = check_finite(f"The weight at {name!r}", model.arrays[name])
        if jnp.iscomplexobj(W):
            raise TypeError(
                f"The weight at {name!r} is complex; deselect it with where."
            )
        sizes = _group_shape(W.shape, uses, group)
        rounded[name] = placed_like(_rounded(W, bits, sizes), W)
    new = {path: rounded[name] for path, name in names.items() if name in rounded}
    return with_weights(params, with_leaves(weights, new))


def _group_shape(shape: tuple, uses: list[Use], group: int | None) -> tuple[int, ...]:
    """A group's size along each axis. It fills the summed axes from the last one."""
    use = next((use for use in uses if use.operation != "lookup"), uses[0])
    sizes, room = [1] * len(shape), group
    for axis in reversed(use.outputs if use.operation == "lookup" else use.inputs):
        sizes[axis] = shape[axis] if room is None else min(shape[axis], room)
        room = room and max(room // shape[axis], 1)
    return tuple(sizes)


@partial(jax.jit, static_argnums=(1, 2))
def _rounded(W: Array, bits: int, sizes: tuple[int, ...]) -> Quantized:
    def rounded(W: Array) -> Quantized:
        # Zeros fill the last groups, and change no scale.
        margins = [(0, -n % size) for n, size in zip(W.shape, sizes, strict=True)]
        whole = jnp.pad(W.astype(common_dtype(W.dtype)), margins)
        counts = [n // size for n, size in zip(whole.shape, sizes, strict=True)]
        groups = whole.reshape(*itertools.chain(*zip(counts, sizes, strict=True)))
        values, scale = _rounded_groups(groups, bits, float(jnp.finfo(W.dtype).max))
        values = values.reshape(whole.shape)[tuple(map(slice, W.shape))]
        # Without its leading ones, the group also fits a layer that a scan takes.
        group = tuple(itertools.dropwhile(lambda size: size == 1, sizes))
        return Quantized(
            values, scale.reshape(counts), None, None, group, bits, W.dtype.name
        )

    shapes = jax.eval_shape(partial(replicated, rounded), W)
    return placed(rounded, shapes._specs(spec_of(W)), W)


def _rounded_groups(groups: Array, bits: int, limit: float) -> tuple[Array, Array]:
    """Integers and scales, whose products stay within ±limit. Odd axes span a group.

    The step is a group's largest magnitude over 2^(bits − 1) − ½, as in Qwix.
    """
    half, info = 2 ** (bits - 1), jnp.finfo(groups.dtype)
    largest = abs(groups).max(range(1, groups.ndim, 2), keepdims=True)
    step = jnp.maximum(largest / (half - 0.5), info.tiny)  # XLA flushes anything less
    scale = lax.reduce_precision(step, info.nexp, jnp.finfo(jnp.bfloat16).nmant)
    # XLA divides by multiplying with the reciprocal, which underflows for a huge step.
    unit = inverse_power(step)
    values = jnp.round((groups * unit) / (step * unit))
    # Only a tie rounds to −half, so the next integer is as near, and cannot overflow.
    lowest = (scale > limit / half).astype(values.dtype) - half
    values = values.clip(lowest, half - 1).astype(jnp.int4 if bits <= 4 else jnp.int8)
    return values, scale.astype(jnp.bfloat16) if info.bits == 32 else scale
