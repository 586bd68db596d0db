"""What each value of a traced model is computed from."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn, Literal

from jaxqlp._models.tracing.control_flow import CONTROL_FLOW, scan_counts

# An equation and those that enclose it, since one jaxpr may be called many times.
Place = tuple[int, ...]

_GIVE_ALL_THE_SAME = {
    *("all_gather", "all_gather_invariant", "pmax", "pmin", "psum", "psum_invariant")
}
_TELL_DEVICES_APART = {"all_to_all", "axis_index", "ppermute", "reduce_scatter"}


class Sources(NamedTuple):
    """What one value depends on."""

    is_data: bool = False  # whether it depends on the batch
    weights: frozenset = frozenset()  # if not, the paths that it depends on
    mesh_axes: frozenset = frozenset()  # inside `shard_map`, those it differs along

    def varying(self, axes: Iterable) -> "Sources":
        """The sources of a value that differs along these mesh axes too."""
        return self._replace(mesh_axes=self.mesh_axes | {*axes})

    def constant(self, axes: Iterable) -> "Sources":
        """The sources of a value that no longer differs along these mesh axes."""
        return self._replace(mesh_axes=self.mesh_axes - {*axes})


Operands = dict[Place, tuple[JaxprEqn, list[Sources]]]


def union(*sources: Sources) -> Sources:
    """The sources of a value that is computed from all of these."""
    is_data = any(x.is_data for x in sources)
    weights = frozenset().union(*(x.weights for x in sources if not is_data))
    return Sources(is_data, weights, frozenset().union(*(x.mesh_axes for x in sources)))


def operand_sources(jaxpr: Any, inputs: Sequence[Sources]) -> Operands:
    """Every equation, however deep, with the sources of its operands.

    JAX's own types would not do for the mesh axes: `check_vma=False` leaves them
    out, and they call a value varying as soon as it meets one that is.
    """
    found: Operands = {}
    _follow(found, (), jaxpr, list(inputs))
    return found


def axes_in(spec: Any) -> set:
    """The mesh axes that a partition spec or an axis name mentions."""
    return {*jax.tree.leaves(spec if isinstance(spec, str) else tuple(spec))}


def _follow(found: Operands, outer: Place, jaxpr: Any, inputs: list) -> list[Sources]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Sources:
        return Sources() if isinstance(atom, Literal) else known.get(atom, Sources())

    for eqn in jaxpr.eqns:
        place, operands = (*outer, id(eqn)), list(map(read, eqn.invars))
        found[place] = eqn, operands
        known.update(zip(eqn.outvars, _results(found, place), strict=True))
    return list(map(read, jaxpr.outvars))


def _results(found: Operands, place: Place) -> list[Sources]:
    eqn, operands = found[place]
    name, settings = eqn.primitive.name, eqn.params

    def call(jaxpr: Any, inputs: list, choice: Sources | None = None) -> list[Sources]:
        """The sources of a body's results, including the `choice` that runs it."""
        choice = choice or Sources()
        inputs = [x.varying(choice.mesh_axes) for x in inputs]
        return [union(x, choice) for x in _follow(found, place, jaxpr, inputs)]

    def settled(step: Any, carry: list) -> list[Sources]:
        while True:
            results = step(carry)
            if (wider := list(map(union, carry, results))) == carry:
                return carry + results[len(carry) :]
            carry = wider

    if name == "scan":
        start, carried = scan_counts(settings)
        constants, xs = operands[:start], operands[start + carried :]
        return settled(
            lambda carry: call(settings["jaxpr"], constants + carry + xs),
            operands[start : start + carried],
        )
    if name == "while":
        middle = settings["cond_nconsts"]
        start = middle + settings["body_nconsts"]
        return settled(
            lambda carry: call(
                settings["body_jaxpr"],
                operands[middle:start] + carry,
                *call(settings["cond_jaxpr"], operands[:middle] + carry),
            ),
            operands[start:],
        )
    if name == "cond":
        each = [call(x, operands[1:], operands[0]) for x in settings["branches"]]
        return list(map(union, *each))
    if name == "shard_map":
        shards = list(
            map(Sources.varying, operands, map(axes_in, settings["in_specs"]))
        )
        results = call(settings["jaxpr"], shards)
        return [x.constant(settings["newly_manual_axes"]) for x in results]
    if name in CONTROL_FLOW:
        return call(settings.get("jaxpr", settings.get("call_jaxpr")), operands)

    result = union(*operands)
    axes = settings.get("axis_name", settings.get("axes"))
    if name in _GIVE_ALL_THE_SAME and not settings.get("axis_index_groups"):
        result = result.constant(axes_in(axes))
    elif name in _TELL_DEVICES_APART:
        result = result.varying(axes_in(axes))
    return [result] * len(eqn.outvars)
