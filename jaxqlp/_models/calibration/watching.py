"""Running the dense model, and stopping at each product with a watched weight."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.sharding import PartitionSpec

from jaxqlp._base.transforms.meshes import spec_of, varying_over
from jaxqlp._models.calibration.padding.control_flow import (
    marked_branches,
    marked_loop,
    marked_shards,
)
from jaxqlp._models.calibration.padding.marks import (
    PADDING,
    REAL,
    has_marks,
    marked,
    marks_of,
    pooled,
    spread,
    unmarked,
)
from jaxqlp._models.calibration.padding.rules import RULES, unsure_marks
from jaxqlp._models.calibration.plan import Use
from jaxqlp._models.calibration.traced.program import TracedModel
from jaxqlp._models.calibration.traced.sources import Place, union
from jaxqlp._models.parameters.placement import on_mesh, placed, replicated
from jaxqlp._models.tracing.control_flow import CONTROL_FLOW
from jaxqlp._models.tracing.interpreter import (
    Contraction,
    Interpreter,
    Site,
    dense_dot,
    is_lookup,
    rearranged,
    source_of,
)
from jaxqlp._models.tracing.rearrangements import REARRANGEMENTS
from jaxqlp._models.tracing.views import Joined, NoRule, View, is_view, pytree

_REORDERING = REARRANGEMENTS.keys() - {
    *("conj", "convert_element_type", "copy", "div", "mul", "neg", "transpose")
}


class Side(NamedTuple):
    """The data on one side of a product."""

    array: Array
    axes: dict[int, int]  # for each axis that it shares with the view, its own
    features: list[int]  # its axes that the weight reads or writes
    marks: Array | None = None  # of its samples


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Watched(View):
    """A stored weight's entries, rearranged and perhaps times a scalar gain.

    The parts are the array, the gain, each entry's stored coordinates, and perhaps the
    difference from a base.
    """

    has_base: bool = False
    is_conjugated: bool = False
    is_in_order: bool = True  # whether no entry has been moved along an axis
    lookup: Use | None = None  # of gathered rows: their use, if they meet no product

    @classmethod
    def of(cls, name: str, W: Array, difference: Array | None) -> "Watched":
        """The view of a stored weight."""
        ranges = (jnp.arange(size, dtype=jnp.int32) for size in W.shape)
        coordinates = jnp.meshgrid(*ranges, indexing="ij", sparse=True)
        parts = W, jnp.ones([1] * W.ndim, W.dtype), *coordinates
        if difference is None:
            return cls(parts, name, W.shape)
        return cls((*parts, difference), name, W.shape, has_base=True)

    @property
    def difference(self) -> "Watched":
        """The same view of the weight minus its base."""
        parts = self.parts[-1], *self.parts[1:-1]
        return dataclasses.replace(self, parts=parts, has_base=False)

    @property
    def gain(self) -> Array:
        """The scalar that the model has multiplied it by."""
        return self.parts[1].ravel()[0]

    @property
    def coordinates(self) -> tuple[Array, ...]:
        """For each stored axis, each entry's index along it."""
        return self.parts[2 : len(self.parts) - self.has_base]

    def form(self) -> Array:
        """The rearranged weight, as an array."""
        return jnp.broadcast_to(self.parts[0], self.shape)

    def widened(self, part: Array, shape: tuple[int, ...]) -> Array:
        """Coordinates may be repeated freely."""
        return jnp.broadcast_to(part, shape)

    def scaled(self, function: Callable[[Array], Array]) -> Self:
        """Scale the entries, the gain and any difference from a base."""
        parts = (*map(function, self.parts[:2]), *self.coordinates)
        if self.has_base:
            parts += (function(self.parts[-1]),)
        return dataclasses.replace(self, parts=parts)

    def conjugated(self) -> Self:
        """The conjugate, flagged so that statistics describe the stored weight."""
        flipped = dataclasses.replace(self, is_conjugated=not self.is_conjugated)
        return flipped.mapped(jnp.conj)

    def axes_of(self, stored: Sequence[int]) -> list[int]:
        """The view's axes along which these axes of the stored weight run."""
        return sorted({i for axis in stored for i in self.span(self.coordinates[axis])})

    def position(self, stored: Sequence[int], shape: Sequence[int]) -> Array:
        """Each entry's flat index along some axes of the stored shape."""
        flat = jnp.zeros([1] * self.ndim, jnp.int32)
        for axis in stored:
            flat = flat * shape[axis] + self.coordinates[axis]
        return flat

    def use(self, summed: Sequence, free: Sequence, operation: str) -> Use | None:
        """What a product does with the stored axes, unless it mixes the two sides."""
        inputs, outputs = (
            tuple(
                i for i, x in enumerate(self.coordinates) if {*self.span(x)} & {*axes}
            )
            for axes in (summed, free)
        )
        is_matrix = inputs and outputs and not {*inputs} & {*outputs}
        return Use(inputs, outputs, operation) if is_matrix else None


class Context(NamedTuple):
    """Where in the program a `Watcher` is."""

    place: Place = ()  # of the current equation
    operand_marks: Sequence = ()
    result_marks: Sequence = ()
    layer_marks: Array | None = None  # of a mask that fits no input, outside shards
    loops: tuple = ()  # the length and the index of each enclosing loop
    shards: Mapping = MappingProxyType({})  # the size of each enclosing manual axis
    tracks_variance: bool = True  # whether the innermost `shard_map` has check_vma
    divisor: int = 1  # the steps and devices that share a masked input's positions
    is_rehearsal: bool = False  # whether this body runs only to learn its marks
    is_repeat: bool = False  # whether it also runs elsewhere, with its side effects


class Watcher(Interpreter):
    """Computes what the dense model does, with marks, and shows `see` each product.

    Attributes:
        lost: the operations that had no rule for marks.
    """

    def __init__(self, program: TracedModel, state: Any = None) -> None:
        super().__init__(state)
        self.program, self.context = program, Context()
        self.lost: dict[str, None] = {}
        self._products_so_far: dict[Place, int] = {(): 0}

    @contextlib.contextmanager
    def within(self, **changes: Any) -> Iterator[None]:
        """Enter an inner context."""
        outer, self.context = self.context, self.context._replace(**changes)
        try:
            yield
        finally:
            self.context = outer

    def see(self, W: Watched, use: Use, inputs: Side, multiply: Callable) -> Array:
        """Return `multiply(inputs.array, W).array`. That function gives a `Side`."""
        raise NotImplementedError

    def custom_derivative(self, eqn: JaxprEqn, args: list) -> list:
        """Run the body of a function with a custom rule, to see its products."""
        return self.run_formed(eqn.params["call_jaxpr"], args)

    def overlook(self, W: Watched) -> None:
        """Sees each product that treats the stored weight as no matrix."""

    def watch(
        self,
        names: dict[str, str],
        arrays: dict,
        data: Sequence,
        differences: Mapping = MappingProxyType({}),
    ) -> list:
        """The program's results, with the weights at some paths watched under names."""
        weights = [
            Watched.of(names[path], arrays[path], differences.get(names[path]))
            if path in names
            else arrays[path]
            for path in self.program.paths
        ]
        return self.run_formed(self.program.jaxpr, [*weights, *data])

    @property
    def product_id(self) -> Hashable:
        """A key for the current product, equal in every run of the program."""
        return self.context.place, self._products_so_far[self.context.place]

    @property
    def distinct_shards(self) -> dict[Any, int]:
        """The mesh axes along which devices compute different products here."""
        if not (shards := self.context.shards):
            return {}
        eqn, operands = self.program.operands[self.context.place]
        varying = union(*operands).mesh_axes
        if eqn.primitive.name == "shard_map":  # a result of its body
            varying = frozenset(shards)
        return {axis: size for axis, size in shards.items() if axis in varying}

    def evaluate(self, eqn: JaxprEqn, args: list) -> list:
        """The results of one equation, with their marks."""
        name, place = eqn.primitive.name, (*self.context.place, id(eqn))
        # A body that is repeated must not print or call back again.
        is_muted = self.context.is_repeat and bool(eqn.effects)
        if is_muted and name not in CONTROL_FLOW and not eqn.outvars:
            return []
        self._products_so_far[place] = 0
        with self.within(place=place):
            if name in CONTROL_FLOW and (is_muted or any(map(is_view, args))):
                with contextlib.suppress(NoRule):
                    results = CONTROL_FLOW[name](self, eqn, args)
                    return list(map(marked, results, map(marks_of, results)))
            args, after = self._marks_around(eqn, args)
            before = list(map(marks_of, args))
            with self.within(operand_marks=before, result_marks=after):
                results = super().evaluate(eqn, list(map(unmarked, args)))
        if name in _REORDERING:
            results = list(map(_out_of_order, results))
        pairs = zip(results, after, strict=True)
        return [x if is_view(x) else marked(x, marks) for x, marks in pairs]

    def marks_after(self, eqn: JaxprEqn, args: list) -> Any:
        """Apply the operation's rule for marks."""
        if eqn.primitive.name not in RULES:
            raise NoRule
        return RULES[eqn.primitive.name](eqn, args)

    def looping(
        self, step: Callable, carry: list, xs: list, length: int | None, args: list
    ) -> tuple[Callable, list]:
        """Note the loop in the context of its steps, and carry marks through it."""

        def counted(carry: list, index: Any, layers: list) -> list:
            with self.within(loops=(*self.context.loops, (length, index))):
                return step(carry, index, layers)

        if length == 0 or not has_marks(args):
            return counted, carry
        return marked_loop(counted, carry, xs, self._rehearse, self.context.shards)

    def branching(self, branches: list[Callable], args: list) -> list[Callable]:
        """Carry marks through a `cond`."""
        if not has_marks(args):
            return branches
        return marked_branches(branches, args, self._rehearse, self.context.shards)

    def sharding(self, body: Callable, settings: dict) -> Callable:
        """Note a `shard_map` in the context of its body, and carry marks through it."""
        mesh = settings["mesh"]
        axes = {a: mesh.shape[a] for a in sorted(settings["newly_manual_axes"])}

        def on_shards(args: list) -> list:
            shards, checks = {**self.context.shards, **axes}, settings["check_vma"]
            with self.within(shards=shards, tracks_variance=checks, layer_marks=None):
                return marked_shards(body, args, axes, settings["out_specs"])

        return on_shards

    def dot(self, x: Array, W: Watched, axes: Contraction, site: Site) -> Array:
        """The product, with the axes (*batch, *samples, *outputs)."""
        free, samples = axes.W_free(W), [*axes.x_batch, *axes.x_free(x)]
        features = list(range(len(samples), len(samples) + len(free)))
        places = dict(zip(axes.W_batch, range(len(samples)), strict=False))
        places |= dict(zip(free, features, strict=True))
        known = (marks for marks in self.context.operand_marks if marks is not None)
        before = after = next(known, None)
        if before is not None:
            before = pooled(before, axes.x_summed)
            shape = [before.shape[i] for i in samples] + [1] * len(free)
            after = before.transpose(*samples, *axes.x_summed).reshape(shape)
        shared = zip(
            axes.W_batch + axes.W_summed, axes.x_batch + axes.x_summed, strict=True
        )
        return self._show(
            W,
            W.use(axes.W_summed, free, "dot"),
            Side(x, dict(shared), [*axes.x_summed], before),
            lambda x, W: Side(
                dense_dot(x, W.form(), axes, site), places, features, after
            ),
        )

    def convolve(self, x: Array, W: Watched, settings: dict, site: Site) -> Array:
        """A convolution. Only its outputs are recorded, so it needs no patches."""
        (_, read, *_), (out, *summed), (_, written, *_) = settings["dimension_numbers"]

        def multiply(x: Array, W: Watched) -> Side:
            y = lax.conv_general_dilated(x, W.form(), **settings)
            return Side(y, {out: written}, [written], self.context.result_marks[0])

        inputs = Side(x, {summed[0]: read}, [read], self.context.operand_marks[0])
        return self._show(W, W.use(summed, [out], "convolution"), inputs, multiply)

    def ragged_dot(self, x: Array, W: Watched, sizes: Array, site: Site) -> Array:
        """`lax.ragged_dot`, shown as if each row of x had gathered its own matrix."""

        def product(x: Array, W: Array, sizes: Array) -> Array:
            return lax.ragged_dot(x, W, sizes, site.precision, site.dtype)

        def by_row(W: Watched, sizes: Array, marks: Array | None) -> tuple:
            rows = jnp.arange(len(x), dtype=sizes.dtype)
            groups = jnp.searchsorted(
                jnp.cumsum(sizes), rows, "right", method="compare_all"
            )
            is_grouped = (groups < len(sizes))[:, None]  # the other rows give zero
            marks = spread(REAL if marks is None else marks, is_grouped.shape)
            W = _out_of_order(W).scaled(lambda x: x[:1])  # never copied by row
            found = W.selected(0, len(x), lambda part: part.at[groups].get(mode="clip"))
            return found, jnp.where(is_grouped, marks, PADDING)

        def multiply(x: Array, rows: Watched) -> Side:
            matrices = W if rows.has_base == W.has_base else W.difference
            y = placed(product, PartitionSpec(*site.split), x, matrices.form(), sizes)
            return Side(y, {0: 0, 2: 1}, [1], marks)

        rows, marks = replicated(by_row, W, sizes, self.context.result_marks[0])
        inputs = Side(x, {0: 0, 1: 1}, [1], marks)
        return self._show(rows, W.use([1], [2], "dot"), inputs, multiply)

    def gather(self, eqn: JaxprEqn, table: Any, indices: Array) -> Any:
        """A gather at fixed indices stays a view: it may only reorder a weight."""
        _, (_, sources) = self.program.operands[self.context.place]
        if isinstance(table, Watched) and is_lookup(eqn) and not sources.is_data:
            try:
                found = rearranged(eqn, [table, indices])
                return dataclasses.replace(found, lookup=_lookup(eqn, table))
            except NoRule:
                pass
        return super().gather(eqn, table, indices)

    def looked_up(self, rows: Array, found: Any, eqn: JaxprEqn, table: Any) -> Array:
        """Show a lookup to `see`, as a product with one-hot inputs."""
        if not is_lookup(eqn):
            return rows
        marks = self.context.result_marks[0]
        return self._look_up(rows, found, _lookup(eqn, table), marks)

    def cost_of_forming(self, W: View) -> int:
        """Zero for rows of a table, so that they play the data in a product."""
        return 0 if getattr(W, "lookup", None) else math.prod(W.shape)

    def formed(self, values: Sequence, atoms: Sequence, eqn: JaxprEqn | None) -> list:
        """The values as marked arrays. Forming gathered rows makes them a lookup."""

        def settled(x: Any) -> Any:
            if isinstance(x, Joined):
                return dataclasses.replace(x, parts=tuple(map(settled, x.parts)))
            if isinstance(x, Watched) and x.lookup:
                rows = self._look_up(x.form(), x, x.lookup, None)
                return dataclasses.replace(x, parts=(rows, *x.parts[1:]), lookup=None)
            return x

        arrays = super().formed([settled(unmarked(x)) for x in values], atoms, eqn)
        return list(map(marked, arrays, map(marks_of, values)))

    def _marks_around(self, eqn: JaxprEqn, args: list) -> tuple[list, list]:
        """The operands as a rule for marks takes them, and the marks of each result."""
        if not has_marks(args):
            return args, [None] * len(eqn.outvars)
        here = jax.sharding.get_abstract_mesh()
        args = [marked(x, on_mesh(here, marks_of(x))) for x in args]
        if eqn.primitive.name in ("concatenate", "stack"):  # a view has no marks
            args = self.formed(args, eqn.invars, eqn)
        try:
            found = replicated(lambda args: self.marks_after(eqn, args), args)
        except NoRule:
            self.lost[source_of(eqn)] = None
            found = unsure_marks(eqn, args)
        found = found if isinstance(found, list) else [found] * len(eqn.outvars)
        return args, varying_over(self.context.shards, found)

    def _rehearse(self, function: Callable, *args: Any) -> list:
        with self.within(is_rehearsal=True, is_repeat=True):
            return self.threaded(function)(self.state, *args)[1]

    def _look_up(self, rows: Array, W: Watched, use: Use | None, marks: Any) -> Array:
        features = W.axes_of(use.outputs) if use else []
        if use is None or not features or {*features} & {*W.axes_of(use.inputs)}:
            return rows
        axes = {i: i for i in range(rows.ndim)}
        chosen = sum(W.coordinates[i] for i in use.inputs).astype(rows.dtype)  # type: ignore[union-attr]

        def multiply(_: Array, found: Watched) -> Side:
            split = PartitionSpec(*spec_of(rows))
            own = rows if found is W else placed(Watched.form, split, found)
            return Side(own, axes, features, marks)

        return self._show(W, use, Side(chosen, axes, []), multiply)

    def _show(self, W: Watched, use: Use | None, inputs: Side, multiply: Any) -> Array:
        if self.context.is_rehearsal:
            return multiply(inputs.array, W).array
        self._products_so_far[self.context.place] += 1
        if use is None or not jnp.issubdtype(inputs.array.dtype, jnp.inexact):
            self.overlook(W)
            return multiply(inputs.array, W).array
        return self.see(W, use, inputs, multiply)


def _out_of_order(x: Any) -> Any:
    return dataclasses.replace(x, is_in_order=False) if isinstance(x, Watched) else x


def _lookup(eqn: JaxprEqn, table: Watched) -> Use | None:
    indexed = eqn.params["dimension_numbers"].start_index_map
    sizes = eqn.params["slice_sizes"]
    if any(1 < sizes[i] < table.shape[i] for i in indexed):
        return None  # each sample may have taken other columns
    rows = [i for i in indexed if sizes[i] == 1]
    return table.use(rows, [i for i, n in enumerate(sizes) if n > 1], "lookup")
