"""Finding out, without computing anything, how a model uses each weight."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import JaxprEqn

from jaxqlp._models.calibration.grams import Layout, piece_axes
from jaxqlp._models.calibration.plan import Use
from jaxqlp._models.calibration.traced.batches import Batch
from jaxqlp._models.calibration.traced.program import Model, TracedModel
from jaxqlp._models.calibration.watching import Side, Watched, Watcher
from jaxqlp._models.parameters.selection import is_named_as_vector
from jaxqlp._models.tracing.interpreter import is_lookup, source_of
from jaxqlp._models.tracing.views import View

_PRODUCTS = {"conv_general_dilated", "dot_general", "ragged_dot_general"}


class Product(NamedTuple):
    """One place where the model uses a weight."""

    name: str
    use: Use
    layouts: dict[str, Layout]  # of its "inputs" and "outputs"
    dtype: Any  # of its data
    share: float  # of a matrix's entries in each piece that it takes
    runs: int | None  # over all steps and devices; None inside a `while_loop`
    origin: Hashable  # equal for products with equal statistics of their inputs


class Survey(NamedTuple):
    """How a model uses its weights. Only those in `uses` can be calibrated."""

    products: dict[Hashable, Product]
    uses: dict[str, list[Use]]  # in the order in which the model meets the weights
    left_dense: dict[str, str]  # for the path of each other one, the reason
    split_tables: list[str]  # those whose rows are looked up in several parts


def survey(
    program: TracedModel,
    names: dict[str, str],
    arrays: dict,
    data: Sequence,
    is_asked: bool,
) -> Survey:
    """Follow the weights at some paths. Paths with one name hold one weight.

    Unless `where` asked for them, stacked vectors do not count as tables: looking up
    each expert's bias is no reason to factor them.
    """
    surveyor = _Surveyor(program, {name: arrays[name].shape for name in names.values()})
    jax.eval_shape(lambda *args: surveyor.watch(names, *args) and None, arrays, data)
    reasons, uses = surveyor.reasons, defaultdict(list)
    for name, use, *_ in surveyor.products.values():
        uses[name].append(use)
    for name, found in list(uses.items()):
        if any(surveyor.scanned[name] & {*use.inputs, *use.outputs} for use in found):
            reasons[name] = (
                "a scan runs along one side of it, so it is a stack of vectors"
            )
        elif (
            not is_asked
            and is_named_as_vector(name)
            and all(use.operation == "lookup" for use in found)
        ):
            reasons[name] = "it is only looked up, and named as a bias or a scale"
        else:
            continue
        del uses[name]
    return Survey(
        {key: x for key, x in surveyor.products.items() if x.name in uses},
        dict(uses),
        {
            path: reasons.get(name, "it meets no product, convolution or lookup")
            for path, name in names.items()
            if name not in uses
        },
        [name for name, x in surveyor.table_parts.items() if sum(x.values()) > 1],
    )


def survey_of(model: Model, batch: Any) -> tuple[dict[str, str], Survey]:
    """The name of each selected path that the model reads, and the survey of those."""
    batch = Batch.of(batch)
    program = TracedModel.of(model, model.arrays, batch)
    names = model.names(program)
    return names, survey(program, names, model.arrays, batch.arrays, model.is_asked)


def multiplied_paths(program: TracedModel) -> set[str]:
    """The weights that reach a product with data, whatever happens on their way."""
    return {
        path
        for eqn, operands in program.operands.values()
        if eqn.primitive.name in _PRODUCTS and any(x.is_data for x in operands[:2])
        for x in operands[:2]
        for path in x.weights
    }


class _Surveyor(Watcher):
    def __init__(self, program: TracedModel, shapes: dict[str, tuple]) -> None:
        super().__init__(program)
        self.shapes = shapes
        self.inputs: list[Array] = []
        self.products: dict[Hashable, Product] = {}
        self.reasons: dict[str, str] = {}
        self.scanned: dict[str, set[int]] = defaultdict(set)
        self.table_parts: dict[str, dict[Hashable, int]] = defaultdict(dict)

    def see(self, W: Watched, use: Use, inputs: Side, multiply: Callable) -> Array:
        outputs = multiply(inputs.array, W)
        sides = {"inputs": inputs, "outputs": outputs}
        layouts = {role: Layout.of(W, use, side) for role, side in sides.items()}
        stored = use.outputs if use.operation == "lookup" else use.inputs + use.outputs
        share = self._share(W, stored, piece_axes(W, use, inputs))
        origin, layers = None, len(W.coordinates) - len(use.inputs + use.outputs)
        is_plain = W.is_in_order and len(use.inputs) == 1 and share == 1
        if is_plain and layers <= 1 and self._runs and not self.context.shards:
            self.inputs.append(inputs.array)  # so that its identity is not used again
            groups = layouts["inputs"].groups
            origin = id(inputs.array), self._scope, groups, W.is_conjugated
        self.products[self.product_id] = Product(
            W.name, use, layouts, outputs.array.dtype, share, self._runs, origin
        )
        return outputs.array

    def overlook(self, W: Watched) -> None:
        place = source_of(self.program.operands[self.context.place][0])
        self.reasons.setdefault(W.name, f"{place} does not use it as a matrix")

    def forming(self, W: View, eqn: JaxprEqn | None) -> None:
        if eqn is None:
            reason = "it is returned from a function, a branch or a loop"
        elif any(
            eqn.params.get(f"{x}_group_count", 1) > 1 for x in ("feature", "batch")
        ):
            reason = f"{source_of(eqn)} is grouped or depthwise"
        else:
            reason = f"{source_of(eqn)} needs its entries"
        for name in W.names():
            self.reasons.setdefault(name, reason)

    def looked_up(self, rows: Array, found: Any, eqn: JaxprEqn, table: Any) -> Array:
        is_rehearsal = self.context.is_rehearsal
        if isinstance(table, Watched) and is_lookup(eqn) and not is_rehearsal:
            indexed = {*eqn.params["dimension_numbers"].start_index_map}
            spans = enumerate(map(table.span, table.coordinates))
            stored = [i for i, span in spans if indexed & {*span}]
            if self._share(table, stored, []) < 1:
                self.table_parts[table.name][self.product_id] = self._runs or 2
        return super().looked_up(rows, found, eqn, table)

    def looping(
        self, step: Callable, carry: list, xs: list, length: int | None, args: list
    ) -> tuple[Callable, list]:
        for W in xs:
            if isinstance(W, Watched) and not W.lookup:
                spans = enumerate(map(W.span, W.coordinates))
                self.scanned[W.name] |= {i for i, span in spans if span == [0]}
        return super().looping(step, carry, xs, length, args)

    @property
    def _scope(self) -> tuple:
        """The enclosing loops and branches."""
        place, operands = self.context.place, self.program.operands
        eqns = (operands[place[:depth]][0] for depth in range(1, len(place)))
        return tuple(id(eqn) for eqn in eqns if eqn.primitive.name != "jit")

    @property
    def _runs(self) -> int | None:
        counts = [*(n for n, _ in self.context.loops), *self.distinct_shards.values()]
        return None if None in counts else math.prod(counts)

    def _share(self, W: Watched, stored: Sequence[int], pieces: list[int]) -> float:
        taken = math.prod(W.shape[i] for i in W.axes_of(stored) if i not in pieces)
        return taken / math.prod(self.shapes[W.name][i] for i in stored)
