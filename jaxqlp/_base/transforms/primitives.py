"""What the library's JAX primitives share."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import batching


def define_batching(primitive: Primitive, rule: Callable) -> None:
    """Register `rule(arguments, axes, **parameters)`, for when some axis is mapped."""

    def batch(_: Any, arguments: tuple, axes: tuple, **parameters: Any) -> tuple:
        if any(axis is not None for axis in axes):
            return rule(arguments, axes, **parameters)
        out = primitive.bind(*arguments, **parameters)
        return out, [None] * len(out) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batch


def evaluate_by_lowering(primitive: Primitive, *parameters: str) -> None:
    """Make an eager call compile, since only the lowering can choose the method."""
    compiled = jax.jit(primitive.bind, static_argnames=parameters)

    def evaluate(*arguments: Any, **parameters: Any) -> Any:
        with jax.disable_jit(False):
            return compiled(*arguments, **parameters)

    primitive.def_impl(evaluate)


def bind(eqn: JaxprEqn, args: Sequence) -> list:
    """The results of an equation, on arrays."""
    results = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]
