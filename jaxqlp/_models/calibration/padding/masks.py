"""Tying a mask to the inputs that it describes.

A mask for each input needs no tying. A single one goes with the inputs that it is
computed from, and with those whose entries the model pairs with theirs, as attention
pairs keys with its mask. Equal sizes alone prove nothing: a source and a target may
be padded to one length.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxqlp._base.transforms.meshes import padded
from jaxqlp._models.calibration.padding.control_flow import runs_over_marks
from jaxqlp._models.calibration.padding.marks import PADDING, REAL, marked, marks_of
from jaxqlp._models.calibration.padding.rules import RULES, side_by_side
from jaxqlp._models.calibration.plan import Use
from jaxqlp._models.calibration.traced.batches import Batch
from jaxqlp._models.calibration.traced.program import TracedModel, inputs_read
from jaxqlp._models.calibration.traced.sources import Place, axes_in
from jaxqlp._models.calibration.watching import Side, Watched, Watcher
from jaxqlp._models.parameters.placement import replicated
from jaxqlp._models.parameters.selection import some
from jaxqlp._models.tracing.interpreter import trace

REMEDY = (
    "Let mask return a tree like the batch, with a mask over the leading axes of each "
    "padded input, such as {'source': source_mask, 'target': target_mask}."
)


class Masking(NamedTuple):
    """How a mask applies to one kind of batch."""

    mask: Callable | None
    inputs: Sequence[int] = ()  # those that a single mask describes
    is_for_layers: bool = False  # whether it fits no input
    doubt: str | None = None  # why it is not used

    def apply(self, batch: Batch) -> tuple[Sequence, Array | None]:
        """The batch's arrays with their marks, and any marks that fit no input."""
        if self.mask is None:
            return batch.arrays, None
        marks = _evaluated(self.mask, batch)
        if isinstance(marks, Batch):
            return _by_path(marks, batch), None
        data = [
            marked(x, _fitted(marks, x)) if i in self.inputs else x
            for i, x in enumerate(batch.arrays)
        ]
        return data, marks if self.is_for_layers else None


def masking(
    mask: Callable | None,
    batch: Batch,
    program: TracedModel,
    names: dict[str, str],
    arrays: dict,
) -> Masking:
    """Find the inputs that a mask describes."""
    if mask is None or isinstance(marks := _evaluated(mask, batch), Batch):
        return Masking(mask)
    is_read = program.is_read[len(program.paths) :]
    candidates = [
        i
        for i, x in enumerate(batch.arrays)
        if is_read[i] and _fitted(marks, x) is not None
    ]
    trails = {
        i: _Trail.of(
            program, names, arrays, Masking(mask, [i]).apply(batch)[0], marks.size
        )
        for i in candidates
    }
    traced, _ = trace(lambda *data: mask(batch.with_arrays(data)), batch.arrays)
    is_source = inputs_read(traced)
    groups = [group for group in _tied(trails) if any(trails[i].weights for i in group)]
    sure = [
        group
        for group in groups
        if any(is_source[i] for i in group)
        and (len(group) > 1 or trails[group[0]].reaches_whole)
    ]
    if len(groups) > 1:  # a mask that is tied to nothing is no rival
        groups = [x for x in groups if not any(is_source[i] for i in x)] or groups
    if sure or len(groups) == 1:
        return Masking(mask, [*itertools.chain(*(sure or groups))])
    if not groups:
        return Masking(mask, is_for_layers=True)
    rivals = [*itertools.chain(*groups)]
    weights = {name: None for i in rivals for name in trails[i].weights}
    return Masking(
        mask,
        doubt=f"The mask could describe any of the inputs "
        f"{some(batch.paths[i] for i in rivals)}, so padding counts at "
        f"{some(weights)}. {REMEDY}",
    )


def lined_up(marks: Array, shape: Sequence[int]) -> Array | None:
    """Marks that broadcast against a shape, or None if they do not fit it.

    They describe its leading axes, perhaps flattened, or else the only axes that fit.
    """
    marks, axes = jnp.squeeze(marks), [i for i, size in enumerate(shape) if size != 1]
    for stop in range(len(axes) + 1):
        sizes = tuple(shape[i] for i in axes[:stop])
        is_flat = 1 in (stop, marks.ndim) and math.prod(sizes) == marks.size
        if sizes == marks.shape or is_flat:
            return marks.reshape(
                [n if i in axes[:stop] else 1 for i, n in enumerate(shape)]
            )
    places = [
        found
        for found in itertools.permutations(axes, marks.ndim)
        if tuple(shape[i] for i in found) == marks.shape
    ]
    if len({frozenset(found) for found in places}) != 1:
        return None
    marks = marks.transpose([places[0].index(i) for i in sorted(places[0])])
    return marks.reshape([n if i in places[0] else 1 for i, n in enumerate(shape)])


def _evaluated(mask: Callable, batch: Batch) -> Batch | Array:
    """A mask for each input, or the marks of a single one."""
    found = mask(batch.with_arrays(list(map(jnp.asarray, batch.arrays))))
    each = Batch.of(found)
    if each.arrays and each.paths != ("",) and batch.paths != ("",):
        return each
    return _as_marks(each.arrays[0] if each.paths == ("",) else found)


def _fitted(marks: Array, x: Any) -> Array | None:
    return replicated(partial(lined_up, shape=x.shape), marks)


def _as_marks(mask: Any) -> Array:
    return replicated(lambda x: jnp.where(x != 0, REAL, PADDING), jnp.asarray(mask))


def _by_path(masks: Batch, batch: Batch) -> list:
    data = list(batch.arrays)
    for path, mask in zip(masks.paths, masks.arrays, strict=True):
        inputs = [
            i for i, x in enumerate(batch.paths) if f"{x}/".startswith(f"{path}/")
        ]
        if not inputs:
            raise ValueError(
                f"mask returned a mask for {path!r}, but the arrays of the batch are "
                f"{some(batch.paths)}."
            )
        for i in inputs:
            x, shape = batch.arrays[i], mask.shape
            pairs = zip(shape, x.shape, strict=False)
            if len(shape) > x.ndim or any(size not in (1, n) for size, n in pairs):
                raise ValueError(
                    f"The mask for {batch.paths[i]!r} has shape {shape}, which does "
                    f"not broadcast against the leading axes of that input's {x.shape}."
                )
            data[i] = marked(
                x, _as_marks(mask).reshape(*shape, *[1] * (x.ndim - len(shape)))
            )
    return data


class _Trail(Watcher):
    """Where the positions of one input go.

    Attributes:
        meetings: for each operation that pairs entries, the shapes of its operands'
            marks, after the number of steps and devices that they are divided among.
        weights: the weights that the input reaches.
        reaches_whole: whether any of them sees the input's positions one by one.
    """

    def __init__(self, program: TracedModel, positions: int) -> None:
        super().__init__(program)
        self.positions, self.reaches_whole = positions, False
        self.meetings: dict[Place, tuple[int, list]] = {}
        self.weights: dict[str, None] = {}

    @classmethod
    def of(
        cls,
        program: TracedModel,
        names: dict,
        arrays: dict,
        data: Sequence,
        positions: int,
    ) -> "_Trail":
        trail = cls(program, positions)
        jax.eval_shape(lambda *args: trail.watch(names, *args) and None, arrays, data)
        return trail

    def lies_along(self, other: "_Trail") -> bool:
        """Whether some operation pairs this input's positions with the other's."""

        def is_paired(divisor: int, mine: list, theirs: list) -> bool:
            return any(
                math.prod(a) * divisor == self.positions
                and all(size in (1, n) for size, n in zip(a, b, strict=True))
                for (i, a), (j, b) in itertools.product(
                    enumerate(mine), enumerate(theirs)
                )
                if i != j and a is not None and b is not None
            )

        return any(
            is_paired(divisor, shapes, other.meetings[place][1])
            for place, (divisor, shapes) in self.meetings.items()
            if other.meetings.get(place, [None])[0] == divisor
        )

    def see(self, W: Watched, use: Use, inputs: Side, multiply: Callable) -> Array:
        outputs = multiply(inputs.array, W)
        is_reached = any(x is not None for x in self.context.operand_marks)
        for marks in (inputs.marks, outputs.marks):
            if marks is not None and is_reached:
                self.weights[W.name] = None
                seen = marks.size * self.context.divisor
                self.reaches_whole |= seen >= self.positions
        return outputs.array

    def marks_after(self, eqn: JaxprEqn, args: list) -> Any:
        if not self.context.is_rehearsal:
            shapes = [getattr(x, "shape", None) for x in side_by_side(eqn, args)]
            self.meetings[self.context.place] = self.context.divisor, shapes
        if eqn.primitive.name == "dot_general":  # only the shapes of marks matter here
            return RULES["dot_general"](eqn, args, by_value=False)
        return super().marks_after(eqn, args)

    def looping(
        self, step: Callable, carry: list, xs: list, length: int | None, args: list
    ) -> tuple[Callable, list]:
        step = self._divided(step, length if length and runs_over_marks(xs) else 1)
        return super().looping(step, carry, xs, length, args)

    def sharding(self, body: Callable, settings: dict) -> Callable:
        def devices(x: Any, spec: Any) -> int:
            sizes = zip(padded(spec, x.ndim), x.shape, marks_of(x).shape, strict=True)
            axes = axes_in([split for split, n, own in sizes if own == n or own > 1])
            return math.prod(settings["mesh"].shape[axis] for axis in axes)

        def divided(args: list) -> list:
            pairs = zip(args, settings["in_specs"], strict=True)
            counts = [devices(x, spec) for x, spec in pairs if marks_of(x) is not None]
            return self._divided(body, max(counts, default=1))(args)

        return super().sharding(divided, settings)

    def _divided(self, function: Callable, count: int) -> Callable:
        def call(*args: Any) -> list:
            with self.within(divisor=self.context.divisor * count):
                return function(*args)

        return call


def _tied(trails: dict[int, _Trail]) -> list[list[int]]:
    """The inputs, in groups that have the same positions."""
    groups: list[list[int]] = []
    for i, trail in trails.items():
        met = [
            group
            for group in groups
            if any(
                trail.lies_along(trails[j]) or trails[j].lies_along(trail)
                for j in group
            )
        ]
        groups = [x for x in groups if x not in met] + [[*itertools.chain(*met), i]]
    return groups
