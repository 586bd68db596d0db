"""Rounding a model's weights to a few bits, with Qwix."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqlp._base.checks import check_count
from jaxqlp._base.dispatch import spec_of
from jaxqlp._base.host_memory import reads_before_returning
from jaxqlp._models.calibration import notices
from jaxqlp._models.calibration.plan import Use
from jaxqlp._models.calibration.program import Model
from jaxqlp._models.calibration.survey import survey_of
from jaxqlp._models.frameworks.bases import from_qwix
from jaxqlp._models.frameworks.containers import weights_of, with_leaves, with_weights
from jaxqlp._models.parameters.placement import placed, replicated
from jaxqlp._models.parameters.selection import Where, check_finite
from jaxqlp._models.weights.kinds import placed_like
from jaxqlp._models.weights.quantized import Quantized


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
    `compress`. It needs the `qwix` extra.

    Args:
        apply: `apply(params, batch)`. It is only traced, to learn which axes each
            weight sums over. A weight that `calibrate` cannot follow passes through.
        params: any pytree, or an NNX module.
        batch: one batch, whose values do not matter.
        bits: 2, 3, 4 or 8.
        group: how many entries of a sum share a bfloat16 scale, at most. None gives
            one scale for each output. A table is grouped within each row.
        where: selects weights by path, as in `compress`. By default, all.

    Example:
        >>> apply = lambda p, x: x @ p["kernel"]
        >>> params = {"kernel": jaxqlp.gallery.heat(100)}
        >>> base = jaxqlp.quantize(apply, params, jnp.ones(100), bits=3, group=32)
        >>> base["kernel"].values.shape, base["kernel"].scale.shape
        ((100, 100), (4, 100))
    """
    if (bits := check_count("bits", bits, 0)) not in (2, 3, 4, 8):
        raise ValueError(f"bits must be 2, 3, 4 or 8, not {bits}.")
    group = None if group is None else check_count("group", group, 1)
    if not callable(apply):
        raise TypeError(f"apply must be a function, not a {type(apply).__name__}.")
    weights = weights_of(params)
    model = Model.of(lambda p, x: apply(with_weights(params, p), x), weights, where)
    names, found = survey_of(model, batch)
    if not found.uses:
        raise ValueError(notices.no_products(list(model.owners), found.left_dense))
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
    try:
        import qwix
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("quantize needs Qwix: pip install qwix") from error

    def rounded(W: Array) -> Quantized:
        # Qwix takes whole groups only, and zeros change no group's scale.
        margins = [(0, -n % size) for n, size in zip(W.shape, sizes, strict=True)]
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            array = qwix.quantize(
                jnp.pad(W.astype("float32"), margins),
                {4: jnp.int4, 8: jnp.int8}.get(bits, f"int{bits}"),
                channelwise_axes=[i for i, size in enumerate(sizes) if size == 1],
                tiled_axes={i: size for i, size in enumerate(sizes) if size > 1},
                scale_dtype=jnp.bfloat16,
            )
        values = array.qvalue[tuple(map(slice, W.shape))]
        return dataclasses.replace(from_qwix(array, W.dtype), values=values)

    shapes = jax.eval_shape(partial(replicated, rounded), W)
    return placed(rounded, shapes._specs(spec_of(W)), W)
