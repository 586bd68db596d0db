"""How a batch reaches LAPACK on one CPU.

Before 0.11.1, jaxlib hands the matrices of a batch to XLA's threads, and waits for them
on one of those threads. With as many such calls at once as there are cores, as when one
`jit` holds several factorisations, none is left to do the work, and the program hangs.
A small enough piece of a batch is not handed on, so the batch goes through in pieces.

Later releases work through a batch on one thread, but can run two calls side by side.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqlp._base.dispatch import explicit_mesh, varying_alike
from jaxqlp._base.slabs import is_one_cpu

_CAN_HANG = jax.__version_info__ < (0, 11, 1)
_UNSHARED_WORK = 200_000  # in floating-point operations, as jaxlib estimates them


def lapack(
    call: Callable, *matrices: Array, cost: int = 20, in_halves: bool = False
) -> Any:
    """`call(*matrices)`, which takes at most `cost` m n min(m, n) operations if real.

    It returns an array or a tuple of several. `in_halves` makes two calls of a batch,
    for a routine that gains by it.
    """
    if not (_CAN_HANG or in_halves):
        return call(*matrices)
    results = _lapack_p.bind(*varying_alike(*matrices), call=call, cost=cost)
    return results[0] if len(results) == 1 else tuple(results)


def unless_exported(call: Callable, substitute: Callable, M: Array) -> tuple:
    """`call(M)`, or `substitute(M)` in a program that `jax.export` lowers.

    For use inside a `lapack` call. A branch would not do, since both of its sides are
    in the exported program.
    """
    return tuple(_lapack_p.bind(M, call=call, substitute=substitute))


def _at_once(*stacks: Array, call: Callable, **_: Any) -> list[Array]:
    for _axis in stacks[0].shape[:-2]:
        call = jax.vmap(call)
    return jax.tree.leaves(call(*stacks))


def _in_pieces(*stacks: Array, call: Callable, cost: int) -> list[Array]:
    count = math.prod(batch := stacks[0].shape[:-2])
    work = max(math.prod(X.shape[-2:]) * min(X.shape[-2:]) for X in stacks)
    work *= 4 if jnp.iscomplexobj(stacks[0]) else 1
    size = max(_UNSHARED_WORK // (cost * work + 1), 1)
    is_symbolic = jax.export.is_symbolic_dim(count)
    if (not _CAN_HANG) if is_symbolic else count <= size:
        return _at_once(*stacks, call=call)

    def solve(piece: tuple) -> list[Array]:
        return _at_once(*piece, call=call)

    def cut(X: Array) -> Array:  # evenly, since a shorter piece would be compiled too
        pieces = (count + size - 1) // size
        filler = lax.broadcast(X[0], [pieces * size - count])
        return jnp.concatenate([X, filler]).reshape(pieces, size, *X.shape[1:])

    flat = tuple(lax.collapse(X, 0, len(batch)) for X in stacks)
    if _CAN_HANG:
        results = [lax.collapse(Y, 0, 2) for Y in lax.map(solve, tuple(map(cut, flat)))]
    else:
        halves = zip(*(jnp.array_split(X, 2) for X in flat), strict=True)
        results = list(map(jnp.concatenate, zip(*map(solve, halves), strict=True)))
    results = [lax.dynamic_slice_in_dim(Y, 0, count) for Y in results]
    return [Y.reshape(*batch, *Y.shape[1:]) for Y in results]


def _lower(
    context: Any, *stacks: Any, substitute: Callable | None = None, **parameters: Any
) -> Any:
    types, module = context.avals_in, context.module_context
    if substitute and module.lowering_parameters.for_export:
        parameters["call"] = substitute
    is_whole = substitute or explicit_mesh(types) or not is_one_cpu(module)
    method = partial(_at_once if is_whole else _in_pieces, **parameters)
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
_lapack_p.def_impl(_at_once)
_lapack_p.def_abstract_eval(_abstract)
mlir.register_lowering(_lapack_p, _lower)
ad.primitive_jvps[_lapack_p] = _jvp
batching.primitive_batchers[_lapack_p] = _batch
