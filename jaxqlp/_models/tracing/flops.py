"""The arithmetic of a program, with every trip of its loops.

XLA's count takes a loop's body once. The other trips are counted here, from shapes.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

# One flop for each entry. As in XLA's count, functions such as exp take none.
_ENTRY_BY_ENTRY = {
    *("abs", "add", "add_any", "convert_element_type", "div", "integer_pow", "max"),
    *("min", "mul", "neg", "reduce_max", "reduce_min", "reduce_sum", "select_n"),
    *("square", "sub"),
}


def flops_of(jaxpr: Any, compiled: jax.stages.Compiled) -> float:
    """A program's flops on each device. A `while_loop` counts for one trip."""
    live, _ = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    uncounted = _count(live, lambda scan: scan["length"]) - _count(live, _copies)
    shardings = jax.tree.leaves((compiled.input_shardings, compiled.output_shardings))
    devices = max((x.num_devices for x in shardings), default=1)
    return (compiled.cost_analysis() or {}).get("flops", 0) + uncounted / devices


def has_while_loop(jaxpr: Any) -> bool:
    """Whether some loop's length is unknown until it runs."""
    return any(
        eqn.primitive.name == "while"
        or any(map(has_while_loop, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def _copies(scan: dict) -> int:
    """How often a scan's body stands in the compiled program."""
    length, unroll = scan["length"], scan["unroll"]
    return min(length, unroll + length % unroll) if unroll else length


def _count(jaxpr: Any, trips: Callable[[dict], int]) -> int:
    def count(eqn: JaxprEqn) -> int:
        name, settings = eqn.primitive.name, eqn.params
        inner = [_count(body, trips) for body in jaxprs_in_params(eqn.params)]
        if name == "scan":
            return trips(settings) * sum(inner)
        if name == "shard_map":
            sizes = (settings["mesh"].shape[x] for x in settings["newly_manual_axes"])
            return math.prod(sizes) * sum(inner)
        return max(inner) if name == "cond" else sum(inner) + _own_flops(eqn)

    return sum(map(count, jaxpr.eqns))


def _own_flops(eqn: JaxprEqn) -> int:
    name, settings = eqn.primitive.name, eqn.params
    types: list = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    if name in _ENTRY_BY_ENTRY:
        return max(x.size for x in types)
    if name == "conv_general_dilated":
        kernel, out = types[1], settings["dimension_numbers"].rhs_spec[0]
        terms = [size for i, size in enumerate(kernel.shape) if i != out]
    elif name == "dot_general":
        terms = [types[0].shape[i] for i in settings["dimension_numbers"][0][0]]
    elif name == "ragged_dot_general":
        numbers = settings["ragged_dot_dimension_numbers"].dot_dimension_numbers
        terms = [types[0].shape[i] for i in numbers[0][0]]
    else:
        return 0
    return 2 * types[-1].size * math.prod(terms)
