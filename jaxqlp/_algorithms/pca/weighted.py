"""A table whose rows have weights, or whose means stay in it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqlp._base.transforms.numerics import scale_rows
from jaxqlp._operands.centered import Adjusted
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.reading.host_arrays import as_array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Weighted(Adjusted):
    """diag(roots) (I − 1 sharesᵀ) A diag(factors), without any part that is None."""

    matrix: Operand  # ready to multiply
    roots: Any
    shares: Any = None  # of each row in the mean
    factors: Any = None

    def _mix_rows(self, Y: Array) -> Array:
        if self.shares is not None:
            Y = self._centre(Y, self.shares, jnp.ones_like(self.shares))
        return scale_rows(Y, self.roots)

    def _adjoint_mix_rows(self, Y: Array) -> Array:
        Y = scale_rows(Y, self.roots)
        if self.shares is not None:
            Y = self._centre(Y, jnp.ones_like(self.shares), self.shares)
        return Y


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
