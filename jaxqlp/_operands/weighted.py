"""A table whose rows have weights, or whose means stay in it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import scale_rows
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.reading.host_arrays import as_array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Weighted(Operand):
    """diag(roots) (I − 1 sharesᵀ) A diag(factors), without any part that is None."""

    matrix: Operand  # prepared
    roots: Any
    shares: Any = None  # of each row in the mean
    factors: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def scaled(self, factors: Array) -> "Weighted":
        """With these for its columns' real factors."""
        return dataclasses.replace(self, factors=factors)

    def _times(self, X: Array, precision: lax.Precision) -> Array:
        Y = self.matrix._times(scale_rows(X, self.factors), precision)
        for shares in self._centrings(Y.dtype):
            Y -= matmul(shares, Y)[None]
        return scale_rows(Y, self.roots)

    def _adjoint_times(self, Y: Array, precision: lax.Precision) -> Array:
        Y = scale_rows(Y, self.roots)
        for shares in self._centrings(Y.dtype):
            Y -= jnp.outer(shares, matmul(jnp.ones_like(shares), Y))
        return scale_rows(self.matrix._adjoint_times(Y, precision), self.factors)

    def _entries_are_below(self, bound: float) -> Array | None:
        return self.matrix._entries_are_below(bound) if self.factors is None else None

    def _centrings(self, dtype: np.dtype) -> list[Array]:
        """As in `Centered`, a mean that was not shifted is removed twice."""
        if self.shares is None:
            return []
        return [self.shares.astype(dtype)] * (
            1 if self.matrix._can_subtract_means else 2
        )


def check_weights(weights: Any, shape: tuple[int, ...]) -> Any:
    """Return one real weight for each row of each matrix of this shape."""
    w = as_array("weights", weights)
    if jnp.iscomplexobj(w):
        raise TypeError(f"weights must be real, not {w.dtype}.")
    if w.shape not in (shape[-2:-1], shape[:-1]):
        raise ValueError(
            f"weights has shape {w.shape}, but X of shape {shape} needs one for each "
            f"sample: ({shape[-2]},), or one such vector for each of the batch."
        )
    if isinstance(w, jax.core.Tracer) or not getattr(w, "is_fully_addressable", True):
        return jnp.broadcast_to(w, shape[:-1])
    seen = np.asarray(w).astype(float)
    if not (np.all((seen >= 0) & np.isfinite(seen)) and np.all(seen.any(axis=-1))):
        raise ValueError(
            "weights must be finite and non-negative, and not all zero, but they range "
            f"from {seen.min()} to {seen.max()}."
        )
    library: Any = np if isinstance(w, np.ndarray) else jnp
    return library.broadcast_to(w, shape[:-1])
