"""A linear layer with two thin kernels."""

from typing import Any

import jax.numpy as jnp
from flax import nnx
from jax import Array

from jaxqlp._models.frameworks.flax.variables import (
    dense_variable,
    factor_variables,
    weight_in,
)
from jaxqlp._models.weights.low_rank import LowRank, through_factors


class LowRankLinear(nnx.Module):
    """An `nnx.Linear` whose kernel is `left @ right`.

    Args:
        linear: the layer whose bias, dtype, precision and metadata it takes.
        kernel: its new kernel.

    Attributes:
        left: a parameter of shape (in_features, r).
        right: a parameter of shape (r, out_features).
        bias: the layer's own, or None.

    Example:
        >>> linear = nnx.Linear(6, 4, rngs=nnx.Rngs(0))
        >>> kernel = jaxqlp.LowRank(jnp.ones((6, 1)), jnp.ones((1, 4)))
        >>> jaxqlp.nnx.LowRankLinear(linear, kernel)(jnp.ones(6)).tolist()
        [6.0, 6.0, 6.0, 6.0]
    """

    def __init__(self, linear: nnx.Linear, kernel: LowRank) -> None:
        self.left, self.right = factor_variables(linear.kernel, kernel)
        self.bias = nnx.data(linear.bias)
        self.in_features, self.out_features = linear.in_features, linear.out_features
        self.dtype, self.precision = linear.dtype, linear.precision
        self.promote_dtype = linear.promote_dtype
        self.preferred_element_type = linear.preferred_element_type

    @property
    def kernel(self) -> nnx.Variable:
        """The formed kernel, for code that reads it. Writing to it has no effect."""
        return dense_variable(self, weight_in(self).reconstruct())

    def __call__(self, inputs: Array, out_sharding: Any = None) -> Array:
        """Map (..., in_features) to (..., out_features)."""
        bias = None if self.bias is None else self.bias[...]
        arrays = inputs, self.left[...], self.right[...], bias
        x, left, right, bias = self.promote_dtype(arrays, dtype=self.dtype)
        y = through_factors(
            x,
            left,
            right,
            precision=self.precision,
            preferred_element_type=self.preferred_element_type,
            out_sharding=out_sharding,
        )
        return y if bias is None else y + jnp.broadcast_to(bias, y.shape)


LowRankLinear.__module__ = "jaxqlp.nnx"  # the name that pickles know
