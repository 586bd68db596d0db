"""A sparse matrix whose fullest columns are held densely, so that they can be shifted.

A mean can be far above its spread only in a column that is nearly full.
"""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._operands.kinds.dense import Dense
from jaxqlp._operands.kinds.interface import Operand, RoughlyCentered

NEARLY_FULL = 7 / 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PartlyDense(Operand):
    """`rest`, whose columns `full` are zero, with `dense` in their place."""

    rest: Operand
    dense: Dense
    full: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rest.shape

    @property
    def dtype(self) -> np.dtype:
        return self.rest.dtype

    @property
    def _is_scatter_free(self) -> bool:
        return self.rest._is_scatter_free

    def _times(self, X: Array, precision: lax.Precision) -> Array:
        held = self.dense._times(X[self.full], precision)
        return self.rest._times(X, precision) + held

    def _adjoint_times(self, Y: Array, precision: lax.Precision) -> Array:
        held = self.dense._adjoint_times(Y, precision)
        return self.rest._adjoint_times(Y, precision).at[self.full].add(held)

    def _entries_are_below(self, bound: float) -> Array | None:
        rest = self.rest._entries_are_below(bound)
        return None if rest is None else rest & self.dense._entries_are_below(bound)

    def _minus_rough_means(self, shares: Array | None = None) -> RoughlyCentered:
        def spread(row: Array) -> Array:
            return jnp.zeros_like(row, shape=self.shape[1]).at[self.full].set(row)

        dense, *rows = self.dense._minus_rough_means(shares)
        matrix = PartlyDense(self.rest, cast(Dense, dense), self.full)
        return RoughlyCentered(matrix, *jax.tree.map(spread, rows))

    def _column_norms(self, roots: Array | None = None) -> Array | None:
        rest, held = self.rest._column_norms(roots), self.dense._column_norms(roots)
        return None if rest is None else rest.at[self.full].add(held)
