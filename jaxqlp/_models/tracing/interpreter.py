"""Evaluating a traced model with views in place of some of its arrays."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal
from jax.sharding import NamedSharding, PartitionSpec

from jaxqlp._base.transforms.meshes import explicit_mesh, padded, spec_of, varying_over
from jaxqlp._base.transforms.primitives import bind
from jaxqlp._base.transforms.trees import split_leaves
from jaxqlp._models.parameters.placement import placed, replicated
from jaxqlp._models.tracing.control_flow import CONTROL_FLOW
from jaxqlp._models.tracing.rearrangements import REARRANGEMENTS, is_inside
from jaxqlp._models.tracing.views import Joined, NoRule, View, is_view, specs

# These change no value, and mean for each part what they mean for the whole.
_PART_BY_PART = {"name", "pvary", "stop_gradient"}
_PLACEMENTS = {"reshard", "sharding_constraint", "device_put"}


class Contraction(NamedTuple):
    """The axes of a product of data x with a weight W."""

    x_summed: tuple[int, ...]
    W_summed: tuple[int, ...]
    x_batch: tuple[int, ...]
    W_batch: tuple[int, ...]

    def x_free(self, x: Any) -> list[int]:
        """The axes of x that count samples."""
        return [i for i in range(x.ndim) if i not in self.x_summed + self.x_batch]

    def W_free(self, W: Any) -> list[int]:
        """The axes of W that become outputs."""
        return [i for i in range(W.ndim) if i not in self.W_summed + self.W_batch]


class Site(NamedTuple):
    """What the model asked of a product."""

    precision: Any
    dtype: Any
    split: tuple  # the explicit mesh axes of the result


class Interpreter:
    """Follows views to the operations that use them, which subclasses define.

    Attributes:
        state: any pytree that a subclass updates. It is carried through control flow.
    """

    def __init__(self, state: Any = None) -> None:
        self.state = state

    def dot(self, x: Array, W: Any, axes: Contraction, site: Site) -> Array:
        """The product, with the axes (*batch, *samples, *outputs)."""
        raise NotImplementedError

    def convolve(self, x: Array, W: Any, settings: dict, site: Site) -> Array:
        """An ungrouped convolution."""
        raise NotImplementedError

    def ragged_dot(self, x: Array, W: Any, sizes: Array, site: Site) -> Array:
        """`lax.ragged_dot`."""
        raise NotImplementedError

    def custom_derivative(self, eqn: JaxprEqn, args: list) -> list:
        """The call of a function with a derivative rule of its own."""
        raise NotImplementedError

    def gather(self, eqn: JaxprEqn, table: Any, indices: Array) -> Any:
        """A view of the gathered matrices, or an array of the gathered rows."""
        if not is_lookup(eqn):
            with contextlib.suppress(NoRule):
                return rearranged(eqn, [table, indices])
        found = rearranged(eqn, [table, indices], fill_value=0)
        rows = self.looked_up(form(found, eqn.outvars[0]), found, eqn, table)
        if eqn.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return rows

        def fill(rows: Array, indices: Array) -> Array:
            inside = is_inside(table.shape, indices, **eqn.params)
            return jnp.where(
                inside, rows, np.array(eqn.params["fill_value"], rows.dtype)
            )

        return placed(fill, PartitionSpec(*spec_of(rows)), rows, indices)

    def looked_up(self, rows: Array, found: Any, eqn: JaxprEqn, table: Any) -> Array:
        """Sees the rows that were gathered from a table, formed and as a view."""
        return rows

    def cost_of_forming(self, W: View) -> int:
        """Of two views in one product, the cheaper is formed."""
        return math.prod(W.shape)

    def jitted(self, jaxpr: Any, args: list) -> list:
        """The call of a function under `jax.jit`."""
        return self.run(jaxpr, args)

    def forming(self, W: View, eqn: JaxprEqn | None) -> None:
        """Sees each view that must be formed; `eqn` is None for a function's result."""

    def looping(
        self, step: Callable, carry: list, xs: list, length: int | None, args: list
    ) -> tuple[Callable, list]:
        """May wrap a loop's `step(carry, index, layers)`, and change its first carry.

        `args` are all of the loop's. A `while_loop` has no length and no index.
        """
        return step, carry

    def branching(self, branches: list[Callable], args: list) -> list[Callable]:
        """May wrap the branches of a `cond`."""
        return branches

    def sharding(self, body: Callable, settings: dict) -> Callable:
        """May wrap the body of a `shard_map`."""
        return body

    def call(self, function: Callable, types: Sequence, views: Sequence) -> Any:
        """`function(*views)`, traced as if its arguments had these types."""
        jaxpr, rebuild = trace(function, types)
        return rebuild(self.run_formed(jaxpr, list(views)))

    def run(self, jaxpr: Any, args: Sequence) -> list:
        """The results of a jaxpr, open or closed, some of which may be views."""
        consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True)
        )
        last_use = {
            var: eqn for eqn in jaxpr.eqns for var in _variables(eqn.invars)
        } | dict.fromkeys(_variables(jaxpr.outvars))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for eqn in jaxpr.eqns:
            with _as_traced(eqn):
                results = self.evaluate(eqn, list(map(read, eqn.invars)))
            values.update(zip(eqn.outvars, results, strict=True))
            for var in _variables(eqn.invars):  # outside jit, this frees memory
                if last_use[var] is eqn:
                    values.pop(var, None)
        return list(map(read, jaxpr.outvars))

    def run_formed(self, jaxpr: Any, args: Sequence) -> list:
        """The results of a jaxpr, as arrays."""
        outvars = getattr(jaxpr, "jaxpr", jaxpr).outvars
        return self.formed(self.run(jaxpr, args), outvars, None)

    def formed(self, values: Sequence, atoms: Sequence, eqn: JaxprEqn | None) -> list:
        """The values as arrays, with the types that the trace gave them."""
        for W in filter(is_view, values):
            self.forming(W, eqn)
        return [form(x, atom) for x, atom in zip(values, atoms, strict=True)]

    def threaded(self, function: Callable) -> Callable:
        """The function, with `state` as its first argument and its first result."""

        def pure(state: Any, *args: Any) -> tuple:
            outer, self.state = self.state, state
            try:
                results = function(*args)
                return self.state, results
            finally:
                self.state = outer

        return pure

    def evaluate(self, eqn: JaxprEqn, args: list) -> list:
        """The results of one equation."""
        if any(map(is_view, args)):
            state = self.state
            try:
                results = self._follow(eqn, args)
                return list(results) if eqn.primitive.multiple_results else [results]
            # The second comes from a rule that cannot compare two symbolic sizes.
            except (NoRule, jax.errors.InconclusiveDimensionOperation):
                self.state = state
            args = self.formed(args, eqn.invars, eqn)
        return bind(eqn, args)

    def _follow(self, eqn: JaxprEqn, args: list) -> Any:
        name = eqn.primitive.name
        if name in CONTROL_FLOW:
            return CONTROL_FLOW[name](self, eqn, args)
        if name in _PART_BY_PART:
            return jax.tree.map(partial(_on_part, eqn), args[0])
        if name in _PLACEMENTS:
            return _moved(eqn, args)
        if name == "gather":
            return self.gather(eqn, *args)
        if name in REARRANGEMENTS:
            return rearranged(eqn, args)
        if name == "dot_general":
            return self._dot_general(eqn, args)
        if len(args) < 2 or is_view(args[0]) or isinstance(args[1], Joined):
            raise NoRule
        x, W, *rest = args
        settings = dict(eqn.params)
        if name == "conv_general_dilated":
            if settings["feature_group_count"] == settings["batch_group_count"] == 1:
                return self.convolve(x, W, settings, _site(eqn))
        elif name == "ragged_dot_general" and is_basic_ragged_dot(eqn):
            return self.ragged_dot(x, W, rest[0], _site(eqn))
        raise NoRule

    def _dot_general(self, eqn: JaxprEqn, args: list) -> Array:
        if all(map(is_view, args)):  # one must play the data
            i = int(np.argmin([self.cost_of_forming(x) for x in args]))
            args = list(args)
            [args[i]] = self.formed([args[i]], [eqn.invars[i]], eqn)
        (summed, batch), site = eqn.params["dimension_numbers"], _site(eqn)
        step = 1 if is_view(args[1]) else -1
        x, W = args[::step]
        axes = Contraction(*map(tuple, (*summed[::step], *batch[::step])))
        if step == 1:
            return self._dot_pieces(x, W, axes, site)
        # The weight came first, and so do its axes in the result.
        start = len(axes.W_batch)
        outputs = range(start, start + len(axes.W_free(W)))
        order = [i for i in range(len(site.split)) if i not in outputs] + [*outputs]
        site = site._replace(split=tuple(site.split[i] for i in order))
        return lax.transpose(self._dot_pieces(x, W, axes, site), np.argsort(order))

    def _dot_pieces(self, x: Array, W: Any, axes: Contraction, site: Site) -> Array:
        if not is_view(W):
            return dense_dot(x, W, axes, site)
        if not isinstance(W, Joined):
            return self.dot(x, W, axes, site)
        sizes = [piece.shape[W.axis] for piece in W.parts]
        if W.axis in axes.W_batch:
            place = axes.W_batch.index(W.axis)
            pairs = zip(lax.split(x, sizes, axes.x_batch[place]), W.parts, strict=True)
            results = [self._dot_pieces(*pair, axes, site) for pair in pairs]
            return jnp.concatenate(results, place)
        if W.axis in axes.W_summed:
            shares = lax.split(x, sizes, axes.x_summed[axes.W_summed.index(W.axis)])
            pairs = zip(shares, W.parts, strict=True)
            return sum(self._dot_pieces(*pair, axes, site) for pair in pairs)  # type: ignore[return-value]
        free = axes.W_free(W)
        results = [self._dot_pieces(x, piece, axes, site) for piece in W.parts]
        return jnp.concatenate(results, free.index(W.axis) - len(free))


def trace(function: Callable, types: Sequence) -> tuple[Any, Callable]:
    """The function's jaxpr, and what makes its result from the jaxpr's."""
    rebuilders = []

    def flat(*arrays: Array) -> list:
        results, rebuild = split_leaves(
            function(*arrays), lambda x: isinstance(x, jax.core.Tracer)
        )
        rebuilders.append(rebuild)
        return results

    jaxpr = jax.make_jaxpr(flat)(*types)
    return jaxpr, lambda results: rebuilders[-1](map(jnp.asarray, results))


def source_of(eqn: JaxprEqn) -> str:
    """The operation and the line of the model that asked for it."""
    line = source_info_util.summarize(eqn.source_info)
    return f"{eqn.primitive.name} at {line}" if line else eqn.primitive.name


def form(x: Any, atom: Any) -> Array:
    """A view or an array, as an array that is split as in the trace."""
    if not is_view(x):
        return x
    return placed(type(x).form, PartitionSpec(*spec_of(atom.aval)), x)


def dense_dot(x: Array, W: Array, axes: Contraction, site: Site) -> Array:
    """`Interpreter.dot` for a weight that is an array."""
    product = partial(
        lax.dot_general,
        dimension_numbers=(axes[:2], axes[2:]),
        precision=site.precision,
        preferred_element_type=site.dtype,
    )
    return placed(product, PartitionSpec(*site.split), x, W)


@contextlib.contextmanager
def _as_traced(eqn: JaxprEqn) -> Iterator[None]:
    """The equation's own mesh, source line and profiler name."""
    names = source_info_util.current_name_stack() + eqn.source_info.name_stack
    with (
        source_info_util.user_context(eqn.source_info.traceback, name_stack=names),
        eqn.ctx.manager,
    ):
        yield


def _variables(atoms: Sequence) -> list:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _site(eqn: JaxprEqn) -> Site:
    result: Any = eqn.outvars[0].aval
    return Site(eqn.params["precision"], result.dtype, spec_of(result))


def rearranged(eqn: JaxprEqn, args: list, **changes: Any) -> Any:
    """The views that result from a rearrangement, perhaps with other settings."""
    rule = partial(REARRANGEMENTS[eqn.primitive.name], **eqn.params | changes)
    if explicit_mesh(args) is None:
        return rule(*args)
    found = jax.eval_shape(partial(replicated, rule), *args)
    splits = [spec_of(var.aval) for var in eqn.outvars]
    if eqn.primitive.multiple_results:
        return placed(rule, list(map(specs, found, splits)), *args)
    return placed(rule, specs(found, splits[0]), *args)


def _on_part(eqn: JaxprEqn, part: Array) -> Array:
    if eqn.primitive.name == "pvary":  # a part may vary over these axes already
        return varying_over(eqn.params["axes"], part)
    return bind(eqn, [part])[0]


def _moved(eqn: JaxprEqn, args: list) -> Any:
    """Give each part its share of the sharding that the model asks of the weight."""
    [W, *others], result = args, eqn.outvars[0].aval
    move, target = {
        "reshard": (jax.sharding.reshard, getattr(result, "sharding", None)),
        "sharding_constraint": (
            lax.with_sharding_constraint,
            eqn.params.get("sharding"),
        ),
        "device_put": (jax.device_put, eqn.params.get("devices", [None])[0]),
    }[eqn.primitive.name]
    if others or not isinstance(target, NamedSharding | None):
        raise NoRule
    if target is not None:
        shares = specs(W, padded(target.spec, W.ndim))
        W = jax.tree.map(lambda x, spec: move(x, target.update(spec=spec)), W, shares)
    return [W] if eqn.primitive.multiple_results else W


def is_lookup(eqn: JaxprEqn) -> bool:
    """Whether a gather takes vectors, as an embedding does, rather than matrices."""
    return sum(size > 1 for size in eqn.params["slice_sizes"]) <= 1


def is_basic_ragged_dot(eqn: JaxprEqn) -> bool:
    """Whether it is what `lax.ragged_dot` makes."""
    numbers = eqn.params["ragged_dot_dimension_numbers"]
    return (
        [getattr(var.aval, "ndim", None) for var in eqn.invars] == [2, 3, 1]
        and numbers.dot_dimension_numbers == (((1,), (1,)), ((), ()))
        and tuple(numbers.rhs_group_dimensions) == (0,)
        and eqn.params["group_offset"] is None
    )
