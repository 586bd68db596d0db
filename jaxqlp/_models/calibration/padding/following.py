"""Following padding from a model's inputs to its layers, entry by entry."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxqlp._base.dispatch import padded, varying_over
from jaxqlp._models.calibration.padding.marks import (
    UNSURE,
    Marked,
    as_ranks,
    from_ranks,
    marked,
    marks_of,
    spread,
    unmarked,
)
from jaxqlp._models.calibration.padding.rules import RULES
from jaxqlp._models.calibration.sources import Place, axes_in
from jaxqlp._models.parameters.placement import on_mesh, replicated
from jaxqlp._models.tracing.control_flow import CONTROL_FLOW, layered
from jaxqlp._models.tracing.interpreter import Interpreter, source_of
from jaxqlp._models.tracing.views import NoRule, is_view


class PaddingFollower(Interpreter):
    """Gives marks to the results of every operation that has a marked operand.

    Attributes:
        place: of the current equation.
        operand_marks, result_marks: its marks.
        loops: the length and the index of each enclosing loop.
        shards: the size of each mesh axis of the enclosing `shard_map`s.
        is_rehearsal: whether a body is run only to learn its marks.
        is_repeat: whether a body also runs elsewhere, where it has its side effects.
        lost: the operations that had no rule for marks.
    """

    def __init__(self, state: Any = None) -> None:
        super().__init__(state)
        self.place: Place = ()
        self.operand_marks: list = []
        self.result_marks: list = []
        self.loops: tuple[tuple[int | None, Any], ...] = ()
        self.shards: dict[Any, int] = {}
        self.is_rehearsal = self.is_repeat = False
        self.lost: dict[str, None] = {}

    @contextlib.contextmanager
    def setting(self, **values: Any) -> Iterator[None]:
        """Change attributes for a while."""
        before = {name: getattr(self, name) for name in values}
        vars(self).update(values)
        try:
            yield
        finally:
            vars(self).update(before)

    def evaluate(self, eqn: JaxprEqn, args: list) -> list:
        """The results of one equation, with their marks."""
        is_muted = self.is_repeat and bool(eqn.effects)  # print or call back only once
        with self.setting(place=(*self.place, id(eqn))):
            if eqn.primitive.name not in CONTROL_FLOW:
                return [] if is_muted and not eqn.outvars else self._marking(eqn, args)
            if is_muted or any(map(is_view, args)):
                with contextlib.suppress(NoRule):
                    results = CONTROL_FLOW[eqn.primitive.name](self, eqn, args)
                    return [marked(unmarked(x), marks_of(x)) for x in results]
            return self._marking(eqn, args)

    def formed(self, values: Sequence, atoms: Sequence, eqn: JaxprEqn | None) -> list:
        """Activations keep their marks."""
        arrays = super().formed(list(map(unmarked, values)), atoms, eqn)
        return list(map(marked, arrays, map(marks_of, values)))

    def marks_after(self, eqn: JaxprEqn, args: list) -> Any:
        """Apply the operation's rule."""
        if eqn.primitive.name not in RULES:
            raise NoRule
        return RULES[eqn.primitive.name](eqn, args)

    def _marking(self, eqn: JaxprEqn, args: list) -> list:
        marks = [None] * len(eqn.outvars)
        if any(isinstance(x, Marked) for x in args):
            here = jax.sharding.get_abstract_mesh()
            args = [marked(unmarked(x), on_mesh(here, marks_of(x))) for x in args]
            if eqn.primitive.name in ("concatenate", "stack"):  # a view has no marks
                args = self.formed(args, eqn.invars, eqn)
            marks = self._result_marks(eqn, args)
        with self.setting(operand_marks=list(map(marks_of, args)), result_marks=marks):
            results = super().evaluate(eqn, list(map(unmarked, args)))
        pairs = zip(results, marks, strict=True)
        return [x if is_view(x) else marked(x, found) for x, found in pairs]

    def _result_marks(self, eqn: JaxprEqn, args: list) -> list:
        try:
            found = replicated(lambda args: self.marks_after(eqn, args), args)
        except NoRule:
            self.lost[source_of(eqn)] = None
            known = next(x for x in map(marks_of, args) if x is not None)
            found = [_unsure(known.shape, var.aval) for var in eqn.outvars]
        found = found if isinstance(found, list) else [found] * len(eqn.outvars)
        return varying_over(self.shards, found)

    def looping(
        self, step: Callable, carry: list, xs: list, length: int | None, args: list
    ) -> tuple[Callable, list]:
        """Give the carry marks of one shape for all turns."""

        def counted(carry: list, index: Any, layers: list) -> list:
            with self.setting(loops=(*self.loops, (length, index))):
                return step(carry, index, layers)

        if length == 0 or not any(isinstance(x, Marked) for x in args):
            return counted, carry
        turn = self._recurrent(counted, carry) if runs_over_marks(xs) else counted
        stacks, layers_of = layered(xs)

        def first_turn(carry: list) -> list:
            layers = layers_of(jax.tree.map(lambda x: x[0], stacks))
            return self._rehearse(turn, carry, None, layers)[: len(carry)]

        while True:
            shapes = _shapes(carry, jax.eval_shape(first_turn, carry))
            is_steady = shapes == _shapes(carry)
            carry = self._at_shapes(carry, shapes)
            if is_steady:
                break

        def steady(carry: list, index: Any, layers: list) -> list:
            results = turn(carry, index, layers)
            return self._at_shapes(results, shapes) + results[len(shapes) :]

        return steady, carry

    def _recurrent(self, step: Callable, start: list) -> Callable:
        """In a loop over positions, the state belongs to the position that it enters.

        So a state after padding may be real, and one before padding is not. What is
        carried is the marks of the last state, which is real if any turn was.
        """

        def turn(carry: list, index: Any, layers: list) -> list:
            states = list(map(marked, map(unmarked, carry), map(marks_of, start)))
            entered = self._rehearse(step, states, index, layers)
            marks = list(map(marks_of, entered))[: len(carry)]
            results = step(
                list(map(marked, map(unmarked, carry), marks)), index, layers
            )
            so_far = replicated(lambda *both: list(map(_pool, *both)), carry, marks)
            return [
                *map(marked, map(unmarked, results), so_far),
                *results[len(carry) :],
            ]

        return turn

    def branching(self, branches: list[Callable], args: list) -> list[Callable]:
        """Give every branch's results marks of the same shapes."""
        if not any(isinstance(x, Marked) for x in args):
            return branches
        shapes = _shapes(
            *(jax.eval_shape(partial(self._rehearse, f), args) for f in branches)
        )
        return [lambda args, f=f: self._at_shapes(f(args), shapes) for f in branches]

    def sharding(self, body: Callable, settings: dict) -> Callable:
        """Split marks as their activations are."""
        axes = {
            a: settings["mesh"].shape[a] for a in sorted(settings["newly_manual_axes"])
        }

        def leaving(x: Any, spec: Any) -> Any:
            if (marks := marks_of(x)) is None:
                return x
            if others := tuple(axis for axis in axes if axis not in axes_in(spec)):
                marks = from_ranks(lax.pmax(as_ranks(marks), others))
            sizes = zip(padded(spec, x.ndim), x.shape, marks.shape, strict=True)
            shape = [own if split is None else full for split, full, own in sizes]
            return marked(unmarked(x), spread(marks, shape))

        def on_shards(args: list) -> list:
            args = [marked(unmarked(x), varying_over(axes, marks_of(x))) for x in args]
            with self.setting(shards=self.shards | axes):
                return list(map(leaving, body(args), settings["out_specs"]))

        return on_shards

    def _rehearse(self, function: Callable, *args: Any) -> list:
        with self.setting(is_rehearsal=True, is_repeat=True):
            return self.threaded(function)(self.state, *args)[1]

    def _at_shapes(self, values: list, shapes: list) -> list:
        def at_shape(x: Any, shape: tuple | None) -> Any:
            if shape is None:
                return x
            marks = varying_over(self.shards, spread(marks_of(x), shape))
            return marked(unmarked(x), marks)

        return list(map(at_shape, values, shapes))


def runs_over_marks(xs: list) -> bool:
    """Whether the turns of a scan are positions that a mask tells apart."""
    return any(x is not None and len(x) > 1 for x in map(marks_of, xs))


def _shapes(*alternatives: list) -> list:
    """For each value, a shape that holds its marks in every alternative."""

    def common(*values: Any) -> tuple | None:
        shapes = [x.shape for x in map(marks_of, values) if x is not None]
        return np.broadcast_shapes(*shapes) if shapes else None

    return list(map(common, *alternatives))


def _pool(x: Any, marks: Array | None) -> Array | None:
    if marks is None or marks_of(x) is None:
        return marks
    return from_ranks(jnp.maximum(as_ranks(marks_of(x)), as_ranks(marks)))


def _unsure(like: tuple[int, ...], result: Any) -> Array:
    """Shaped like an operand's marks if possible, so that sure ones overrule them."""
    pairs = zip(like, result.shape, strict=False)
    fits = len(like) == result.ndim and all(size in (1, n) for size, n in pairs)
    return jnp.full(like if fits else [1] * result.ndim, UNSURE)
