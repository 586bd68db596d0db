"""How a batch reaches LAPACK on one CPU: as two halves, which run side by side.

Before 0.11.1, jaxlib hands the matrices of a batch to XLA's threads, and waits for them
on one of those threads. With as many such calls at once as there are cores, as when one
`jit` holds several factorisations, none is left to do the work, and the program hangs.
A small enough piece of a batch is not handed on, so there each half goes in pieces.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqlp._base.transforms.meshes import explicit_mesh, varying_alike
from jaxqlp._base.transforms.primitives import define_batching, evaluate_by_lowering
from jaxqlp._base.xla.platforms import is_one_cpu
from jaxqlp._base.xla.slabs import map_slabs

_CAN_HANG = jax.__version_info__ < (0, 11, 1)
_UNSHARED_WORK = 200_000  # in floating-point operations, as jaxlib estimates them


def lapack(call: Callable, *matrices: Array, cost: int = 20) -> Any:
    """`call(*matrices)`, which takes at most `cost` m n min(m, n) operations if real.

    It returns an array or a tuple of several.
    """
    results = _lapack_p.bind(*varying_alike(*matrices), call=call, cost=cost)
    return results[0] if len(results) == 1 else tuple(results)


def _at_once(*stacks: Array, call: Callable, **_: Any) -> list[Array]:
    for _axis in stacks[0].shape[:-2]:
        call = jax.vmap(call)
    return jax.tree.leaves(call(*stacks))


def _in_halves(*stacks: Array, call: Callable, cost: int) -> list[Array]:
    count = math.prod(batch := stacks[0].shape[:-2])
    work = max(math.prod(X.shape[-2:]) * min(X.shape[-2:]) for X in stacks)
    work *= 4 if jnp.iscomplexobj(stacks[0]) else 1
    size = max(_UNSHARED_WORK // (cost * work + 1), 1)
    is_symbolic = jax.export.is_symbolic_dim(count)
    at_once = partial(_at_once, call=call)
    if (not _CAN_HANG) if is_symbolic else count <= size:
        return at_once(*stacks)

    flat = [lax.collapse(X, 0, len(batch)) for X in stacks]
    if is_symbolic:  # it may be shorter than a piece
        flat = [jnp.concatenate([X, lax.broadcast(X[0], [size - 1])]) for X in flat]
        results = [Y[:count] for Y in map_slabs(at_once, *flat, width=size)]
    else:
        half = -(-count // 2)  # halves of one shape share their kernels
        in_pieces = partial(map_slabs, at_once, width=size)
        solve = jax.jit(in_pieces if _CAN_HANG and half > size else at_once)
        halves = [solve(*(X[part] for X in flat)) for part in np.s_[:half, -half:]]
        pairs = zip(*halves, strict=True)
        results = [jnp.concatenate([Y[: count - half], Z]) for Y, Z in pairs]
    return [Y.reshape(*batch, *Y.shape[1:]) for Y in results]


def _lower(context: Any, *stacks: Any, call: Callable, cost: int) -> Any:
    module = context.module_context
    is_whole = explicit_mesh(context.avals_in) or not is_one_cpu(module)
    method = partial(_at_once if is_whole else _in_halves, call=call, cost=cost)
    return mlir.lower_fun(method)(context, *stacks)


def _abstract(*types: Any, **parameters: Any) -> list:
    return jax.make_jaxpr(partial(_at_once, **parameters))(*types).out_avals


def _batch(stacks: tuple, axes: tuple, **parameters: Any) -> tuple[list, list]:
    size = next(X.shape[i] for X, i in zip(stacks, axes, strict=True) if i is not None)
    results = _lapack_p.bind(
        *map(partial(batching.bdim_at_front, size=size), stacks, axes), **parameters
    )
    return results, [0] * len(results)


def _jvp(stacks: tuple, tangents: tuple, **parameters: Any) -> tuple:
    """JAX's own, unguarded. The kernels pass constants, and attach their own rules."""
    filled = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(partial(_at_once, **parameters), tuple(stacks), filled)


_lapack_p = Primitive("lapack")
_lapack_p.multiple_results = True
evaluate_by_lowering(_lapack_p, "call", "cost")
_lapack_p.def_abstract_eval(_abstract)
mlir.register_lowering(_lapack_p, _lower)
ad.primitive_jvps[_lapack_p] = _jvp
define_batching(_lapack_p, _batch)
