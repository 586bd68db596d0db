"""Keeping factors and intermediate results on the mesh of their weight."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.sharding import (
    Mesh,
    NamedSharding,
    PartitionSpec,
    use_abstract_mesh,
)

from jaxqlp._base.transforms.meshes import explicit_mesh, spec_of, with_automatic_axes


def mesh_sharding(x: Any) -> NamedSharding | None:
    """The sharding of an array or template that is on a mesh of known devices."""
    sharding = None if is_traced(x) else getattr(x, "sharding", None)
    is_named = isinstance(sharding, NamedSharding)
    return sharding if is_named and isinstance(sharding.mesh, Mesh) else None  # type: ignore[union-attr]


def placed(function: Callable, specs: Any, *args: Any) -> Any:
    """`with_automatic_axes`, which only works inside `jit`, from anywhere."""
    call = partial(with_automatic_axes, function, specs)
    return call(*args) if explicit_mesh(args) is None else jax.jit(call)(*args)


def replicated(function: Callable, *args: Any) -> Any:
    """`function(*args)`, with every result replicated."""
    return placed(function, PartitionSpec(), *args)


def sharded_like(function: Callable, old: Any, *args: Any) -> Any:
    """`function(old, *args)`, whose result is split as `old` is."""
    specs = jax.tree.map(lambda x: PartitionSpec(*spec_of(x)), old)
    return placed(function, specs, old, *args)


def on_mesh(mesh: Any, tree: Any, spec: PartitionSpec | None = None) -> Any:
    """Arrays typed for this mesh, since a model may change its axes' kinds."""

    def move(x: Any) -> Any:
        if mesh.empty or mesh.manual_axes or jax.typeof(x).sharding.mesh == mesh:
            return x
        with use_abstract_mesh(mesh):
            return jax.sharding.reshard(x, NamedSharding(mesh, spec or PartitionSpec()))

    return jax.tree.map(move, tree)


def is_traced(*values: Any) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(values))
