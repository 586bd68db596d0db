"""Watching a model run, to learn how it uses each weight."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqlp._base.calls.compiling import is_tracing
from jaxqlp._base.calls.host_memory import snapshot
from jaxqlp._models.calibration import notices
from jaxqlp._models.calibration.calibrator import Calibrator
from jaxqlp._models.calibration.sums import Sums
from jaxqlp._models.calibration.traced.batches import Batch
from jaxqlp._models.calibration.traced.program import Model
from jaxqlp._models.calibration.weight_use import WeightUse, identifying_entries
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
    base: Any = None,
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
        base: a tree like params, such as the result of `quantize`. The statistics
            are then those of each weight's difference from it, for `compress` with
            the same base. The model still runs on params.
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
    if is_tracing():
        params, base = snapshot((params, base))
    model = Model.of(apply, params, where)
    calibrator = Calibrator(model, loss, mask, base, is_backward=bool(gradients))
    total = len(batches) if isinstance(batches, Sized) else None
    with Progress("calibrate", total, progress) as bar:
        for number, batch in enumerate(map(Batch.of, batches)):
            calibrator.add(snapshot(batch) if is_tracing() else batch, number)
            _check_finite(calibrator, number)  # this waits, so a buffer may be refilled
            bar.step(calibrator.sums)
    if not calibrator.plans:
        raise ValueError(
            "batches is empty. If it is an iterator, it may have been read already."
        )
    if not is_traced(calibrator.sums):
        calibrator.report.notices.extend(_findings(calibrator))
    for notice in dict.fromkeys(calibrator.report.notices):
        warnings.warn(notice, stacklevel=2)
    return jax.block_until_ready(_weight_uses(calibrator))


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


def _weight_uses(calibrator: Calibrator) -> dict[str, WeightUse]:
    def unstacked(sums: dict) -> dict:
        """Sums with their weights' stack axes, made one at a time to save memory."""
        results = {}
        for key in list(sums):
            plan = calibrator.plans[key[0]]
            stack = [plan.shape[i] for i in plan.stack]
            shaped = [x.reshape((*stack, *x.shape[1:])) for x in sums.pop(key)]
            results[key] = jax.block_until_ready(shaped)
        return results

    activations, gradients = map(unstacked, calibrator.sums[:2])
    statistics: dict[str, dict] = {name: {} for name in calibrator.plans}
    for (name, side), source in sorted(calibrator.sources.items()):
        gram, count = activations[source]
        statistics[name][side] = {"count": count, "gram": gram}
        if calibrator.report.is_backward:
            statistics[name][side]["gradient_gram"] = gradients[name, side][0]
    uses = {
        name: WeightUse(
            statistics[name],
            identifying_entries(
                calibrator.model.arrays[name], calibrator.bases.get(name)
            ),
            plan.shape,
            *plan.use[:2],
            plan.gram_axes,
            plan.use.operation,
        )
        for name, plan in calibrator.plans.items()
    }
    return {path: uses[name] for path, name in sorted(calibrator.names.items())}


@jax.jit
def _sizes(sums: Sums) -> tuple[dict, dict]:
    """The largest entry of each Gram matrix of activations, and of gradients."""

    def largest(G: Array) -> Array:
        return jnp.where(jnp.isfinite(G).all(), abs(G).max(), np.nan)

    activations, gradients = (
        {key: largest(x.gram) for key, x in each.items()} for each in sums[:2]
    )
    return activations, gradients


def _check_finite(calibrator: Calibrator, batch: int) -> None:
    """Name the first weight that a bad value reaches, in each direction of flow."""
    if is_traced(sums := calibrator.sums):
        return
    activations, gradients = jax.device_get(_sizes(sums))
    order = list(calibrator.plans)

    def first_bad(sizes: dict, names: list[str]) -> str | None:
        bad = {name for (name, _), size in sizes.items() if np.isnan(size)}
        return next((name for name in names if name in bad), None)

    what, name = "activations", first_bad(activations, order)
    if name is None:
        what, name = "loss's gradients", first_bad(gradients, order[::-1])
        if name is None or not calibrator.report.is_backward:
            return
        if calibrator.loss is None:
            calibrator.report.give_up_gradients(
                f"in batch {batch}, that at {name!r} is not finite"
            )
            return
    raise ValueError(
        f"In batch {batch}, the {what} at {name!r} are not finite: they hold NaN or "
        "infinity, or their squares overflow. Check that batch and the weights, and "
        "leave padding out with mask."
    )


def _findings(calibrator: Calibrator) -> Iterator[str]:
    """The warnings that depend on the computed sums."""
    sums, report = calibrator.sums, calibrator.report
    counts = jax.device_get({key: x.samples for key, x in sums.activations.items()})
    reached = {
        key[0] for key, source in calibrator.sources.items() if counts[source].any()
    }
    if not reached:
        raise ValueError(
            "No layer saw a sample: the batches are empty, all zero, or all masked."
        )
    if missed := [name for name in calibrator.plans if name not in reached]:
        yield notices.no_samples(missed)
    unsure, apart, has_gradient = jax.device_get(sums[2:])
    if names := [name for name, count in unsure.items() if count]:
        yield notices.unsure_padding(names, report.lost)
    if names := [name for name, count in apart.items() if count]:
        cause = "they take different inputs, or their results are not simply added"
        if not report.is_backward:
            cause = (
                "they take different inputs, or only a gradient could show their sum"
            )
        yield notices.counted_apart(names, cause)
    if calibrator.loss is not None and not has_gradient:
        yield notices.STATIONARY_LOSS
    if report.is_backward and not any(jax.device_get(_sizes(sums)[1]).values()):
        report.give_up_gradients("the output's gradient is zero at every weight")
