"""The containers of a tree, as each leaf's keys and a list of nodes, and back.

Keys alone make dicts and lists. A node is listed only if it is something else, or if
no leaf's keys lead through it.
"""

import itertools
import reprlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax.tree_util import SequenceKey

from jaxqlp._base.transforms.trees import flatten, group_by
from jaxqlp._models.calibration.weight_use import WeightUse
from jaxqlp._models.parameters.selection import path_name
from jaxqlp._models.storage.literals import literal
from jaxqlp._models.weights.kinds import is_compressed

MAX_DEPTH = 200
_MAX_GAPS = 10**6  # places in all lists together that the manifest leaves out
_AXES = "shape", "input_axes", "output_axes", "gram_axes"
_USE_CHILDREN = {"statistics", "entries"}
_OMITTED = object()


def walk(x: Any, path: tuple = ()) -> Iterator[tuple[dict, Any]]:
    """Each leaf and each node to be listed, after the start of its entry."""
    if len(path) > MAX_DEPTH:
        raise ValueError(
            f"The tree is nested more than {MAX_DEPTH} levels deep, under "
            f"{path_name(path[:4])!r}."
        )
    children = _children(x)
    if (node := {} if children is None else _node(x, children)) is not None:
        yield {"path": path_name(path), "keys": list(map(_step, path)), **node}, x
    for key, child in children or ():
        yield from walk(child, (*path, key))


def _children(x: Any) -> list[tuple[Any, Any]] | None:
    """Each child after its key, or None for a leaf."""
    visits = itertools.count()  # the first is to x itself
    pairs = jax.tree.leaves_with_path(x, lambda x: next(visits) > 0 or is_compressed(x))
    return None if pairs and not pairs[0][0] else [(key, y) for (key,), y in pairs]


def _node(x: Any, children: list) -> dict | None:
    if isinstance(x, WeightUse):
        return {"node": "WeightUse", **axes_of(x)}
    if type(x) is tuple:
        return {"node": "tuple"}
    if children:
        return None
    return {"node": "None" if x is None else "list" if type(x) is list else "dict"}


def axes_of(use: WeightUse) -> dict[str, Any]:
    """The static fields."""
    axes = {name: tuple(map(int, getattr(use, name))) for name in _AXES}
    return axes | _operation(use.operation)


def _operation(name: Any) -> dict[str, Any]:
    if not isinstance(name, str):
        raise ValueError(
            f"A WeightUse's operation must be a string, not {reprlib.repr(name)}."
        )
    return {"operation": name}


def axes_by_path(nodes: list[dict]) -> dict[str, dict]:
    """The static fields of each `WeightUse` that is listed."""
    return {x["path"]: _axes(x) for x in nodes if x.get("node") == "WeightUse"}


def _axes(node: dict) -> dict[str, Any]:
    for name in _AXES:
        values = node.get(name)
        if not (isinstance(values, list) and all(type(i) is int for i in values)):
            raise ValueError(f"The WeightUse at {node['path']!r} has no valid {name}.")
    operation = _operation(node["operation"]) if "operation" in node else {}
    return {name: tuple(node[name]) for name in _AXES} | operation


def tied(use: WeightUse, known: dict[tuple, WeightUse]) -> WeightUse:
    """The first use with these very arrays and axes, as a tied weight has only one."""
    arrays, structure = flatten(use)
    return known.setdefault((structure, *map(id, arrays)), use)


def _step(key: Any) -> Any:
    """One key of a path: [i] for a place in a sequence, else the key or its text."""
    if isinstance(key, SequenceKey):
        return [key.idx]
    name = getattr(key, "key", getattr(key, "name", key))
    name = name.item() if isinstance(name, np.generic) else name
    if isinstance(name, str | int):
        return name
    with suppress(ValueError):
        if literal(repr(name)) == name:
            return {"literal": repr(name)}
    return str(name)


def _key(step: Any) -> Any:
    match step:
        case str() | int():
            return step
        case [int(place)] if place >= 0:
            return SequenceKey(place)
        case {"literal": str(text)}:
            return literal(text)
    raise ValueError(f"No key is described by {reprlib.repr(step)}.")


def nested(entries: list[dict], nodes: list[dict], leaves: dict[str, Any]) -> Any:
    """The tree that a manifest describes, with these leaves by path."""
    tree = _Builder(leaves).grow(entries + nodes, 0)
    return None if tree is _OMITTED else tree


class _Builder:
    """A recursive closure would be a cycle, and keep the leaves in memory."""

    def __init__(self, leaves: dict[str, Any]) -> None:
        self.leaves, self.gaps = leaves, 0
        self.uses: dict[tuple, WeightUse] = {}

    def sequence(self, children: dict) -> list:
        length = max((key.idx + 1 for key in children), default=0)
        self.gaps += length - len(children)
        if self.gaps > _MAX_GAPS:
            raise ValueError(f"Its lists have over {_MAX_GAPS:,} unfilled places.")
        places = [None] * length
        for key, x in children.items():
            places[key.idx] = None if x is _OMITTED else x
        return places

    def grow(self, group: list[dict], depth: int) -> Any:
        """The subtree of the entries that share their first `depth` keys."""
        own = [x for x in group if len(x["keys"]) == depth]
        below = [x for x in group if len(x["keys"]) > depth]
        children = {}
        for branch in (branches := group_by(below, lambda x: repr(x["keys"][depth]))):
            children[_key(branch[0]["keys"][depth])] = self.grow(branch, depth + 1)
        is_sequence = all(isinstance(key, SequenceKey) for key in children)
        match own:
            case _ if len(children) < len(branches):
                pass  # two spellings of one key
            case [] if children and is_sequence:
                return self.sequence(children)
            case [] | [{"node": "dict"}]:
                return {key: x for key, x in children.items() if x is not _OMITTED}
            case [{"node": "list" | "tuple" as kind}] if is_sequence:
                return (list if kind == "list" else tuple)(self.sequence(children))
            case [{"node": "WeightUse"} as node] if children.keys() == _USE_CHILDREN:
                return tied(WeightUse(**children, **_axes(node)), self.uses)
            case [{"node": "None" | "omitted" as kind}] if not children:
                return None if kind == "None" else _OMITTED
            case [entry] if "node" not in entry and not children:
                return self.leaves[entry["path"]]
        raise ValueError(f"The keys at {group[0]['path']!r} describe no single tree.")
