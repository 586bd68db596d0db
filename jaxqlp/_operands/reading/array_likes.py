"""The one conversion from whatever holds numbers to an array, at its own precision."""

from collections import deque
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqlp._base.calls.checks import is_key
from jaxqlp._base.calls.host_memory import snapshot
from jaxqlp._operands.reading.column_names import column_labels, is_frame
from jaxqlp._operands.reading.torch_tensors import is_tensor, tensor_entries


def read_array(name: str, x: Any) -> Any:
    """A JAX array as it is, and anything else as a NumPy array of numbers.

    Data on disk or behind a computation is read once. Data in memory is not copied.
    """
    if is_key(x):
        raise TypeError(f"{name} is a PRNG key. Are key and {name} swapped?")
    if isinstance(x, jax.Array):
        return x
    if any(issubclass(kind, jax.core.Tracer) for kind in _item_types(x)):
        return jnp.asarray(snapshot(list(x)))
    array = on_host(name, x := computed(x))
    if array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, np.floating):
        return array
    if (labels := column_labels(x)) is not None:
        return _from_cells(name, array, labels)
    raise TypeError(_not_numbers(name, x, array))


def computed(x: Any) -> Any:
    """A Dask collection's value, whose mask `np.asarray` would drop."""
    return x.compute() if hasattr(type(x), "__dask_graph__") else x


def on_host(name: str, x: Any) -> np.ndarray:
    """`np.asarray(x)`, of any dtype, but an error if that would expose masked data."""
    x = computed(x)
    if is_tensor(x):
        return tensor_entries(name, x)
    if any(map(_is_array_type, _item_types(x))):
        x = jax.tree.map(
            lambda item: on_host(name, item) if _is_array_type(type(item)) else item,
            list(x),
        )
    try:
        array = np.asanyarray(x, _frame_dtype(x))
    except (TypeError, ValueError) as error:
        if isinstance(error, jax.errors.JAXTypeError):  # a tracer, which it explains
            raise
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"{name} is a {type(x).__name__} that NumPy cannot make an array of: "
            f"{error}"
        ) from error
    if array.dtype.names is None and np.ma.is_masked(array):
        raise ValueError(
            f"{name} has masked entries. Choose values for them, as with "
            "np.ma.filled(array, 0)."
        )
    return np.asarray(array)


def _item_types(x: Any) -> set[type]:
    """The types of what is in a sequence, through nested lists and tuples."""
    if not isinstance(x, list | tuple | deque):
        return set()
    return set(map(type, jax.tree.leaves(list(x))))


def _is_array_type(kind: type) -> bool:
    return hasattr(kind, "__array__") and not issubclass(kind, np.generic)


def _frame_dtype(x: Any) -> np.dtype | None:
    """For a frame of booleans and other numbers, which would arrive as objects."""
    dtypes = list(getattr(x, "dtypes", ())) if is_frame(x) else []
    kinds = {d.kind if isinstance(d, np.dtype) else "O" for d in dtypes}
    return np.result_type(float, *dtypes) if {"b"} < kinds <= set("biufc") else None


def _from_cells(name: str, cells: np.ndarray, labels: tuple) -> np.ndarray:
    """The values of a table or a row whose columns share no NumPy dtype."""
    dtype: type = float
    for j, label in enumerate(labels):
        column = np.ravel(cells[..., j])
        kinds = set(map(type, column))
        others = {kind.__name__ for kind in kinds if not _is_number(kind)}
        if found := others - {"NoneType", "NAType"}:
            raise TypeError(
                f"{name} must hold numbers, but its column {label!r} holds "
                f"{min(found)} values. Drop that column, or encode it as numbers."
            )
        if others:
            raise ValueError(
                f"{name} has missing entries in column {label!r}. Choose values for "
                f"them, as with {name}.fillna(0)."
            )
        if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
            dtype = complex
    return cells.astype(dtype)


def _is_number(kind: type) -> bool:
    return issubclass(kind, Number | np.bool_) and kind is not np.timedelta64


def _not_numbers(name: str, x: Any, array: np.ndarray) -> str:
    start = f"{name} must hold numbers, but it is a {type(x).__name__}"
    if callable(x):
        return (
            f"{start}. To factor a matrix that is given by a function X -> A @ X, pass "
            "jaxqlp.Operator(function, (m, n), dtype)."
        )
    if isinstance(x, list | tuple):  # one string would have made strings of them all
        array = np.array(x, object)
    cells = np.ndenumerate(array) if array.dtype == object else ()
    for place, cell in cells:
        if cell is x:
            return (
                f"{start}, which NumPy cannot read as an array. If it wraps an array "
                "or a sparse matrix, pass that."
            )
        if len(getattr(cell, "shape", ())) > 1:
            return f"{start} that wraps a {type(cell).__name__}. Pass what it wraps."
        if place and not _is_number(type(cell)):
            return (
                f"{start} whose column {place[-1]} holds {type(cell).__name__} values. "
                "Drop that column, or encode it as numbers."
            )
    return (
        f"{start} of dtype {array.dtype}. Convert it, as with "
        f"np.asarray({name}, dtype=float)."
    )
