"""Finding arrays inside an object that JAX takes for a single leaf."""

import gc
import logging
from collections.abc import Iterable
from types import FrameType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, Sharding

# What these refer to belongs to the program, not to the model.
_SHARED = type, ModuleType, FrameType, logging.Logger, Mesh, Sharding


def check_hides_no_array(x: Any) -> None:
    """Refuse a leaf whose arrays would be taken from `like`, not from the file."""
    seen, pending = {id(x): x}, [x]
    while pending:
        if _is_data(item := pending.pop()):
            raise TypeError(
                f"This {type(x).__name__} holds arrays, but is not a pytree, so a file "
                "cannot hold them. Make them leaves; in Penzai, freeze or unbind the "
                "variables first."
            )
        parts = {id(part): part for part in _parts(item) if id(part) not in seen}
        seen |= parts
        pending += parts.values()


def _is_data(x: Any) -> bool:
    """Whether x is an array of any library. A NumPy scalar counts as a number."""
    if isinstance(x, np.ndarray):
        return x.dtype != object
    is_foreign = hasattr(type(x), "__array__") and not isinstance(x, np.generic)
    return is_foreign or isinstance(x, jax.Array | jax.Ref | jax.ShapeDtypeStruct)


def _parts(x: Any) -> Iterable:
    if isinstance(x, FunctionType):  # without its globals
        return x.__closure__, x.__defaults__, x.__kwdefaults__
    if isinstance(x, np.ndarray):
        return x.flat
    return () if isinstance(x, _SHARED) else gc.get_referents(x)
