"""Helpers for pytrees."""

import itertools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


def flatten(
    tree: Any, is_leaf: Callable[[Any], bool] | None = None
) -> tuple[list, Any]:
    """`jax.tree.flatten`, whose own annotation for the structure mypy cannot use."""
    return jax.tree.flatten(tree, is_leaf)


def group_by(items: Iterable[T], kind: Callable[[T], Hashable]) -> list[list[T]]:
    """The items of each kind, in order."""
    groups: dict[Hashable, list[T]] = {}
    for item in items:
        groups.setdefault(kind(item), []).append(item)
    return list(groups.values())


def is_array(x: Any) -> bool:
    """Whether a leaf is a JAX or NumPy array."""
    return isinstance(x, jax.Array | np.ndarray | np.generic)


def split_leaves(
    tree: Any, is_chosen: Callable[[Any], bool]
) -> tuple[list, Callable[[Iterable], Any]]:
    """The chosen nodes, and a function that puts others in their places."""
    leaves, structure = flatten(tree, is_chosen)
    chosen = list(map(is_chosen, leaves))
    rest = [None if flag else x for x, flag in zip(leaves, chosen, strict=True)]

    def rebuild(values: Iterable) -> Any:
        fresh = iter(values)
        pairs = zip(rest, chosen, strict=True)
        return structure.unflatten([next(fresh) if flag else x for x, flag in pairs])

    return list(itertools.compress(leaves, chosen)), rebuild


class Static:
    """A part of a function that is no array, as a key: by value, or by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.key = (type(value), value)
        except TypeError:
            self.key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.key == other.key


def with_each(tree: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    """The tree, with each node of this kind changed."""
    return jax.tree.map(
        lambda x: change(x) if isinstance(x, kind) else x,
        tree,
        is_leaf=lambda x: isinstance(x, kind),
    )
