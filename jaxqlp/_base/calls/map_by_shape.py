"""Mapping a function over a tree, as one loop for the leaves of each shape."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad

from jaxqlp._base.calls.checks import check_ceiling, check_key
from jaxqlp._base.calls.compiling import is_tracing
from jaxqlp._base.calls.host_memory import on_device, reads_before_returning
from jaxqlp._base.calls.programs import Recording, anew
from jaxqlp._base.transforms.meshes import varying_over
from jaxqlp._base.transforms.trees import flatten, group_by
from jaxqlp._base.xla.backend import opaque


@reads_before_returning
def map_by_shape(
    function: Callable[..., Any],
    key: Array,
    tree: Any,
    *rest: Any,
    max_bytes: int = 2**28,
) -> Any:
    """`jax.tree.map` with keys, which compiles once for each shape and dtype.

    Each call traces `function` for each kind of leaf, and so sees what it closes over
    as it is then. New values of those arrays and floats compile nothing. To save the
    tracing too, pass a function that is under `jax.jit`.

    Inside `jit`, leaves of a kind are stacked and looped over. Stacking copies them, so
    a large group is cut into several loops, each of which is compiled. So is each leaf
    on a mesh with `Auto` axes, whose sharding cannot be seen there.

    Args:
        function: called as `function(own_key, leaf, *other_leaves)`.
        key: a PRNG key. Leaf i gets `jax.random.fold_in(key, i)`.
        tree: a pytree of arrays.
        *rest: pytrees of arrays, with the structure of `tree` as a prefix.
        max_bytes: the most that one loop's stacked arguments and results may take.

    Returns:
        `tree`, with each leaf's result in its place.

    Example:
        >>> tree = {"a": jnp.ones((9, 4)), "b": jnp.ones((9, 4)), "c": jnp.eye(3)}
        >>> factor = lambda key, A: jaxqlp.lowrank(key, A, 1)
        >>> jaxqlp.map_by_shape(factor, jax.random.key(0), tree)["b"].Q.shape
        (9, 1)
    """
    key, limit = check_key(key), check_ceiling("max_bytes", max_bytes, 0)
    leaves, structure = flatten(tree)
    try:
        columns = [structure.flatten_up_to(other) for other in rest]
    except ValueError as error:
        raise ValueError(
            f"Each of rest must have the structure of tree as a prefix. {error}"
        ) from None
    calls = list(zip(map(np.uint32, range(len(leaves))), leaves, *columns, strict=True))
    results: dict[int, Any] = {}
    for group in group_by(range(len(calls)), lambda i: kind_of(calls[i])):
        alike = [calls[i] for i in group]
        if is_tracing():
            found = _in_loops(function, key, alike, limit)
        else:
            found = _one_by_one(function, key, alike)
        results.update(zip(group, found, strict=True))
    return structure.unflatten([results[i] for i in range(len(calls))])


def _one_by_one(function: Callable, key: Array, calls: list[tuple]) -> list:
    recording, held = Recording.of(partial(_call, function), key, calls[0])
    constants = [on_device(x) for x in held]
    return [_replay(recording, constants, key, arguments) for arguments in calls]


_replay = jax.jit(Recording.__call__, static_argnums=0)


def _in_loops(function: Callable, key: Array, calls: list[tuple], limit: int) -> list:
    if len(calls) == 1:  # a new `jit` would compile at each call of a plain `grad`
        return [_call(function, key, jax.tree.map(jnp.asarray, calls[0]))]
    call = partial(_call, jax.jit(anew(function)), key)
    parts = _parts(calls, _capacity(call, calls[0], limit))
    return [result for part in parts for result in _in_one_loop(call, part)]


def _call(function: Callable, key: Array, arguments: tuple) -> Any:
    index, *leaves = arguments
    return function(jax.random.fold_in(key, index), *leaves)


def kind_of(arguments: tuple) -> tuple:
    """What calls must have in common to share a program."""
    arrays, structure = flatten(arguments)
    return structure, *map(jax.typeof, arrays)


def _capacity(call: Callable, arguments: tuple, limit: int) -> int:
    """How many calls like this one may share a loop."""
    types = [jax.typeof(x) for x in jax.tree.leaves(arguments)]
    meshes = (x.sharding.mesh for x in types)
    if any(mesh.shape[axis] > 1 for mesh in meshes for axis in mesh.auto_axes):
        return 1
    types += jax.tree.leaves(jax.eval_shape(call, arguments))
    return max(limit // sum(x.size * x.dtype.itemsize for x in types), 1)


def _parts(calls: list[tuple], capacity: int) -> list[list[tuple]]:
    """As few as fit, and as even as can be, so that they share their kernels."""
    parts = np.array_split(range(len(calls)), -(-len(calls) // capacity))
    return [[calls[i] for i in part] for part in parts]


def map_stacked(function: Callable, calls: list[tuple]) -> list:
    """`function` of each of these arguments of one kind, as a single loop."""
    if len(calls) == 1:
        return [function(calls[0])]
    stacked = lax.map(function, jax.tree.map(lambda *x: jnp.stack(x), *calls))
    stacks, structure = flatten(stacked)
    slices = [jnp.unstack(stack) for stack in stacks]
    return [structure.unflatten([x[i] for x in slices]) for i in range(len(calls))]


def _in_one_loop(call: Callable, calls: list[tuple]) -> list:
    if len(calls) == 1:
        return [call(calls[0])]

    loop = jax.jit(partial(map_stacked, call))  # to be traced once
    traced = loop.trace(calls)

    def blanks(_: list[tuple]) -> list:
        return traced.out_tree.unflatten(map(_blank, traced.jaxpr.out_avals))

    # A branch frees its stacks when it ends. Without one, a CPU makes them all at once.
    return lax.cond(opaque(jnp.bool_(True)), loop, blanks, calls)


def _blank(type_: Any) -> Array:
    if not jnp.issubdtype(type_.dtype, jax.dtypes.prng_key):
        return ad.zeros_like_aval(type_)
    keys = lax.broadcast(
        jnp.zeros((), type_.dtype), type_.shape, out_sharding=type_.sharding
    )
    return varying_over(type_.manual_axis_type.varying, keys)
