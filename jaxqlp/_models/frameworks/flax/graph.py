"""Walking the graph of an NNX module, and exchanging its nodes in place."""

from typing import Any

import jax
from flax import nnx


def joined(*path: Any) -> str:
    """A path as text, such as "layers/0/kernel"."""
    return "/".join(map(str, path))


def is_node(x: Any) -> bool:
    """Whether x has an identity in a graph."""
    return isinstance(x, nnx.Pytree | nnx.Variable)


def nodes_of(root: Any, kind: Any) -> dict[str, Any]:
    """Each node of a kind once, under the first path that reaches it."""
    return {joined(*path): x for path, x in nnx.iter_graph(root) if isinstance(x, kind)}


def variables_of(root: Any) -> dict[str, Any]:
    """Each variable or bare array once, under the first path that reaches it."""
    return {joined(*path): x for path, x in nnx.to_flat_state(nnx.state(root))}


def children(node: Any) -> list:
    """What a node refers to directly, or through tuples, lists and dicts."""
    return jax.tree.leaves(list(vars(node).values()), is_node)


def exchange(root: Any, new: dict[int, Any]) -> None:
    """Point every reference to a node at its replacement, given by the node's id."""
    if not new:
        return
    for node in nodes_of(root, nnx.Pytree).values():
        for name, value in vars(node).items():
            if any(id(x) in new for x in jax.tree.leaves(value, is_node)):
                vars(node)[name] = jax.tree.map(
                    lambda x: new.get(id(x), x), value, is_leaf=is_node
                )


def become(node: Any, cls: type) -> None:
    """Change a node's class, so that all who refer to it see the change."""
    object.__setattr__(node, "__class__", cls)
