"""The point that data is measured from, held to twice the working precision.

A float32 mean of timestamps is a minute or so out. With what rounding left over kept
beside it, new rows are centred exactly as the rows that gave the mean were.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxqlp._base.contraction import matmul
from jaxqlp._operands.centered import Centered, centered, column_moments
from jaxqlp._operands.conversion import as_operand
from jaxqlp._operands.dense import Dense
from jaxqlp._operands.host_arrays import is_wider_on_host
from jaxqlp._operands.interface import Operand
from jaxqlp._operands.torch_tensors import without_torch


class Origin(NamedTuple):
    """The point `mean + remainder`."""

    mean: Array
    remainder: Array


class Shifted(NamedTuple):
    """Data as `matrix` plus, in every row, `removed`."""

    matrix: Operand
    removed: Any  # (..., n), or None for zero

    @classmethod
    def towards(cls, X: Any, mean: Array) -> "Shifted":
        """X as the user holds it, shifted first if narrowing would round it."""
        X = without_torch("X", X)
        operand = as_operand(X, "X")
        if isinstance(operand, Dense) and not is_wider_on_host(X):
            return cls(operand, None)
        fits = operand.shape[-1:] == mean.shape and operand.dtype == mean.dtype
        if not (isinstance(operand, Dense) and fits) or isinstance(mean, Tracer):
            C: Any = centered(X)
            return cls(C.matrix._arranged(), C.removed)
        # Not by X's own means, through which one bad row would spoil the others.
        moved = np.asarray(X, np.result_type(mean.dtype, np.float64)) - np.asarray(mean)
        removed = jnp.broadcast_to(mean, (*moved.shape[:-2], moved.shape[-1]))
        return cls(as_operand(moved), removed)

    def times(self, origin: Origin, W: Array) -> Array:
        """(X − origin) W for one matrix, which stays sparse if it is."""
        removed = 0 if self.removed is None else self.removed.astype(W.dtype)
        mean, remainder = (x.astype(W.dtype) for x in origin)
        if isinstance(self.matrix, Dense):
            rows = self.matrix.entries.astype(W.dtype) + (removed - mean)[None]
            return matmul(rows - remainder[None], W)
        matrix, shift = self.matrix._shifted()
        offset = removed - mean + shift.astype(W.dtype) - remainder
        return matrix._times(W, lax.Precision.HIGHEST) + matmul(offset[None], W)


def measure(C: Centered) -> tuple[Centered, Origin, Array | None]:
    """One matrix prepared for products, its means, and its centred columns' lengths."""
    removed = 0 if C.removed is None else C.removed
    matrix, shift = C.matrix._shifted()
    prepared = Centered(matrix, jnp.zeros_like(shift), is_prepared=True)
    rest, lengths = column_moments(prepared)
    mean = removed + (shift + rest)
    return prepared, Origin(mean, removed - mean + shift + rest), lengths
