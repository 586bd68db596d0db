"""A matrix that is an array."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.calls.dispatch import Axes
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.matmul.layouts import block_times, times_block
from jaxqlp._base.transforms.control_flow import cond_if_any
from jaxqlp._base.transforms.numerics import adjoint, scale_rows, take
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.scaling import column_norms
from jaxqlp._base.xla.widening import is_narrow
from jaxqlp._operands.kinds.interface import Operand, RoughlyCentered
from jaxqlp._operands.kinds.sketches import SparseSketch
from jaxqlp._operands.reading.host_arrays import (
    has_long_integers,
    split_integers,
    working_dtype,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense(Operand):
    """An array."""

    array: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.array.dtype)

    @property
    def _is_scatter_free(self) -> bool:
        return True

    @property
    def entries(self) -> Array:
        return self.array.astype(self.dtype)

    @property
    def stored(self) -> Array:
        """`entries`, but not yet widened if they have fewer than 32 bits."""
        return self._beside(self)

    def minus(self, row: Array) -> Array:
        """A − 1 rowᵀ in the row's dtype, with the digits that `entries` rounds off."""
        difference = self.entries.astype(row.dtype) - row[None]
        if not has_long_integers(self.array):
            return difference
        high, low = (x.astype(self.dtype) for x in split_integers(self.array))
        lost = (high - self.entries) + low
        return difference + lost.astype(row.dtype)

    def _beside(self, X: Array | Operand) -> Array:
        """A in X's dtype, unless the product can widen it without a whole copy."""
        return self.array if is_narrow(self.array, X) else self.array.astype(X.dtype)

    def _times(self, X: Array, precision: lax.Precision) -> Array:
        return times_block(self._beside(X), X, precision)

    def _times_gaussian(self, omega: Array, precision: lax.Precision) -> Array:
        return times_block(self._beside(omega), omega, precision, True)

    def _adjoint_times(self, Y: Array, precision: lax.Precision) -> Array:
        return adjoint(block_times(Y, self._beside(Y), precision))

    def _adjoint_times_gaussian(self, psi: Array, precision: lax.Precision) -> Array:
        return adjoint(block_times(psi, self._beside(psi), precision, True))

    def _times_sparse(self, omega: SparseSketch, precision: lax.Precision) -> Array:
        return omega.right_multiply(self.entries)

    def _entries_are_below(self, bound: float) -> Array:
        # One row nearly always settles it, and saves a pass over A.
        A = lax.stop_gradient(self.stored)
        maybe = largest(A[len(A) // 2]) < bound
        return cond_if_any(maybe, lambda _: largest(A) < bound, maybe)

    def _minus_rough_means(self, shares: Array | None = None) -> RoughlyCentered:
        base = self.entries[0] if has_long_integers(self.array) else None
        entries = self.entries if base is None else self.minus(base)
        # Measured from one row, the mean of a constant column is that constant exactly.
        A = lax.stop_gradient(entries)
        if shares is None:
            equal = jnp.full_like(A, 1 / len(A), shape=(1, len(A)))
            shift = A[:1] + matmul(equal, A - A[:1])
        else:
            shares = lax.stop_gradient(shares)
            row = take(A, lax.argmax(shares, 0, np.int32))[None]
            shift = row + matmul(shares[None].astype(A.dtype), A - row)
        return RoughlyCentered(Dense(entries - shift), base, shift[0])

    def _column_norms(self, roots: Array | None = None) -> Array:
        return column_norms(scale_rows(self.entries, roots))

    def _public_form(self) -> Any:
        return self.array

    def _mesh_axes(self) -> Axes:
        return Axes.of(self.array)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Adjoint(Operand):
    """An array's conjugate transpose, which is not formed: that copy is slow."""

    matrix: Dense

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape[::-1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def _times(self, X: Array, precision: lax.Precision) -> Array:
        return self.matrix._adjoint_times(X, precision)

    def _adjoint_times(self, Y: Array, precision: lax.Precision) -> Array:
        return self.matrix._times(Y, precision)

    def _entries_are_below(self, bound: float) -> Array:
        return self.matrix._entries_are_below(bound)
