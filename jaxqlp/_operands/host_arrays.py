"""Arrays as people hold them, turned into arrays that JAX can factor."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqlp._base.checks import is_key
from jaxqlp._operands.torch_tensors import is_tensor, tensor_entries


def working_dtype(dtype: Any) -> np.dtype:
    """The float or complex dtype in which data of this dtype is factored."""
    dtype = np.dtype(dtype)
    if jnp.issubdtype(dtype, np.complexfloating):
        wide = np.complex64 if dtype.itemsize <= 8 else np.complex128
        return jax.dtypes.canonicalize_dtype(wide)
    return jax.dtypes.canonicalize_dtype(np.float32 if dtype.itemsize <= 4 else float)


def common_dtype(*dtypes: Any) -> np.dtype:
    """The working dtype that holds all of these, even under strict promotion."""
    return np.result_type(*map(working_dtype, dtypes))


def as_array(name: str, x: Any) -> Any:
    """Return a JAX array as it is, and anything else as a native NumPy array."""
    if is_key(x):
        raise TypeError(f"{name} is a PRNG key. Are key and {name} swapped?")
    if isinstance(x, Array):
        return x
    if isinstance(x, list | tuple) and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x)
    ):
        return jnp.asarray(x)
    if is_tensor(x):
        x = tensor_entries(name, x)
    if np.ma.isMaskedArray(x) and np.ma.is_masked(x):
        raise ValueError(
            f"{name} has {np.ma.count_masked(x)} masked entries. Choose values for "
            f"them, as with {name}.filled(0)."
        )
    array = _from_frame(name, x) if hasattr(x, "columns") else np.asarray(x)
    if not _is_numeric(array.dtype):
        raise TypeError(
            f"{name} must hold numbers, but it is a {type(x).__name__} of dtype "
            f"{array.dtype}. Convert it, as with np.asarray({name}, dtype=float)."
        )
    # On the host, because JAX would wrap 64-bit integers when x64 is off.
    try:
        with np.errstate(over="raise"):
            return array.astype(working_dtype(array.dtype), copy=False)
    except FloatingPointError:
        raise ValueError(
            f"{name} has {array.dtype} entries too large for "
            f"{working_dtype(array.dtype)}. Rescale it, or enable jax_enable_x64."
        ) from None


def is_wider_on_host(x: Any) -> bool:
    """Whether x is a host array that `as_array` would round."""
    if not (isinstance(x, np.ndarray | list | tuple) or hasattr(x, "columns")):
        return False
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x)):
        return False
    dtype = np.asarray(x).dtype
    return not np.can_cast(dtype, working_dtype(dtype))


def check_matrix_shape(name: str, shape: tuple[int, ...]) -> None:
    """Require (..., m, n) with m and n positive."""
    if len(shape) < 2:
        raise ValueError(
            f"{name} must have at least 2 dimensions, (..., m, n), but its shape is "
            f"{shape}. For a single column, pass {name}[:, None]."
        )
    if 0 in shape:
        raise ValueError(
            f"{name} has an empty axis: its shape is {shape}. Every axis needs at "
            "least one entry."
        )


def as_matrix(name: str, x: Any) -> Any:
    """Return a dense array of shape (..., m, n)."""
    array = as_array(name, x)
    check_matrix_shape(name, array.shape)
    return array


def _is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "biufc" or jnp.issubdtype(dtype, np.floating)


def _from_frame(name: str, frame: Any) -> np.ndarray:
    """A data frame's values. Mixed or nullable numeric columns arrive as objects."""
    array = np.asarray(frame)
    if array.dtype != object or not all(
        getattr(dtype, "kind", "O") in "biuf" for dtype in frame.dtypes
    ):
        return array
    if missing := int(frame.isna().to_numpy().sum()):
        raise ValueError(
            f"{name} has {missing} missing entries. Choose values for them, as with "
            f"{name}.fillna(0)."
        )
    return array.astype(float)


def canonical_rows(A: Any) -> Any:
    """A SciPy matrix as CSR, with duplicates merged as `toarray` merges them."""
    check_matrix_shape("A", A.shape)
    if A.ndim > 2:
        raise ValueError(f"A SciPy sparse A must be 2-D, but its shape is {A.shape}.")
    if max(*A.shape, A.nnz) >= 2**31 and not jax.config.read("jax_enable_x64"):
        raise ValueError(f"A of shape {A.shape} needs jax_enable_x64 for its indices.")
    A = A.tocsr()
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    return A
