"""Gram matrices of what flows through each weight, forwards and backwards.

Those of activations are added up in the interpreter's state. Those of gradients
arrive as the derivative with respect to a zero in that state, its *sink*, so that JAX
itself carries them back through loops, branches, `remat` and `shard_map`.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.sharding import PartitionSpec

from jaxqlp._base.transforms.meshes import spec_of, varying_over
from jaxqlp._base.transforms.primitives import bind
from jaxqlp._models.calibration.grams import (
    FEATURES,
    LAYERS,
    PIECES,
    SAMPLES,
    Layout,
    Places,
    Reader,
    Totals,
    piece_axes,
)
from jaxqlp._models.calibration.padding.marks import (
    NEUTRAL,
    UNSURE,
    marked,
    marks_of,
    pooled,
    unmarked,
)
from jaxqlp._models.calibration.padding.masks import lined_up
from jaxqlp._models.calibration.pieces.tapes import Tape, write_cover, write_piece
from jaxqlp._models.calibration.plan import Plan, Use
from jaxqlp._models.calibration.traced.program import TracedModel
from jaxqlp._models.calibration.watching import Context, Side, Watched, Watcher
from jaxqlp._models.parameters.placement import on_mesh, replicated, sharded_like
from jaxqlp._models.tracing.interpreter import form
from jaxqlp._models.tracing.views import is_view


class Recorder(Watcher):
    """Adds each product's data to `state`: `(sums, sinks)`, with sinks for gradients.

    Both have `Totals` under (name, "inputs" or "outputs"), and the entries of a tape
    under its key. Sums count doubtful samples under (name, "unsure").

    Attributes:
        matched: the weights whose samples `layer_marks` fitted by their shape.
    """

    def __init__(
        self,
        program: TracedModel,
        plans: dict[str, Plan],
        tapes: list[Tape],
        state: tuple[dict, dict],
        layer_marks: Array | None,
    ) -> None:
        super().__init__(program, state)
        self.plans, self.context = plans, Context(layer_marks=layer_marks)
        self.matched: dict[str, None] = {}
        self.slots = {
            product: (tape.key, slot)
            for tape in tapes
            for product, slot in tape.first_slots.items()
        }

    def see(self, W: Watched, use: Use, inputs: Side, multiply: Callable) -> Array:
        """Record the side that has the Gram matrix, and both sides of a piece."""
        if self.plans[W.name].side_of(use) is None:
            return multiply(inputs.array, W).array
        if W.has_base:  # what is recorded is a second product, with the difference
            apart = inputs._replace(array=lax.stop_gradient(inputs.array))
            recorded = self.see(W.difference, use, apart, multiply)
            return multiply(inputs.array, W).array + _zero_with_derivative(recorded)
        outputs = multiply(self._record(W, use, "inputs", inputs), W)
        return self._record(W, use, "outputs", outputs)

    def custom_derivative(self, eqn: JaxprEqn, args: list) -> list:
        """Layers before the call get its custom gradient; those inside, the body's."""
        results = bind(eqn, list(map(form, map(unmarked, args), eqn.invars)))
        with self.within(is_repeat=True):
            inside = self.run_formed(eqn.params["call_jaxpr"], lax.stop_gradient(args))
        has_weights = any(is_view(unmarked(x)) for x in args)

        def with_both_gradients(y: Array, z: Array) -> Array:
            is_needed = has_weights and jnp.issubdtype(y.dtype, jnp.inexact)
            return y + _zero_with_derivative(z) if is_needed else y

        results = list(map(with_both_gradients, results, map(unmarked, inside)))
        return list(map(marked, results, map(marks_of, inside)))

    def sharding(self, body: Callable, settings: dict) -> Callable:
        """In a `shard_map`, each device sums from zero, and `psum` joins the sums."""
        body, axes = super().sharding(body, settings), settings["newly_manual_axes"]

        def on_shards(args: list) -> list:
            sums, sinks = self.state
            zeros = varying_over(axes, jax.tree.map(jnp.zeros_like, sums))
            start = zeros, varying_over(axes, sinks)
            (local, _), results = self.threaded(body)(start, args)

            def total(before: Array, zero: Array, own: Array) -> Array:
                return before if own is zero else before + lax.psum(own, tuple(axes))

            self.state = jax.tree.map(total, sums, zeros, local), sinks
            return results

        return on_shards

    def _record(self, W: Watched, use: Use, role: str, side: Side) -> Array:
        """Record one side's array, and return it tapped to record its gradient."""
        plan, z = self.plans[W.name], side.array
        tape, first_slot = self.slots.get(self.product_id, (None, None))
        is_gram_side = role == plan.side_of(use)
        if not is_gram_side and tape is None:
            return z
        reader = Reader(Layout.of(W, use, side), role, W.is_conjugated, plan.dtype)
        places = self._places(W, use, reader, side, first_slot)
        key: tuple
        write: Callable
        if tape is None:
            key, write = (W.name, role), _add_to_totals
        else:
            key, write = tape, partial(write_piece, is_gram_side)
            covers = partial(write_cover, plan, use, role, piece_axes(W, use, side))
            self._update(key, covers, W, places)
        if is_gram_side and (W.name, "unsure") in self.state[0]:
            self._update((W.name, "unsure"), _count_unsure, places)
        if key in self.state[0]:  # or else another layer has the same inputs
            forward = partial(write, reader, False)
            self._update(key, forward, lax.stop_gradient(z), places)

        sums, sinks = self.state
        if key not in sinks:
            return z
        backward = partial(write, reader, True)
        backward = partial(_on_shares, self._shared_over(z), backward)
        z, sink = _tap(backward, z, _here(sinks[key]), places)
        self.state = sums, sinks | {key: _typed_as(sinks[key], sink)}
        return z

    def _update(self, key: Hashable, function: Callable, *args: Any) -> None:
        sums, sinks = self.state
        new = sharded_like(function, _here(sums[key]), *args)
        self.state = sums | {key: _typed_as(sums[key], new)}, sinks

    def _places(
        self, W: Watched, use: Use, reader: Reader, side: Side, first_slot: int | None
    ) -> Places:
        plan, layout, marks = self.plans[W.name], reader.layout, side.marks
        context, distinct = self.context, self.distinct_shards
        if context.layer_marks is not None:
            sizes = [1 if i in side.features else n for i, n in enumerate(layout.sizes)]
            own = replicated(partial(lined_up, shape=sizes), _here(context.layer_marks))
            if own is not None:
                self.matched[W.name] = None
                marks = own if marks is None else replicated(jnp.minimum, marks, own)
        replicas = [lax.axis_index(a) for a in context.shards if a not in distinct]
        devices = [(size, lax.axis_index(a)) for a, size in distinct.items()]
        is_one_hot = use.operation == "lookup" and reader.role == "inputs"
        stored = () if is_one_hot else getattr(use, reader.role)

        def find(W: Watched, marks: Any) -> Places:
            slot = None
            if first_slot is not None:
                run = jnp.int32(0)
                for count, index in (*context.loops, *devices):
                    run = run * count + index
                slot = first_slot + run * layout.shape[PIECES]
            marks = NEUTRAL if marks is None else pooled(marks, side.features)
            stack = () if is_one_hot else plan.stack
            return Places(
                layout.from_weight(W.position(stack, plan.shape), [PIECES, LAYERS]),
                layout.from_weight(W.position(stored, plan.shape), [PIECES, FEATURES]),
                layout.arranged(marks, [PIECES, LAYERS, SAMPLES]),
                lax.stop_gradient(W.gain),
                jnp.asarray(sum(replicas) == 0),
                slot,
            )

        return replicated(find, W, marks)

    def _shared_over(self, z: Array) -> tuple:
        """The mesh axes whose devices hold the same z, and shares of its gradient."""
        varying, distinct = jax.typeof(z).manual_axis_type.varying, self.distinct_shards
        axes = (axis for axis in self.context.shards if axis not in distinct)
        is_typed = self.context.tracks_variance
        return tuple(axis for axis in axes if axis in varying or not is_typed)


def _add_to_totals(
    reader: Reader, is_gradient: bool, totals: Totals, z: Array, places: Places
) -> Totals:
    is_result = reader.role == ("inputs" if is_gradient else "outputs")
    return totals.with_rows(reader.rows(z, places, is_gradient), is_result)


def _count_unsure(count: Array, places: Places) -> Array:
    return count + jnp.sum(places.marks == UNSURE, dtype=count.dtype)


def _on_shares(
    axes: tuple, write: Callable, sink: Any, share: Array, places: Places
) -> Any:
    return sharded_like(write, sink, lax.psum(share, axes) if axes else share, places)


def _here(tree: Any) -> Any:
    return on_mesh(jax.sharding.get_abstract_mesh(), tree)


def _typed_as(old: Any, new: Any) -> Any:
    def typed(x: Array, y: Array) -> Array:
        return on_mesh(jax.typeof(x).sharding.mesh, y, PartitionSpec(*spec_of(x)))

    return jax.tree.map(typed, old, new)


@jax.custom_jvp
def _zero_with_derivative(z: Array) -> Array:
    """z − stop_gradient(z), for which z need not be computed."""
    return jnp.zeros_like(z)


_zero_with_derivative.defjvp(
    lambda primals, dots: (jnp.zeros_like(primals[0]), dots[0])
)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _tap(write: Callable, z: Array, sink: Any, places: Places) -> tuple[Array, Any]:
    """The identity, whose backward pass writes z's cotangent into the sink's."""
    return z, sink


_tap.defvjp(
    lambda write, z, sink, places: ((z, sink), places),
    lambda write, places, both: (both[0], write(both[1], both[0], places), None),
)
