"""The algorithms' view of A: its products with blocks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.transforms.control_flow import anywhere
from jaxqlp._base.transforms.derivative_rules import Unfilled, attach
from jaxqlp._base.transforms.numerics import adjoint, scale_by
from jaxqlp._base.xla.headroom import with_headroom
from jaxqlp._base.xla.thresholds import is_small
from jaxqlp._operands.kinds.dense import Dense
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.kinds.matrix_free import without_closures
from jaxqlp._operands.kinds.sketches import SparseSketch


@jax.tree_util.register_pytree_node_class
class Products:
    """One matrix's products with blocks, at a precision, safe from underflow.

    A tiny A's sums would have subnormal terms, which a CPU or TPU drops and a GPU
    rounds coarsely. It is treated as `gain * A`, by scaling the blocks, and `restore`
    undoes that.
    """

    def __init__(
        self, operand: Operand, precision: lax.Precision = lax.Precision.HIGHEST
    ) -> None:
        self.operand = operand = operand._ready_to_multiply()
        self.precision = precision
        self.shape, self.dtype = operand.shape, operand.dtype
        info, self.gain = jnp.finfo(self.dtype), None
        is_tiny = operand._entries_are_below(2.0 ** (info.minexp // 3))
        if is_tiny is not None:
            gain = jnp.where(is_tiny, 2.0 ** (info.maxexp // 2), 1)
            self.gain = gain.astype(info.dtype)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.operand, self.gain), (self.precision, self.shape, self.dtype)

    @classmethod
    def tree_unflatten(cls, static: tuple, children: tuple) -> "Products":
        self = object.__new__(cls)
        self.operand, self.gain = children
        self.precision, self.shape, self.dtype = static
        return self

    def at(self, precision: lax.Precision) -> "Products":
        """The same products at another precision."""
        children, (_, *static) = self.tree_flatten()
        return self.tree_unflatten((precision, *static), children)

    def __matmul__(self, X: Array) -> Array:
        return self._product(type(self.operand)._times, X)

    def times_gaussian(self, omega: Array) -> Array:
        """A Ω, for normal draws."""
        return self._product(type(self.operand)._times_gaussian, omega)

    def adjoint_times(self, Y: Array) -> Array:
        """Aᴴ Y."""
        return self._product(type(self.operand)._adjoint_times, Y)

    def project(self, V: Array) -> Array:
        """Vᴴ A."""
        return adjoint(self.adjoint_times(V))

    def sketched(self, omega: SparseSketch) -> Array:
        """A Ω."""
        return self._product(_times_sparse, *omega)

    def entries(self) -> Array:
        """The whole matrix. If it is not dense, by a product on its shorter side."""
        if isinstance(self.operand, Dense):
            return self.amplify(self.operand.entries)
        identity = jnp.eye(min(self.shape), dtype=self.dtype)
        return (
            self @ identity if self.shape[0] > self.shape[1] else self.project(identity)
        )

    def amplify(self, L: Array) -> Array:
        """Bring a factor of A to the scale of the products."""
        return L if self.gain is None else scale_by(L, self.gain)

    def restore(self, L: Array) -> Array:
        """Bring a factor of the products back to A's own scale."""
        return L if self.gain is None else scale_by(L, 1 / self.gain)

    def with_headroom(self, function: Callable, others: tuple, degrees: tuple) -> Any:
        """`function(self, *others)`, whose reverse mode stays in range at any scale."""
        if self.gain is None:  # a user's function may close over tracers
            return function(self, *others)
        return with_headroom(function, (self, *others), degrees)

    def for_rule(self) -> Unfilled:
        """Itself, as the input of a derivative rule, which sees no closures."""
        return Unfilled(without_closures(self, self.precision))

    def for_tangents(self) -> "Products":
        """Itself, for a `jvp` whose values are not read. A constant costs nothing."""
        children, static = self.tree_flatten()
        return _TangentProducts.tree_unflatten(static, children)

    def _product(self, method: Callable[..., Array], X: Array, *rest: Array) -> Array:
        multiply = partial(method, precision=self.precision)
        if self.gain is None:
            return multiply(self.operand, X, *rest)

        # Tangents take the gain last, so that in reverse mode cotangents take it first.
        def rule(inputs: tuple, _: Array, tangents: tuple) -> Array:
            return scale_by(jax.jvp(multiply, inputs[1:], tangents[1:])[1], inputs[0])

        (operand, block), gain = lax.stop_gradient((self.operand, X)), self.gain

        def amplified() -> Array:
            return multiply(operand, scale_by(block, gain), *rest)

        if method is Dense._times_gaussian and is_small(self.shape):
            # Small matrices come in batches, which can share an unscaled sketch.
            plain = partial(multiply, operand, block)
            product = lax.cond(anywhere(gain != 1), amplified, plain)
        else:
            product = amplified()
        return attach(rule, (gain, self.operand, X, *rest), product)


class _TangentProducts(Products):
    def _product(self, method: Callable[..., Array], X: Array, *rest: Array) -> Array:
        product = method(self.operand, X, *rest, precision=self.precision)
        gain = lax.stop_gradient(self.gain)
        return product if gain is None else scale_by(product, gain)


def _times_sparse(operand: Operand, *omega: Array, precision: lax.Precision) -> Array:
    return operand._times_sparse(SparseSketch(*omega), precision)
