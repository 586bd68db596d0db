"""The statistics of one batch after another."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqlp._models.calibration import notices
from jaxqlp._models.calibration.batches import Batch
from jaxqlp._models.calibration.marks import marks_of, unmarked
from jaxqlp._models.calibration.masks import Masking, masking
from jaxqlp._models.calibration.pieces import Tape, joined, lay_tapes
from jaxqlp._models.calibration.plan import Plan
from jaxqlp._models.calibration.probes import loss_gradient, random_signs
from jaxqlp._models.calibration.program import Model, Program
from jaxqlp._models.calibration.recorder import Recorder, blank_state
from jaxqlp._models.calibration.survey import Survey, multiplied_paths, survey
from jaxqlp._models.parameters.placement import whole


class Sums(NamedTuple):
    """Over some batches. All but the last are dicts by (name, side) or by name."""

    activations: dict
    gradients: dict
    unsure: dict  # samples that may be padding
    apart: dict  # batches whose pieces could not be joined
    has_gradient: Array  # whether a loss had one, beyond rounding noise


@dataclasses.dataclass(eq=False)
class Calibrator:
    """Traces the model for each kind of batch, and keeps what that shows.

    Attributes:
        is_backward: whether gradients are recorded. It is cleared if they cannot be.
        names: for each calibrated path, the name of its statistics.
        plans: by name, in the order in which the model meets the weights.
        lost: the operations that padding could not be followed through.
        notices: what the user should be told.
    """

    model: Model
    loss: Callable | None
    mask: Callable | None
    is_backward: bool
    names: dict[str, str] = dataclasses.field(default_factory=dict)
    plans: dict[str, Plan] = dataclasses.field(default_factory=dict)
    lost: dict[str, None] = dataclasses.field(default_factory=dict)
    notices: list[str] = dataclasses.field(default_factory=list)

    def measure(self, rest: Batch, arrays: dict, data: list, seed: Array) -> Sums:
        """The sums of the batch with these data. To be compiled."""
        batch = rest._replace(arrays=data)
        program = Program.of(self.model, arrays, batch)
        names = self.model.names(program)
        masked = Masking(data)
        if self.mask is not None:
            masked = masking(self.mask, batch, program, names, arrays)
        found = survey(program, names, arrays, masked.data, self.model.is_asked)
        names = {path: name for path, name in names.items() if name in found.uses}
        tapes = self._plan(program, found, names, arrays)
        self.notices += filter(None, [masked.doubt])
        sums, sinks = blank_state(
            self.plans, found.uses, tapes, arrays, self.mask is not None
        )

        def forward(sinks: dict) -> tuple[list, tuple]:
            state = sums, sinks
            recorder = Recorder(program, self.plans, tapes, state, masked.layer_marks)
            results = recorder.watch(names, arrays, masked.data)
            self.lost |= recorder.lost
            if masked.layer_marks is not None:
                shape = masked.layer_marks.shape
                self.notices.append(notices.matched_by_shape(shape, recorder.matched))
            outputs = [jnp.asarray(unmarked(x)) for x in results if _is_inexact(x)]
            return outputs, (results, recorder.state[0])

        @jax.jit  # so that a failed attempt leaves nothing in the program
        def both_ways(sinks: dict) -> tuple[dict, dict, Array]:
            outputs, backward, (results, sums) = jax.vjp(forward, sinks, has_aux=True)
            marks = [marks_of(x) for x in results if _is_inexact(x)]
            gradient, has_gradient = (
                random_signs(outputs, marks, seed),
                jnp.array(False),
            )
            if self.loss is not None:
                loss = partial(self._loss, program, batch, results)
                gradient, has_gradient = loss_gradient(loss, outputs, gradient)
            return sums, backward(gradient)[0], has_gradient

        failure = None
        if self.is_backward:
            try:
                return _collected(tapes, *both_ways(sinks))
            except Exception as error:  # JAX has no one type for a missing derivative
                if self.loss is not None:
                    raise
                failure = error
        sums = forward({})[1][1]
        if failure is not None:
            self.give_up_gradients(notices.first_line(failure))
        return _collected(tapes, sums, {}, jnp.array(False))

    def give_up_gradients(self, cause: str) -> None:
        """Keep the activations' statistics alone, and say why."""
        self.is_backward = False
        self.notices.append(notices.no_gradients(cause))

    def _plan(
        self, program: Program, found: Survey, names: dict, arrays: dict
    ) -> list[Tape]:
        """Plan the weights that are new, and note what will not be recorded."""
        if not found.uses and not self.plans:
            raise ValueError(
                notices.no_products(list(self.model.owners), found.left_dense)
            )
        for name, uses in found.uses.items():
            self.plans.setdefault(name, Plan.of(arrays[name].shape, uses))
        self.names |= names
        tapes, apart = lay_tapes(found.products, self.plans)
        self.notices += notices.of_survey(
            found, self.plans, multiplied_paths(program), arrays, apart
        )
        return tapes

    def _loss(
        self, program: Program, batch: Batch, results: list, outputs: list
    ) -> Any:
        fresh = iter(outputs)
        results = [next(fresh) if _is_inexact(x) else unmarked(x) for x in results]
        return self.loss(program.rebuild(results), batch.with_arrays(batch.arrays))  # type: ignore[misc]


@jax.jit
def accumulated(old: Sums | None, new: Sums) -> Sums:
    """Random signs stand in for a loss only while no batch has given it a gradient."""
    if old is None:
        return new
    has_gradient = old.has_gradient | new.has_gradient

    def counted(sums: Sums) -> Sums:
        is_kept = sums.has_gradient == has_gradient
        gradients = jax.tree.map(lambda G: jnp.where(is_kept, G, 0), sums.gradients)
        return sums._replace(gradients=gradients)

    def added(a: dict, b: dict) -> dict:
        return (
            a | b | {key: jax.tree.map(jnp.add, a[key], b[key]) for key in a.keys() & b}
        )

    a, b, c, d = map(added, counted(old)[:-1], counted(new)[:-1])
    return Sums(a, b, c, d, has_gradient)


def _collected(tapes: list[Tape], sums: dict, sinks: dict, has_gradient: Array) -> Sums:
    """The recorder's results, with the pieces on its tapes joined."""
    passes = [sums, sinks] if sinks else [sums]
    apart: dict[str, Array] = {}
    for number, tape in enumerate(tapes):
        entries, key = (tape.name, "tape", number), (tape.name, tape.side)
        totals, is_apart = whole(
            partial(joined, tape.side),
            sums[entries],
            sinks.get(entries),
            [each[key] for each in passes],
        )
        for each, total in zip(passes, totals, strict=True):
            each[key] = total
        apart[tape.name] = apart.get(tape.name, 0) + is_apart.astype("int32")
    sides = [key for key in sums if key[1] in ("inputs", "outputs")]
    return Sums(
        {key: sums[key] for key in sides},
        {key: sinks[key].gram for key in sides if sinks},
        {key[0]: count for key, count in sums.items() if key[1] == "unsure"},
        apart,
        has_gradient,
    )


def _is_inexact(x: Any) -> bool:
    return jnp.issubdtype(jax.typeof(unmarked(x)).dtype, jnp.inexact)
