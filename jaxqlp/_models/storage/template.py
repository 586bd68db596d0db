"""Putting saved leaves into the structure, and on the mesh, of `like`."""

import enum
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxqlp._base.transforms.trees import is_array
from jaxqlp._models.calibration.weight_use import WeightUse
from jaxqlp._models.frameworks.containers import named_leaves, with_leaves
from jaxqlp._models.parameters.placement import mesh_sharding
from jaxqlp._models.parameters.selection import path_name, some
from jaxqlp._models.storage.hidden import check_hides_no_array
from jaxqlp._models.storage.structure import axes_of, tied
from jaxqlp._models.weights.kinds import is_compressed, placed_like
from jaxqlp._models.weights.schema import part_shapes


def filled(like: Any, saved: dict[str, Any], axes: dict[str, dict], path: Path) -> Any:
    """The tree `like` with the saved leaves, which must be those of the same model."""
    wanted = named_leaves(like)
    _check_kept({name: x for name, x in wanted.items() if name not in saved})
    _check_shapes(saved, wanted, path)
    _check_axes(axes, like, path)
    placed: dict[tuple, Any] = {}  # so that tied leaves stay one object

    def fitted(name: str) -> Any:
        x, template = saved[name], wanted[name]
        if isinstance(template, enum.Enum) and isinstance(template, type(x)):
            return type(template)(x)
        if (sharding := mesh_sharding(template)) is None or not _has_shape(x):
            return x
        if (id(x), sharding) not in placed:
            placed[id(x), sharding] = _placed(name, x, template)
        return placed[id(x), sharding]

    tree = with_leaves(like, {name: fitted(name) for name in saved if name in wanted})
    uses: dict[tuple, WeightUse] = {}
    return jax.tree.map(
        lambda x: tied(x, uses) if _is_use(x) else x,
        tree,
        is_leaf=lambda x: _is_use(x) or is_compressed(x),
    )


def _is_use(x: Any) -> bool:
    return isinstance(x, WeightUse)


def _check_kept(kept: dict[str, Any]) -> None:
    """Weights of `like` must not pass for saved ones. Its functions are its own."""
    for name, x in kept.items():
        try:
            if not (_has_shape(x) or callable(x)):
                check_hides_no_array(x)
        except TypeError as error:
            raise TypeError(f"like's leaf {name!r} cannot be loaded. {error}") from None


def _check_shapes(saved: dict[str, Any], wanted: dict[str, Any], path: Path) -> None:
    shapes = {
        name: (_shape(saved.get(name)), _shape(wanted.get(name)))
        for leaves in (saved, wanted)
        for name, x in leaves.items()
        if _has_shape(x)
    }
    if wrong := sorted(name for name, (a, b) in shapes.items() if a != b):
        found, expected = shapes[wrong[0]]
        raise ValueError(
            f"{path} holds another model than like. They differ at {some(wrong)}: the "
            f"first has shape {found} in the file, and {expected} in like."
        )


def _check_axes(axes: dict[str, dict], like: Any, path: Path) -> None:
    for keys, x in jax.tree.leaves_with_path(like, _is_use):
        found = axes.get(path_name(keys)) if _is_use(x) else None
        # An older file may name no operation, and then like decides.
        if found is not None and not found.items() <= axes_of(x).items():
            raise ValueError(
                f"{path} holds another calibration than like: {path_name(keys)!r} has "
                f"{found} in the file, and {axes_of(x)} in like. It needs no like."
            )


def _has_shape(x: Any) -> bool:
    return is_compressed(x) or hasattr(x, "shape")


def _shape(x: Any) -> tuple | None:
    """A number has the shape (), as it does after `jit` or `jax.eval_shape`."""
    if is_compressed(x) and not x._parts_agree():
        return part_shapes(x)
    if _has_shape(x):
        return tuple(x.shape)
    return () if isinstance(x, int | float | complex) else None


def _placed(name: str, x: Any, template: Any) -> Any:
    """Without x64 this narrows, which may round a float but not change an integer."""
    if not is_array(x):
        return placed_like(x, template)
    placed = jax.device_put(x, template.sharding)
    is_narrowed = placed.dtype != x.dtype and x.dtype.kind in "iu"
    if is_narrowed and not np.array_equal(x, x.astype(placed.dtype)):
        raise ValueError(
            f"like puts {name!r} on a mesh, but its integers need 64 bits. Set "
            "jax_enable_x64, or give that leaf of like no sharding."
        )
    return placed
