"""Arrays in the dtypes and shapes that JAX can factor."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqlp._base.calls.host_memory import own_copy, own_empty
from jaxqlp._operands.reading.array_likes import read_array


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
    array = read_array(name, x)
    return narrowed(name, array) if isinstance(array, np.ndarray) else array


def narrowed(
    name: str, array: np.ndarray, minus: Any = None, together: Any = (-2, -1)
) -> np.ndarray:
    """`array - minus` in its working dtype, rounded once and copied at most once.

    On the host, because JAX would wrap 64-bit integers when x64 is off. Entries may
    underflow only beside larger ones. `together` says which count: a tuple of axes, an
    array of labels, or None to allow any underflow.
    """
    dtype, underflows = working_dtype(array.dtype), []
    if minus is None and array.dtype == dtype:
        return array
    try:
        # Infinity less itself becomes NaN, as on the device.
        with np.errstate(
            over="raise",
            invalid="ignore",
            under="call",
            call=lambda *_: underflows.append(True),
        ):
            if minus is None:
                result = own_copy(array, dtype)
            else:
                result = _subtract(array, minus, own_empty(array, dtype))
    except FloatingPointError:
        raise _out_of_range(name, array, "large") from None
    if underflows and together is not None and _vanishes(array, together):
        raise _out_of_range(name, array, "small")
    return result


def _vanishes(array: np.ndarray, together: Any) -> bool:
    """Whether some part is not zero, but would keep under three digits."""
    least = 1e3 * np.finfo(working_dtype(array.dtype)).tiny
    if isinstance(together, np.ndarray):
        np.maximum.at(peaks := np.zeros(together.max() + 1), together, abs(array))
    else:
        axes = [axis % array.ndim for axis in together if axis >= -array.ndim]
        steps = (slice(None, None, 7 if i in axes else 1) for i in range(array.ndim))
        peaks = abs(array[(*steps,)]).max(tuple(axes))  # a sample nearly always does
        peaks = peaks if np.all(peaks >= least) else abs(array).max(tuple(axes))
    return bool(np.any((peaks > 0) & (peaks < least)))


def _out_of_range(name: str, array: np.ndarray, size: str) -> ValueError:
    return ValueError(
        f"{name} has {array.dtype} entries too {size} for "
        f"{working_dtype(array.dtype)}. Rescale it, or enable jax_enable_x64."
    )


def _subtract(array: np.ndarray, minus: np.ndarray, out: np.ndarray) -> np.ndarray:
    """In pieces, so that nothing wide is as large as the array."""
    if not (has_long_integers(array) and out.dtype == np.float64):
        wide = np.result_type(array.dtype, np.float64)
        return np.subtract(array, minus, out=out, dtype=wide)
    modes: Any = [["readonly"], ["readonly"], ["writeonly"]]
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    with np.nditer([array, minus, out], flags, modes) as pieces:
        for integers, shift, difference in pieces:
            high, low = split_integers(integers)
            difference[...] = (high - shift) + low
    return out


def split_integers(array: Any) -> tuple[Any, Any]:
    """Two parts that add up to the array, and each fit the float of its width."""
    low = array & (2**11 - 1)
    return array - low, low


def would_round(array: np.ndarray) -> bool:
    """Whether the array's working dtype is too narrow for its own."""
    fits = np.can_cast(array.dtype, working_dtype(array.dtype))
    return not fits or has_long_integers(array)  # NumPy holds that int64 fits float64


def has_long_integers(array: Any) -> bool:
    """Whether it holds integers with more digits than the float of their width."""
    return array.dtype.kind in "iu" and array.dtype.itemsize >= 4


def check_two_axes(name: str, shape: tuple[int, ...], line: str) -> None:
    """Require (..., m, n). `line` is what a vector would mean: "row" or "column"."""
    if len(shape) < 2:
        index = {"row": "None", "column": ":, None"}[line]
        raise ValueError(
            f"{name} must have at least 2 dimensions, (..., m, n), but its shape is "
            f"{shape}. For a single {line}, pass {name}[{index}]."
        )


def check_matrix_shape(name: str, shape: tuple[int, ...]) -> None:
    """Require (..., m, n) with m and n positive. The batch may be empty."""
    check_two_axes(name, shape, "column")
    if 0 in shape[-2:]:
        raise ValueError(
            f"{name} has an empty axis: its shape is {shape}. A matrix needs at "
            "least one row and one column."
        )


def as_matrix(name: str, x: Any, line: str = "column") -> Any:
    """Return a dense array of shape (..., m, n). `line` is as in `check_two_axes`."""
    array = as_array(name, x)
    check_two_axes(name, array.shape, line)
    check_matrix_shape(name, array.shape)
    return array


def as_multiplicand(name: str, x: Any, shape: tuple, side: int, axis: int) -> Any:
    """Return x as an array whose contracted axis matches one side of a matrix."""
    x, size = as_array(name, x), shape[side]
    if x.ndim == 0 or x.shape[axis if x.ndim > 1 else 0] != size:
        wanted = f"(..., {size}, j)" if axis == -2 else f"(..., j, {size})"
        raise ValueError(
            f"{name} has shape {x.shape}, but a factorisation of shape {shape} needs "
            f"({size},) or {wanted}."
        )
    return x


def broadcast_batch(X: Any, batch: tuple[int, ...]) -> Any:
    """X with these leading axes.

    A host array stays one, so that the call knows to finish reading it.
    """
    library: Any = np if isinstance(X, np.ndarray) else jnp
    shape = (*batch, *X.shape[-2:])
    return X if X.shape == shape else library.broadcast_to(X, shape)


def canonical_rows(A: Any, name: str = "A") -> Any:
    """A SciPy matrix as CSR, with duplicates merged as `toarray` merges them."""
    check_matrix_shape(name, A.shape)
    if A.ndim > 2:
        raise ValueError(
            f"A SciPy sparse {name} must be 2-D, but its shape is {A.shape}."
        )
    if max(*A.shape, A.nnz) >= 2**31 and not jax.config.read("jax_enable_x64"):
        raise ValueError(
            f"{name} of shape {A.shape} needs jax_enable_x64 for its indices."
        )
    A = A.tocsr()
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    return A
