"""Watching a model run, to learn how it uses each weight."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqlp._models.calibration import notices
from jaxqlp._models.calibration.batches import Batch
from jaxqlp._models.calibration.calibrator import Calibrator, Sums, accumulated
from jaxqlp._models.calibration.program import Model
from jaxqlp._models.calibration.weight_use import WeightUse, sampled_entries
from jaxqlp._models.parameters.placement import is_traced
from jaxqlp._models.parameters.progress import Progress
from jaxqlp._models.parameters.selection import Where


def calibrate(
    apply: Callable[[Any, Any], Any],
    params: Any,
    batches: Iterable,
    *,
    loss: Callable[[Any, Any], Array] | None = None,
    where: Where = None,
    mask: Callable[[Any], Any] | None = None,
    gradients: bool = True,
    progress: bool | None = None,
) -> dict[str, WeightUse]:
    """Run a model on sample batches, and record what `compress` needs to know.

    It finds the weights that the model multiplies by, convolves with or looks rows
    up in. For each m×n matrix it keeps one or two Gram matrices of its narrower
    side, however many batches there are. Where it cannot be sure of them, a warning
    names the weight and the cause.

    Args:
        apply: `apply(params, batch)`, any function that `jax.jit` accepts.
        params: any pytree. One array at several paths is one weight.
        batches: an iterable, which is read once. Each new shape compiles, and so
            does each new value of a leaf that is not an array.
        loss: `loss(output, batch)`, a scalar. `compress` weighs each error by its
            effect on this loss, or by default on the model's output.
        where: selects weights by path, as in `compress`. By default, all.
        mask: `mask(batch)`, false at padding. Either one array with a shape such as
            (batch, tokens), or a tree like the batch with one for each padded input.
        gradients: false saves the backward pass. Errors are then weighed by the
            layer's inputs alone, and different layers cannot be compared.
        progress: whether to report to stderr. By default, after a few seconds.

    Returns:
        A dict from each weight's path to a `WeightUse`.

    Example:
        >>> params = {"kernel": jaxqlp.gallery.heat(100), "bias": jnp.zeros(100)}
        >>> apply = lambda p, x: jnp.tanh(x @ p["kernel"] + p["bias"])
        >>> list(jaxqlp.calibrate(apply, params, [jnp.ones((5, 100))]))
        ['kernel']
    """
    _check_arguments(apply, batches, loss, mask, gradients)
    model = Model.of(apply, params, where)
    calibrator = Calibrator(model, loss, mask, is_backward=bool(gradients))
    measure = jax.jit(calibrator.measure, static_argnums=0)
    sums = None
    total = len(batches) if isinstance(batches, Sized) else None
    with Progress("calibrate", total, progress) as bar:
        for number, batch in enumerate(map(Batch.of, batches)):
            rest, seed = batch._replace(arrays=()), np.uint32(number)
            sums = accumulated(sums, measure(rest, model.arrays, batch.arrays, seed))
            _check_finite(calibrator, sums, number)
            bar.step(sums)
    if sums is None:
        raise ValueError(
            "batches is empty. If it is an iterator, it may have been read already."
        )
    if not is_traced(sums):
        calibrator.notices.extend(_findings(calibrator, sums))
    for notice in dict.fromkeys(calibrator.notices):
        warnings.warn(notice, stacklevel=2)
    uses = {name: _weight_use(calibrator, sums, name) for name in calibrator.plans}
    return {path: uses[name] for path, name in sorted(calibrator.names.items())}


def _check_arguments(
    apply: Any, batches: Any, loss: Any, mask: Any, gradients: Any
) -> None:
    for name, function in {"apply": apply, "loss": loss, "mask": mask}.items():
        if not callable(function) and (function is not None or name == "apply"):
            raise TypeError(
                f"{name} must be a function, not a {type(function).__name__}."
            )
    if isinstance(batches, Mapping) or not isinstance(batches, Iterable):
        raise TypeError(
            f"batches must be an iterable of batches, not a {type(batches).__name__}. "
            "For a single batch, pass [batch]."
        )
    if loss is not None and not gradients:
        raise ValueError(
            "A loss acts through its gradients; leave gradients=False out."
        )


def _weight_use(calibrator: Calibrator, sums: Sums, name: str) -> WeightUse:
    plan, statistics = calibrator.plans[name], {}
    stack = [plan.shape[i] for i in plan.stack]
    for side in ("inputs", "outputs"):
        if (key := (name, side)) in sums.activations:
            found = dict(zip(("gram", "count"), sums.activations[key], strict=True))
            if calibrator.is_backward:
                found["gradient_gram"] = sums.gradients[key]
            statistics[side] = jax.tree.map(
                lambda x: x.reshape((*stack, *x.shape[1:])), found
            )
    entries = jax.block_until_ready(sampled_entries(calibrator.model.arrays[name]))
    return WeightUse(statistics, entries, plan.shape, *plan.use[:2], plan.near)


@jax.jit
def _sizes(sums: Sums) -> tuple[dict, dict]:
    """The largest entry of each Gram matrix of activations, and of gradients."""

    def largest(G: Array) -> Array:
        return jnp.where(jnp.isfinite(G).all(), abs(G).max(), np.nan)

    grams = {key: totals.gram for key, totals in sums.activations.items()}
    return jax.tree.map(largest, (grams, sums.gradients))


def _check_finite(calibrator: Calibrator, sums: Sums, batch: int) -> None:
    """Name the first weight that a bad value reaches, in each direction of flow."""
    if is_traced(sums):
        return
    activations, gradients = jax.device_get(_sizes(sums))
    order = list(calibrator.plans)

    def first_bad(sizes: dict, names: list[str]) -> str | None:
        bad = {name for (name, _), size in sizes.items() if np.isnan(size)}
        return next((name for name in names if name in bad), None)

    what, name = "activations", first_bad(activations, order)
    if name is None:
        what, name = "loss's gradients", first_bad(gradients, order[::-1])
        if name is None or not calibrator.is_backward:
            return
        if calibrator.loss is None:
            calibrator.give_up_gradients(
                f"in batch {batch}, that at {name!r} is not finite"
            )
            return
    raise ValueError(
        f"In batch {batch}, the {what} at {name!r} are not finite: they hold NaN or "
        "infinity, or their squares overflow. Check that batch and the weights, and "
        "leave padding out with mask."
    )


def _findings(calibrator: Calibrator, sums: Sums) -> Iterator[str]:
    """What only the values could show."""
    counts = jax.device_get({key: x.samples for key, x in sums.activations.items()})
    reached = {name for (name, _), count in counts.items() if count.any()}
    if not reached:
        raise ValueError(
            "No layer saw a sample: the batches are empty, all zero, or all masked."
        )
    if missed := [name for name in calibrator.plans if name not in reached]:
        yield notices.no_samples(missed)
    unsure, apart, has_gradient = jax.device_get(sums[2:])
    if names := [name for name, count in unsure.items() if count]:
        yield notices.unsure_padding(names, calibrator.lost)
    if names := [name for name, count in apart.items() if count]:
        cause = "they take different inputs, or their results are not simply added"
        if not calibrator.is_backward:
            cause = (
                "they take different inputs, or only a gradient could show their sum"
            )
        yield notices.counted_apart(names, cause)
    if calibrator.loss is not None and not has_gradient:
        yield notices.STATIONARY_LOSS
    if calibrator.is_backward and not any(jax.device_get(_sizes(sums)[1]).values()):
        calibrator.give_up_gradients("the output's gradient is zero at every weight")
