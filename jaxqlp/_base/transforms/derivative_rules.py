"""Derivative rules that survive every transformation.

`jax.custom_jvp` would be the tool, but reverse mode through a `scan` discards the
rule, and a second derivative then goes through the kernel's own loops: wrong for
complex input, NaN for singular input. A primitive cannot be discarded. This one
is the identity on a function's outputs, and exists only to carry their rule.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxqlp._base.transforms.primitives import define_batching
from jaxqlp._base.transforms.trees import flatten

Rule = Callable[[Any, Any, Any], Any]


def attach(rule: Rule, inputs: Any, outputs: Any) -> Any:
    """Return `outputs`, computed from constant `inputs`, as a function of them.

    Their tangents are `rule(inputs, outputs, input_tangents)`, with None for an
    integer output. The rule must be differentiable and close over no tracers.
    """
    leaves, tree = jax.tree.flatten((inputs, outputs))
    count = len(jax.tree.leaves(inputs))
    results = _attach_p.bind(*leaves, rule=rule, tree=tree, count=count, mapped=())
    return jax.tree.unflatten(jax.tree.structure(outputs), results)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Unfilled:
    """An input of a rule that runs a user's code. Its constants get no tangents.

    A tangent of zero would not do: the code may have an infinite derivative there.
    """

    value: Any

    def tangent_of(self, function: Callable, tangents: "Unfilled") -> Any:
        """The tangent of `function(self.value)`."""
        leaves, tree = flatten(self)
        moving = {
            i: dx for i, dx in enumerate(tree.flatten_up_to(tangents)) if dx is not None
        }

        def of_moving(values: dict) -> Any:
            return function(
                tree.unflatten((dict(enumerate(leaves)) | values).values()).value
            )

        return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


def _outputs(*leaves: Any, count: int, **_: Any) -> list:
    return list(leaves[count:])


def _jvp(primals: tuple, tangents: tuple, **parameters: Any) -> tuple[list, list]:
    rule, tree, count = (parameters[name] for name in ("rule", "tree", "count"))
    results = _attach_p.bind(*primals, **parameters)

    def apply_rule(leaves: list, given: list) -> list:
        inputs, outputs = tree.unflatten(leaves)
        d_inputs = jax.tree.unflatten(jax.tree.structure(inputs), given)
        filled = jax.tree.map(
            _filled, inputs, d_inputs, is_leaf=lambda x: isinstance(x, Unfilled)
        )
        d_outputs = rule(inputs, outputs, filled)
        return flatten(outputs)[1].flatten_up_to(d_outputs)

    for axes in parameters["mapped"]:
        apply_rule = jax.vmap(apply_rule, ([*axes, *[0] * len(results)], list(axes)))
    given = [None if isinstance(dx, ad.Zero) else dx for dx in tangents[:count]]
    found = apply_rule([*primals[:count], *results], given)
    return results, [
        ad.Zero(jax.typeof(y).to_tangent_aval()) if dy is None else dy
        for y, dy in zip(results, found, strict=True)
    ]


def _filled(x: Any, dx: Any) -> Any:
    """The tangent, with zeros for a constant's."""
    if dx is not None:
        return dx
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return jnp.zeros_like(x)
    return np.zeros(x.shape, jax.dtypes.float0)


def _batch(leaves: tuple, axes: tuple, **parameters: Any) -> tuple[list, list]:
    """Inputs keep their batch axes, which are recorded for the rule to map over."""
    count, pairs = parameters["count"], zip(leaves, axes, strict=True)
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    outputs = [
        lax.broadcast(y, (size,)) if axis is None else jnp.moveaxis(y, axis, 0)
        for y, axis in zip(leaves[count:], axes[count:], strict=True)
    ]
    parameters["mapped"] += (tuple(axes[:count]),)
    return _attach_p.bind(*leaves[:count], *outputs, **parameters), [0] * len(outputs)


def passing_primitive(name: str, choose: Callable, jvp: Any, batch: Any) -> Primitive:
    """A primitive that computes nothing, and returns the operands that are chosen."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(choose)
    primitive.def_abstract_eval(choose)
    mlir.register_lowering(primitive, lambda _, *leaves, **kw: choose(*leaves, **kw))
    ad.primitive_jvps[primitive] = jvp
    define_batching(primitive, batch)
    return primitive


_attach_p = passing_primitive("attach_derivative", _outputs, _jvp, _batch)
