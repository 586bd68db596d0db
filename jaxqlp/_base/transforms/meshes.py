"""Reading and setting how arrays lie on a mesh, with explicit or manual axes."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec, auto_axes, use_abstract_mesh


def with_automatic_axes(
    function: Callable[..., Any], specs: Any, *arguments: Any, mesh: Any = None
) -> Any:
    """Call `function`, and if its arguments are on an explicit mesh, shard its result.

    Explicit axes would need an annotation on every contraction. The compiler finds
    the same plan by itself, so only the result's `specs` are spelled out.
    """
    mesh = explicit_mesh(arguments) or mesh
    if mesh is None:
        return function(*arguments)
    with use_abstract_mesh(mesh):
        out = jax.tree.map(partial(NamedSharding, mesh), specs)
        return auto_axes(function, axes=mesh.explicit_axes, out_sharding=out)(
            *jax.tree.map(_plainly_sharded, arguments)
        )


def _plainly_sharded(x: Any) -> Any:
    """x without `reduced` or `unreduced` mesh axes, which automatic axes lack.

    An unreduced x is summed over its devices, and so is a reduced one's cotangent.
    """
    spec = _type(x).sharding.spec
    is_plain = not (spec.reduced or spec.unreduced)
    return x if is_plain else jax.reshard(x, PartitionSpec(*spec.partitions))


def explicit_mesh(tree: Any) -> Any:
    """The mesh with explicit axes that any array of the tree is on, or None."""
    meshes = (_type(x).sharding.mesh for x in jax.tree.leaves(tree))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def spec_of(x: Any) -> tuple[Any, ...]:
    """The explicit mesh axes over which each axis of an array or type is split."""
    return padded(_type(x).sharding.spec, x.ndim)


def padded(spec: Any, ndim: int) -> tuple:
    """A partition spec with an entry for every axis."""
    entries = spec.partitions if isinstance(spec, PartitionSpec) else spec
    return (*entries, *[None] * (ndim - len(entries)))


def _type(x: Any) -> Any:
    return x if isinstance(x, jax.core.ShapedArray) else jax.typeof(x)


def varying_alike(*trees: Any) -> tuple[Any, ...]:
    """Inside `shard_map`, make every array vary over the axes that any of them does.

    A loop's state must keep its type, whichever argument it started from.
    """
    every = varying_axes(trees)
    return varying_over(every, trees) if every else trees


def varying_axes(tree: Any) -> frozenset:
    """Inside `shard_map`, the mesh axes along which any array or type differs."""
    axes = (_type(x).manual_axis_type.varying for x in jax.tree.leaves(tree))
    return frozenset().union(*axes)


def varying_over(axes: Iterable, tree: Any) -> Any:
    """Inside `shard_map`, arrays typed as if they differed along these mesh axes.

    A node whose arrays must keep their types says so, by a true `_keeps_types`.
    """

    def is_kept(x: Any) -> bool:
        return getattr(type(x), "_keeps_types", False)

    def cast(x: Array) -> Array:
        if is_kept(x):
            return x
        missing = {*axes} - jax.typeof(x).manual_axis_type.varying
        return lax.pcast(x, tuple(sorted(missing)), to="varying") if missing else x

    return jax.tree.map(cast, tree, is_leaf=is_kept)
