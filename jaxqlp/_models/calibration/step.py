"""Adding one batch to the sums: a forward pass, and if possible a backward pass."""

import dataclasses
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqlp._models.calibration import notices
from jaxqlp._models.calibration.padding.marks import marks_of, unmarked
from jaxqlp._models.calibration.padding.masks import Masking
from jaxqlp._models.calibration.pieces.joining import joined
from jaxqlp._models.calibration.pieces.tapes import Tape
from jaxqlp._models.calibration.plan import Plan
from jaxqlp._models.calibration.probes import loss_gradient, random_signs
from jaxqlp._models.calibration.recorder import Recorder
from jaxqlp._models.calibration.sums import StatisticsSharding, Sums
from jaxqlp._models.calibration.traced.batches import Batch
from jaxqlp._models.calibration.traced.program import TracedModel
from jaxqlp._models.frameworks.bases import difference
from jaxqlp._models.parameters.placement import sharded_like

# Most missing derivatives raise NotImplementedError. Only JAX's words tell the rest
# from the errors of a faulty rule.
_NO_REVERSE_MODE = re.compile(
    "Reverse-mode differentiation does not work"  # while_loop
    "|callbacks do not support"
    "|cannot be differentiated"  # ffi_call
    "|Linearization failed"  # Pallas, reduce_window
    "|gradient with respect to .* not supported"  # special functions
    "|required for backwards mode"  # custom_linear_solve
    "|with respect to a closed-over value"  # custom_jvp, custom_vjp
)


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """All that is static about one kind of batch.

    Attributes:
        template: the batch without its arrays.
        names: for each watched path, the name of its statistics.
        report: takes what tracing shows.
    """

    program: TracedModel
    template: Batch
    masking: Masking
    names: dict[str, str]
    plans: dict[str, Plan]
    tapes: list[Tape]
    loss: Callable | None
    sharding: StatisticsSharding
    report: notices.Report

    def run(
        self, sums: Sums, arrays: dict, bases: dict, data: list, seed: Array
    ) -> Sums:
        """The sums with this batch added. To be compiled, with `sums` donated."""
        eqns = (eqn for eqn, _ in self.program.operands.values())
        if any(eqn.primitive.name == "shard_map" for eqn in eqns):
            sums = self.sharding.kept(sums, is_split=False)  # shards add to all rows
        batch = self.template._replace(arrays=data)
        forward = partial(self._forward, sums, arrays, bases, batch)
        failure = None
        if self.report.is_backward:
            try:  # under its own jit, a failed attempt leaves nothing in the program
                results = jax.jit(partial(self._both_ways, forward, sums, batch))(seed)
                return self._collected(sums, *results)
            except Exception as error:
                if self.loss is not None or not _is_missing_derivative(error):
                    raise
                failure = error
        _, (_, activations) = forward({})
        if failure is not None:
            self.report.give_up_gradients(notices.first_line(failure))
        return self._collected(sums, activations, {}, sums.has_gradient)

    def _forward(
        self, sums: Sums, arrays: dict, bases: dict, batch: Batch, sinks: dict
    ) -> tuple[tuple, tuple]:
        """((inexact outputs, sinks), (all results, sums)), as `jax.vjp` takes them."""
        unsure = {(name, "unsure"): count for name, count in sums.unsure.items()}
        state = sums.activations | unsure | self._blank_tapes(0), sinks
        data, layer_marks = self.masking.apply(batch)
        recorder = Recorder(self.program, self.plans, self.tapes, state, layer_marks)
        differences = {
            name: difference(arrays[name], base).astype(arrays[name].dtype)
            for name, base in bases.items()
        }
        results = recorder.watch(self.names, arrays, data, differences)
        self.report.lost |= recorder.lost
        if layer_marks is not None:
            notice = notices.matched_by_shape(layer_marks.shape, recorder.matched)
            self.report.notices.append(notice)
        outputs = [jnp.asarray(unmarked(x)) for x in results if _is_inexact(x)]
        activations, sinks = recorder.state
        return (outputs, sinks), (results, activations)

    def _both_ways(
        self, forward: Callable, sums: Sums, batch: Batch, seed: Array
    ) -> tuple[dict, dict, Array]:
        sinks = jax.tree.map(jnp.zeros_like, sums.gradients) | self._blank_tapes(1)
        (outputs, _), backward, (results, activations) = jax.vjp(
            forward, sinks, has_aux=True
        )
        marks = [marks_of(x) for x in results if _is_inexact(x)]
        gradient = random_signs(outputs, marks, seed)
        so_far, has_gradient = sums.gradients, sums.has_gradient
        if self.loss is not None:
            loss = partial(self._loss, batch, results)
            gradient, is_real = loss_gradient(loss, outputs, gradient)
            # Random signs stand in for a loss only while it has had no gradient.
            has_gradient |= is_real
            gradient = _kept_if(is_real == has_gradient, gradient)
            so_far = _kept_if(sums.has_gradient == has_gradient, so_far)
        [gradients] = backward((gradient, so_far | self._blank_tapes(1)))
        return activations, gradients, has_gradient

    def _loss(self, batch: Batch, results: list, outputs: list) -> Any:
        fresh = iter(outputs)
        results = [next(fresh) if _is_inexact(x) else unmarked(x) for x in results]
        whole_batch = batch.with_arrays(batch.arrays)
        return self.loss(self.program.rebuild(results), whole_batch)  # type: ignore[misc]

    def _blank_tapes(self, direction: int) -> dict:
        return {
            tape.key: tape.blank(self.plans[tape.name].dtype)[direction]
            for tape in self.tapes
        }

    def _collected(
        self, old: Sums, activations: dict, gradients: dict, has_gradient: Array
    ) -> Sums:
        """The recorder's results, with the pieces on its tapes joined."""
        passes = [activations, gradients] if gradients else [activations]
        apart = dict(old.apart)
        for tape in self.tapes:
            key = tape.name, tape.side

            def join(
                old: tuple, first: dict, second: Any, side: str = tape.side
            ) -> tuple:
                totals, is_apart = joined(side, first, second, old[0])
                return totals, old[1] + is_apart.astype(old[1].dtype)

            totals, apart[tape.name] = sharded_like(
                join,
                ([each[key] for each in passes], apart[tape.name]),
                activations[tape.key],
                gradients.get(tape.key),
            )
            for each, total in zip(passes, totals, strict=True):
                each[key] = total
        return self.sharding.kept(
            Sums(
                {key: activations[key] for key in old.activations},
                {key: gradients.get(key, x) for key, x in old.gradients.items()},
                {name: activations[name, "unsure"] for name in old.unsure},
                apart,
                has_gradient,
            )
        )


def _is_missing_derivative(error: Exception) -> bool:
    is_missing = isinstance(error, NotImplementedError)
    return is_missing or bool(_NO_REVERSE_MODE.search(str(error)))


def _kept_if(is_kept: Array, tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.where(is_kept, x, 0), tree)


def _is_inexact(x: Any) -> bool:
    return jnp.issubdtype(jax.typeof(unmarked(x)).dtype, jnp.inexact)
