"""Operands of 8 or 16 bits, which products widen to float32 a slab at a time."""

from typing import Any

import numpy as np
from jax import Array, lax


def wide(x: Array) -> Array:
    """x, in float32 if it has fewer bits."""
    return x.astype(np.float32) if x.dtype.itemsize < 4 else x


def is_narrow(x: Any, beside: Any) -> bool:
    """Whether a product widens x by itself, to the other operand's dtype."""
    return x.dtype.itemsize < 4 and beside.dtype == np.float32


def product_dtype(x: Any, y: Any) -> np.dtype:
    """The dtype of a product whose operands have one dtype, or a narrow one."""
    return y.dtype if is_narrow(x, y) else x.dtype


def widened(x: Array, y: Array) -> tuple[Array, Array]:
    """Both operands, with a narrow one widened whole."""
    return (
        x.astype(y.dtype) if is_narrow(x, y) else x,
        y.astype(x.dtype) if is_narrow(y, x) else y,
    )


def as_bits(x: Array) -> Array:
    """bfloat16 as integers. To slice it as floats, a CPU would widen all of it."""
    return lax.bitcast_convert_type(x, np.uint16) if x.dtype.name == "bfloat16" else x


def from_bits(bits: Array, dtype: np.dtype) -> Array:
    """Undo `as_bits` of an array of this dtype."""
    return bits if bits.dtype == dtype else lax.bitcast_convert_type(bits, dtype)
