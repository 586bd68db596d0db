"""A function that is traced only when it is lowered, and is told what for.

So a platform's branch costs the others no time, and may depend on the device.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqlp._base.transforms.meshes import varying_alike
from jaxqlp._base.transforms.primitives import define_batching, evaluate_by_lowering


def deferred(function: Callable, *arguments: Any, like: Callable) -> tuple[Array, ...]:
    """`function(context, *arguments)`, given the lowering's context, as a constant.

    Until then `like(*arguments)` stands in for it: a tuple of arrays of the same types.
    """
    leaves, tree = jax.tree.flatten(varying_alike(*arguments))
    options = {"function": function, "like": like, "tree": tree, "batch_ndim": 0}
    return tuple(_deferred_p.bind(*leaves, **options))


def _on_leaves(call: Callable, tree: Any, batch_ndim: int, **_: Any) -> Callable:
    for _axis in range(batch_ndim):
        call = jax.vmap(call)
    return lambda *leaves: call(*tree.unflatten(leaves))


def _abstract(*types: Any, like: Callable, **options: Any) -> list:
    return jax.make_jaxpr(_on_leaves(like, **options))(*types).out_avals


def _lower(context: Any, *leaves: Any, function: Callable, **options: Any) -> Any:
    call = _on_leaves(partial(function, context), **options)
    return mlir.lower_fun(call)(context, *leaves)


def _batch(leaves: tuple, axes: tuple, batch_ndim: int, **options: Any) -> tuple:
    size = next(X.shape[i] for X, i in zip(leaves, axes, strict=True) if i is not None)
    stacks = map(partial(batching.bdim_at_front, size=size), leaves, axes)
    results = _deferred_p.bind(*stacks, batch_ndim=batch_ndim + 1, **options)
    return results, [0] * len(results)


def _jvp(leaves: tuple, _: tuple, **options: Any) -> tuple:
    results = _deferred_p.bind(*leaves, **options)
    return results, [ad.Zero(jax.typeof(X).to_tangent_aval()) for X in results]


_deferred_p = Primitive("deferred")
_deferred_p.multiple_results = True
evaluate_by_lowering(_deferred_p, "function", "like", "tree", "batch_ndim")
_deferred_p.def_abstract_eval(_abstract)
mlir.register_lowering(_deferred_p, _lower)
ad.primitive_jvps[_deferred_p] = _jvp
define_batching(_deferred_p, _batch)
