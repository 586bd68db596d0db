"""Calling a module that holds a `FactoredVariable`, with its own code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from flax import nnx

from jaxqlp._base.transforms.trees import split_leaves
from jaxqlp._models.frameworks.flax.graph import exchange, is_node, nodes_of
from jaxqlp._models.frameworks.flax.variables import (
    FactoredVariable,
    dense_variable,
    weight_in,
)
from jaxqlp._models.weights.factored import factored as factored_function

_METHODS = "__call__", "attend"


def factored(function: Callable) -> Callable:
    """`jaxqlp.factored` for a function of modules, which may update their state.

    A compressed module's `__call__` is wrapped in this already. Use it for another
    method that reads a weight itself, which would otherwise form that weight.

    Example:
        >>> model = nnx.Conv(8, 16, 3, rngs=nnx.Rngs(0))
        >>> seen = jaxqlp.nnx.calibrate(model, [jnp.ones((2, 5, 8))])
        >>> key = jax.random.key(0)
        >>> small = jaxqlp.nnx.compress(key, model, rank=2, calibration=seen)
        >>> mix = lambda conv, x: jnp.einsum("kc,kcd->d", x, conv.kernel[...])
        >>> jaxqlp.nnx.factored(mix)(small, jnp.ones((3, 8))).shape
        (16,)
    """

    @functools.wraps(function, updated=())
    def run(*args: Any, **kwargs: Any) -> Any:
        nodes, rebuild = split_leaves((args, kwargs), is_node)
        root = nodes[0] if len(nodes) == 1 else nodes
        if not (holders := nodes_of(root, FactoredVariable)):
            return function(*args, **kwargs)
        graph, state = nnx.split(nodes)

        def pure(weights: dict) -> tuple:
            copies = nnx.merge(graph, state, copy=True)
            pairs = zip(
                nodes_of(copies, FactoredVariable).values(), holders, strict=True
            )
            exchange(
                copies, {id(x): dense_variable(x, weights[path]) for x, path in pairs}
            )
            before = {path: _contents(x) for path, x in _flat(copies)}
            args, kwargs = rebuild(copies)
            result = function(*args, **kwargs)
            changed = [
                (path, x)
                for path, x in _flat(copies)
                if [*map(id, _contents(x))] != [*map(id, before.get(path, []))]
            ]
            return result, nnx.from_flat_state(changed)

        weights = {path: weight_in(x) for path, x in holders.items()}
        result, changed = factored_function(pure)(weights)
        nnx.update(nodes, changed)
        return result

    return run


def dense_class(cls: type) -> type:
    """The class that a module had before it was compressed."""
    return vars(cls).get("_dense_class", cls)


@functools.cache
def factored_class(cls: Any) -> type:
    """A subclass that differs only in running on factors. Paths and fields stay."""

    def reduce(self: Any, protocol: int) -> tuple:
        return _new_factored, (cls,), self.__getstate__()

    methods = {
        name: factored(getattr(cls, name))
        for name in _METHODS
        if any(name in vars(base) for base in cls.__mro__)
    }
    members = {
        "__module__": cls.__module__,
        "__reduce_ex__": reduce,
        "_dense_class": cls,
    }
    is_pytree = getattr(cls, "_pytree__is_pytree", True)
    return type(cls)(cls.__name__, (cls,), methods | members, pytree=is_pytree)


def _new_factored(cls: type) -> Any:
    """An empty instance, for pickle, which cannot find the subclass by name."""
    return object.__new__(factored_class(cls))


factored.__module__ = _new_factored.__module__ = "jaxqlp.nnx"


def _flat(nodes: list) -> Any:
    return nnx.to_flat_state(nnx.state(nodes))


def _contents(variable: Any) -> list:
    return jax.tree.leaves(variable)
