"""The names of dtypes in a manifest, and the form that their arrays are stored in."""

from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np

from jaxqlp._models.storage.errors import SYNTAX_ERRORS
from jaxqlp._models.storage.literals import literal


def dtype_named(name: str) -> np.dtype:
    """The inverse of `str`, for dtypes whose values are all in their bits."""
    with suppress(*SYNTAX_ERRORS, LookupError):
        is_compound = name.startswith(("[", "{")) or "," in name
        dtype = np.dtype(literal(name) if is_compound else name)
        if dtype.itemsize and not dtype.hasobject and str(dtype) == name:
            return dtype
    raise TypeError(f"A file cannot hold arrays of dtype {name}.")


def as_stored(x: np.ndarray) -> np.ndarray:
    """NumPy's own numbers as they are. Its format lacks bfloat16, so others as bits."""
    is_plain = x.dtype.kind in "biufc" and x.dtype.isbuiltin == 1
    return x if is_plain else x.view(_bits(x.dtype))


def from_stored(x: np.ndarray, name: str) -> np.ndarray:
    """The inverse of `as_stored`."""
    dtype = dtype_named(name)
    if x.dtype not in (dtype, _bits(dtype)):
        raise ValueError(f"An array of {name} is stored as {x.dtype}.")
    return x.view(dtype)


def is_kept_by_jax(dtype: np.dtype) -> bool:
    """Whether a JAX array can have this dtype, in the present x64 mode."""
    is_known = dtype.isnative and hasattr(jnp, dtype.name)
    return is_known and jax.dtypes.canonicalize_dtype(dtype) == dtype


def _bits(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"{'u' if dtype.itemsize in (1, 2, 4, 8) else 'V'}{dtype.itemsize}")
