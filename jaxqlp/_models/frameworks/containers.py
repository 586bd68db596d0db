"""Reading and replacing weights by path, in a pytree or a Flax NNX module."""

import sys
from collections import Counter
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import jax

from jaxqlp._models.parameters.selection import path_name
from jaxqlp._models.weights.kinds import is_compressed


def named_leaves(tree: Any) -> dict[str, Any]:
    """The leaves by path. A compressed weight counts as one."""
    pairs = jax.tree.leaves_with_path(tree, is_compressed)
    names = Counter(path_name(path) for path, _ in pairs)
    if len(names) < len(pairs):
        raise ValueError(
            f"Two leaves have the path {names.most_common(1)[0][0]!r}; rename one."
        )
    return {name: x for name, (_, x) in zip(names, pairs, strict=True)}


def with_leaves(tree: Any, new: dict[str, Any]) -> Any:
    """The tree with other leaves at these paths."""
    return jax.tree.map_with_path(
        lambda path, x: new.get(path_name(path), x), tree, is_leaf=is_compressed
    )


def is_module(x: Any) -> bool:
    """Whether x is an NNX module, found out without loading Flax."""
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(x, nnx.Module)


def weights_of(model: Any) -> Any:
    """A pytree as it is, or a module's variables as a dict by path."""
    return _nnx_modules().weights_of(model) if is_module(model) else model


def with_weights(model: Any, weights: Any) -> Any:
    """The inverse of `weights_of`."""
    return _nnx_modules().with_weights(model, weights) if is_module(model) else weights


def nodes_where(model: Any, is_wanted: Callable[[Any], bool]) -> dict[str, Any]:
    """A module's nodes by path, of which `weights_of` gives only the variables."""
    nodes = _nnx_modules().nodes_of(model, object) if is_module(model) else {}
    return {path: x for path, x in nodes.items() if is_wanted(x)}


def decompress(small: Any) -> Any:
    """Return the tree or NNX module with each compressed weight formed again.

    Each has the shape and the dtype that it had before `compress`.

    Example:
        >>> small = {"w": jaxqlp.LowRank(jnp.ones((6, 2)), jnp.ones((2, 4))), "step": 3}
        >>> params = jaxqlp.decompress(small)
        >>> params["w"].shape, params["step"]
        ((6, 4), 3)
    """

    def dense(x: Any) -> Any:
        if is_module(x):
            return with_weights(x, decompress(weights_of(x)))
        return x.reconstruct() if is_compressed(x) else x

    return jax.tree.map(
        dense, small, is_leaf=lambda x: is_compressed(x) or is_module(x)
    )


def _nnx_modules() -> ModuleType:
    return import_module("jaxqlp._models.frameworks.flax.surgery")
