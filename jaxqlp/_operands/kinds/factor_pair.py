"""A matrix that is the product of two thin factors."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxqlp._base.calls.dispatch import Axes
from jaxqlp._base.matmul.contraction import contract, matmul
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.reading.host_arrays import (
    as_array,
    broadcast_batch,
    check_matrix_shape,
    common_dtype,
)


def has_factors(A: Any) -> bool:
    """Whether A is a `LowRank` or a result, whose `_factor_pair()` multiplies to it."""
    return hasattr(type(A), "_factor_pair")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FactorPair(Operand):
    """`left @ right`, which is not formed."""

    _can_subtract_means = False

    left: Any
    right: Any

    @classmethod
    def of(cls, name: str, A: Any) -> "FactorPair":
        """From anything that `has_factors`."""
        left, right = (as_array(name, X) for X in A._factor_pair())
        if min(left.ndim, right.ndim) < 2 or left.shape[-1] != right.shape[-2]:
            raise ValueError(
                f"{name} has factors of shapes {left.shape} and {right.shape}, but "
                "they must be (..., m, r) and (..., r, n)."
            )
        batch = left.shape[:-2]
        if batch != right.shape[:-2]:
            batch = np.broadcast_shapes(batch, right.shape[:-2])
        pair = cls(broadcast_batch(left, batch), broadcast_batch(right, batch))
        check_matrix_shape(name, pair.shape)
        return pair

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.left.shape[:-1], self.right.shape[-1])

    @property
    def dtype(self) -> np.dtype:
        return common_dtype(self.left.dtype, self.right.dtype)

    @property
    def _is_scatter_free(self) -> bool:
        return True

    def formed(self) -> Array:
        """The product, for a caller that needs its entries."""
        return self._run_on_each(_product, (), (), layout="mn")

    def in_dtype(self, dtype: np.dtype) -> tuple[Array, Array]:
        """Both factors."""
        return self.left.astype(dtype), self.right.astype(dtype)

    def _times(self, X: Array, precision: lax.Precision) -> Array:
        left, right = self.in_dtype(X.dtype)
        inner = contract("rn,nj->rj", right, X, precision)
        return contract("mr,rj->mj", left, inner, precision)

    def _adjoint_times(self, Y: Array, precision: lax.Precision) -> Array:
        left, right = self.in_dtype(Y.dtype)
        inner = contract("mr,mj->rj", left.conj(), Y, precision)
        return contract("rn,rj->nj", right.conj(), inner, precision)

    def _mesh_axes(self) -> Axes:
        return Axes.of_product(self.left, self.right)


def _product(A: FactorPair) -> Array:
    return matmul(*A.in_dtype(A.dtype))
