"""The point that data is measured from, held to twice the working precision.

A float32 mean of timestamps is a minute or so out. With what rounding left over kept
beside it, new rows are centred exactly as the rows that gave the mean were.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxqlp._algorithms.pca.weighted import Weighted
from jaxqlp._base.calls.host_memory import on_device
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._operands.centered import Centered, as_centered, column_moments, shifted
from jaxqlp._operands.conversion import as_operand, host_entries, unrounded_operand
from jaxqlp._operands.kinds.dense import Dense
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.reading.host_arrays import narrowed, would_round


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
        operand = unrounded_operand("X", X)
        entries = host_entries(operand)
        if isinstance(operand, Dense) and (entries is None or not would_round(entries)):
            return cls(operand if entries is None else as_operand(operand, "X"), None)
        fits = operand.shape[-1:] == mean.shape and operand.dtype == mean.dtype
        if not (isinstance(operand, Dense) and fits) or isinstance(mean, Tracer):
            C = as_centered("X", operand)
            return cls(C.matrix._sorted_on_host(), C.removed)
        # Not by X's own means, through which one bad row would spoil the others.
        moved = narrowed("X", operand.array, np.asarray(mean), together=None)
        shape = (*moved.shape[:-2], moved.shape[-1])
        return cls(Dense(moved), jnp.broadcast_to(on_device(mean), shape))

    def times(self, origin: Origin, W: Array) -> Array:
        """(X − origin) W for one matrix, which stays sparse if it is."""
        mean, remainder = (x.astype(W.dtype) for x in origin)
        if isinstance(self.matrix, Dense):
            removed: Any = 0 if self.removed is None else self.removed.astype(W.dtype)
            return matmul(self.matrix.minus(mean - removed) - remainder[None], W)
        matrix, removed, shift = shifted(*self)
        offset = removed.astype(W.dtype) - mean + shift.astype(W.dtype) - remainder
        return matrix._times(W, lax.Precision.HIGHEST) + matmul(offset[None], W)


def measure(
    C: Centered, roots: Array | None
) -> tuple[Centered | Weighted, Origin, Array | None]:
    """One matrix prepared for products, its means, and its centred columns' lengths.

    The squares of `roots` weigh the rows, and have a mean of one.
    """
    shares = None if roots is None else roots**2 / len(roots)
    matrix, removed, shift = shifted(C.matrix, C.removed, shares)
    prepared = Centered(matrix, jnp.zeros_like(shift), is_prepared=True)
    rest, lengths = column_moments(prepared, roots)
    mean = removed + (shift + rest)
    table = prepared if roots is None else Weighted(matrix, roots, shares)
    return table, Origin(mean, removed - mean + shift + rest), lengths
