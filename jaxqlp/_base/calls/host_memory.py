"""Keeping JAX from reading a caller's host array after a call has returned.

JAX reads a NumPy argument in the background, and its owner may change it meanwhile. A
plain call therefore waits for its result, which costs no memory. A traced call has no
result to wait for, so it works on a copy.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxqlp._base.calls.compiling import is_tracing

P = ParamSpec("P")
T = TypeVar("T")

_ALIGNMENT = 64  # bytes; a CPU device uses memory so aligned without copying it


class _OwnMemory(np.ndarray):
    """Bytes that no caller holds."""


def own_empty(like: np.ndarray, dtype: Any) -> np.ndarray:
    """An unfilled array in the shape and order of `like`, which is never borrowed."""
    size = math.prod(like.shape) * np.dtype(dtype).itemsize
    memory = _OwnMemory(size + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    order: Any = "F" if like.flags.fnc else "C"
    return np.ndarray(like.shape, dtype, memory, offset, order=order)


def own_copy(array: np.ndarray, dtype: Any) -> np.ndarray:
    """`array.astype(dtype)`, which is never borrowed. A broadcast axis stays one."""
    distinct = array[(*(slice(None if step else 1) for step in array.strides), ...)]
    copy = own_empty(distinct, dtype)
    copy[...] = distinct
    return copy if copy.shape == array.shape else np.broadcast_to(copy, array.shape)


def is_borrowed(x: Any) -> bool:
    """Whether x is a host array, of any library, that a caller could change."""
    if not isinstance(x, np.ndarray):
        kind: type = type(x)
        return _is_foreign_array(kind)
    while isinstance(x.base, np.ndarray):
        x = x.base
    return not isinstance(x, _OwnMemory)


@functools.lru_cache(256)  # every call asks, for each of its arrays
def _is_foreign_array(kind: type) -> bool:
    is_immutable = issubclass(kind, jax.Array | jax.core.Tracer | np.generic)
    return hasattr(kind, "__array__") and not is_immutable


def snapshot(tree: T) -> T:
    """The tree with a copy of each borrowed NumPy array, to keep beyond the call."""

    def kept(x: Any) -> Any:
        if not (isinstance(x, np.ndarray) and is_borrowed(x)):
            return x
        is_plain = not (x.dtype.hasobject or np.ma.isMaskedArray(x))
        return own_copy(x, x.dtype) if is_plain else x.copy()

    is_needed = any(map(is_borrowed, jax.tree.leaves(tree)))
    return jax.tree.map(kept, tree) if is_needed else tree


def on_device(tree: T) -> T:
    """The tree with JAX arrays for its NumPy ones, which they share no memory with."""
    if not any(isinstance(x, np.ndarray) for x in jax.tree.leaves(tree)):
        return tree
    return jax.device_put(snapshot(tree))


def reads_before_returning(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function finish with the host arrays among its arguments' leaves.

    A call on JAX arrays alone stays asynchronous. An argument that reads the host by a
    callback says so, by a true `_calls_host`.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves = jax.tree.leaves((args, kwargs), _calls_host)
        if not (any(map(is_borrowed, leaves)) or any(map(_calls_host, leaves))):
            return function(*args, **kwargs)
        if is_tracing():
            return function(*map(snapshot, args), **snapshot(kwargs))  # type: ignore
        return jax.block_until_ready(function(*args, **kwargs))

    return call


def _calls_host(x: Any) -> bool:
    return getattr(x, "_calls_host", False) is True
