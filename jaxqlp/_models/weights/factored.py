"""Running an unmodified model on compressed weights."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxqlp._base.transforms.trees import split_leaves
from jaxqlp._models.parameters.selection import path_name
from jaxqlp._models.tracing.runner import Auditor, Runner
from jaxqlp._models.weights.kinds import as_view, is_compressed
from jaxqlp._models.weights.stand_in import dense_type

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# `fallbacks` also listens to the `factored` calls inside its function.
_AUDITOR: ContextVar[Auditor | None] = ContextVar("auditor", default=None)


def factored(apply: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Return `apply`, able to take compressed trees in any argument.

    It agrees with `apply(decompress(small), ...)`, but products, convolutions and
    lookups use the factors. Any other use of a weight forms it; `fallbacks` lists
    those. It works under `jit`, `vmap` and `grad`. Each call traces `apply`, which
    must be pure, so wrap the result in `jax.jit` for speed.

    Example:
        >>> apply = lambda p, x: jnp.einsum("bi,oi->bo", x, p["weight"])
        >>> small = {"weight": jaxqlp.LowRank(jnp.ones((3, 2)), jnp.ones((2, 4)))}
        >>> jax.jit(jaxqlp.factored(apply))(small, jnp.ones((1, 4))).tolist()
        [[8.0, 8.0, 8.0]]
    """
    if not callable(apply):
        raise TypeError(
            f"apply must be a function, such as model.apply, not {apply!r:.60}."
        )

    @functools.wraps(apply, updated=())
    def run(*args: Any, **kwargs: Any) -> Any:
        return _call(_AUDITOR.get() or Runner(), apply, args, kwargs)

    return run


def fallbacks(apply: Callable, /, *args: Any, **kwargs: Any) -> dict[str, list[str]]:
    """Where `factored(apply)(*args, **kwargs)` would form a weight. It only traces.

    Returns:
        For the path of each such weight, the operations that need its entries, with
        their source lines. An empty dict means that no weight is formed.

    Example:
        >>> apply = lambda p, x: x @ jnp.tanh(p["kernel"])
        >>> small = {"kernel": jaxqlp.LowRank(jnp.ones((4, 2)), jnp.ones((2, 3)))}
        >>> jaxqlp.fallbacks(apply, small, jnp.ones(4))["kernel"][0].split()[0]
        'tanh'
    """
    try:
        return _audit(apply, (args, kwargs), lambda x: x)
    except (AttributeError, jax.errors.TracerArrayConversionError):
        # A model that is run under `jit` may count on it to convert NumPy arrays.
        return _audit(apply, (args, kwargs), _as_under_jit)


def _audit(
    apply: Callable, arguments: tuple, convert: Callable
) -> dict[str, list[str]]:
    def run() -> None:
        # Copies of the containers, since an NNX module would update its state.
        _call(auditor, apply, *jax.tree.map(convert, arguments, is_leaf=is_compressed))

    auditor = Auditor()
    token = _AUDITOR.set(auditor)
    try:
        jax.eval_shape(run)
    finally:
        _AUDITOR.reset(token)
    return auditor.places


def _as_under_jit(x: Any) -> Any:
    return jnp.asarray(x) if isinstance(x, np.ndarray) else x


def _call(runner: Runner, apply: Callable, args: tuple, kwargs: dict) -> Any:
    # Arguments without compressed weights reach `apply` as the objects they are.
    given = dict(enumerate(args)) | kwargs
    holders = {slot: x for slot, x in given.items() if _paths(x)}
    if not holders:
        return apply(*args, **kwargs)
    weights, rebuild = split_leaves(list(holders.values()), is_compressed)
    names = [
        path if len(holders) == 1 else f"{slot}/{path}"
        for slot, tree in holders.items()
        for path in _paths(tree)
    ]

    def dense(*weights: Any) -> Any:
        values = given | dict(zip(holders, rebuild(weights), strict=True))
        positional = [values[i] for i in range(len(args))]
        return apply(*positional, **{name: values[name] for name in kwargs})

    views = list(map(as_view, names, weights))
    return runner.call(dense, list(map(dense_type, weights)), views)


def _paths(tree: Any) -> list[str]:
    leaves = jax.tree.leaves_with_path(tree, is_compressed)
    return [path_name(path) for path, x in leaves if is_compressed(x)]
