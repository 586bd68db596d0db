"""What lets a compressed weight pass for an array."""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqlp._models.tracing.runner import run_factored
from jaxqlp._models.tracing.views import View


class StandIn:
    """`x @ W`, `W @ x` and `W[index]`, for a pytree with a `shape` and a view."""

    __array_ufunc__ = None  # makes `numpy_array @ W` call __rmatmul__
    __iter__ = None  # JAX clamps indices, so iterating by [] would never end

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the weight."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The number of entries of the weight, not of what is stored."""
        return math.prod(self.shape)

    def __matmul__(self, x: Any) -> Array:
        return self._apply(lambda W: W @ x)

    def __rmatmul__(self, x: Any) -> Array:
        return self._apply(lambda W: jnp.matmul(x, W))

    def __getitem__(self, index: Any) -> Array:
        return self._apply(operator.itemgetter(index))

    def _apply(self, function: Callable) -> Array:
        return run_factored(function, [dense_type(self)], [self._view("")])

    def _view(self, name: str) -> View:
        """The weight in the form that follows a model's operations."""
        raise NotImplementedError


def dense_type(W: Any) -> jax.ShapeDtypeStruct:
    """The shape, dtype and placement of the weight that W stands for."""
    return jax.eval_shape(type(W).reconstruct, W)
