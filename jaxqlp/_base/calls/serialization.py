"""Registering pytrees with `jax.export` and `flax.serialization`."""

import copy
import dataclasses
import json
import sys
from collections.abc import Callable
from functools import partial
from importlib.abc import MetaPathFinder
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import jax.export


def register(kind: type, name: str) -> None:
    """Let a pytree class be stored under a name, which must never change.

    Named tuples and dataclasses work with both. Other classes may hold functions, so
    only Flax, which restores into a template, can store their arrays. A named tuple
    with a static part gives `jax.export`'s arguments for it as `_export_rules`.
    """
    if rules := getattr(kind, "_export_rules", None):
        jax.export.register_pytree_node_serialization(
            kind, serialized_name=name, **rules()
        )
        return
    if issubclass(kind, tuple):  # Flax knows named tuples
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        return
    if dataclasses.is_dataclass(kind):
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=lambda static: json.dumps(static).encode(),
            deserialize_auxdata=partial(_static_fields, kind),
        )
    _when_imported(
        "flax.serialization",
        lambda flax: flax.register_serialization_state(
            kind, partial(_to_state, flax), partial(_from_state, flax)
        ),
    )


def _static_fields(kind: Any, text: bytes) -> tuple:
    """Those that were added after the text was written take their defaults."""
    stored = _tuples(json.loads(text))
    static = [x for x in dataclasses.fields(kind) if x.metadata.get("static")]
    return (*stored, *(x.default for x in static[len(stored) :]))


def _tuples(x: Any) -> Any:
    return tuple(map(_tuples, x)) if isinstance(x, list) else x


def _children(node: Any) -> tuple[dict[str, Any], Any]:
    """By field name, and the structure that they fill."""
    pairs, tree = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)
    return {jax.tree_util.keystr(path, simple=True): x for path, x in pairs}, tree


def _to_state(flax: ModuleType, node: Any) -> dict[str, Any]:
    return flax.to_state_dict(_children(node)[0])


def _from_state(flax: ModuleType, template: Any, state: dict[str, Any]) -> Any:
    children, tree = _children(template)
    restored = flax.from_state_dict(children, state)
    return tree.unflatten([restored[name] for name in children])


def _when_imported(name: str, action: Callable[[ModuleType], None]) -> None:
    """Act on a module now, or once someone else loads it."""
    if name in sys.modules:
        action(sys.modules[name])
        return
    if _WATCHER not in sys.meta_path:
        sys.meta_path.insert(0, _WATCHER)
    _WATCHER.actions.setdefault(name, []).append(action)


class _ImportWatcher(MetaPathFinder):
    """Finds nothing itself. It only follows a watched module's loading with actions."""

    def __init__(self) -> None:
        self.actions: dict[str, list[Callable[[ModuleType], None]]] = {}

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if (actions := self.actions.pop(name, None)) is None:
            return None
        try:
            spec: Any = find_spec(name)  # by the other finders, as it is not watched
        finally:
            self.actions[name] = actions
        if spec is not None:
            spec.loader = loader = copy.copy(spec.loader)
            load = loader.exec_module

            def load_and_act(module: ModuleType) -> None:
                load(module)
                for action in actions:
                    action(module)

            loader.exec_module = load_and_act
        return spec


_WATCHER = _ImportWatcher()
