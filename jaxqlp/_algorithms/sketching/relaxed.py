"""An iteration's early products with A, at reduced precision where that does no harm.

An accelerator multiplies several times as fast in TF32 or bfloat16. That adds noise of
about u ‖A‖_F, for a unit roundoff u, which is lost in an approximation whose own error
is far larger. The first product measures that error, since its columns are independent
samples: what the others miss of one column is what the sketch misses of A. If that is
too little, the product is taken again, and everything goes on at full precision.

Derivatives treat the noise as a constant, and their own products are exact.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import gram
from jaxqlp._base.transforms.control_flow import anywhere, cond_if_any
from jaxqlp._base.transforms.derivative_rules import attach
from jaxqlp._base.transforms.numerics import abs2, adjoint, diagonal, scale_by
from jaxqlp._base.xla.platforms import for_platform
from jaxqlp._base.xla.scaling import unit_scale
from jaxqlp._base.xla.thresholds import is_bound_by_arithmetic
from jaxqlp._base.xla.trials import is_tried
from jaxqlp._kernels.triangular import cholesky
from jaxqlp._operands.centered import Adjusted
from jaxqlp._operands.kinds.dense import Dense
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.products import Products

Product = Callable[[Products, Array], Array]

# The least error of a sketch, in u ‖A‖_F. The best rank-k error is at least 0.4 of the
# sketch's, so even noise that lay wholly in one direction would add only 0.4% to it.
_LEAST_ERROR = 16


class Relaxed(NamedTuple):
    """A's products, at reduced precision where `is_allowed`. None stands for never."""

    A: Products
    is_allowed: Array | None = None

    def only_if(self, condition: Array) -> "Relaxed":
        if self.is_allowed is None:
            return self
        return Relaxed(self.A, self.is_allowed & condition)

    def __matmul__(self, X: Array) -> Array:
        return self._take(Products.__matmul__, X)

    def project(self, V: Array) -> Array:
        """Vᴴ A."""
        return self._take(Products.project, V)

    def _take(self, product: Product, X: Array) -> Array:
        if self.is_allowed is None:
            return product(self.A, X)
        rough = partial(_rough, product, self.A, X)
        skipped = partial(jnp.zeros_like, X, shape=jax.eval_shape(rough).shape)
        Y = lax.cond(anywhere(self.is_allowed), rough, skipped)
        return _exact_unless(self.is_allowed, Y, product, self.A, X)


def relaxed_sketch(A: Products, omega: Array) -> tuple[Array, Relaxed]:
    """A Ω for normal draws, and the products to use in the early iterations."""

    def exact() -> tuple[Array, Array]:
        return A.times_gaussian(omega), jnp.zeros_like(omega, bool, ())

    def tested() -> tuple[Array, Array]:
        Y = _rough(Products.times_gaussian, A, omega)
        roundoff = for_platform(tpu=lambda: 2**-8, default=lambda: 2**-11)
        is_allowed = _sketch_error(Y) > _LEAST_ERROR * roundoff
        Y = _exact_unless(is_allowed, Y, Products.times_gaussian, A, omega)
        return Y, is_allowed

    if not (is_tried("relaxed") and _could_gain(A, omega.shape[1])):
        return A.times_gaussian(omega), Relaxed(A)
    Y, is_allowed = for_platform(cpu=exact, default=tested)
    return Y, Relaxed(A, is_allowed)


def _rough(product: Product, A: Products, X: Array) -> Array:
    A, X = lax.stop_gradient((A, X))
    return product(A.at(lax.Precision.DEFAULT), X)


def _exact_unless(
    is_allowed: Array, rough: Array, product: Product, A: Products, X: Array
) -> Array:
    """The product, or its rough value where that is allowed; with exact derivatives."""

    def rule(inputs: tuple, _: Array, tangents: tuple) -> Array:
        return jax.jvp(product, inputs, tangents)[1]

    fixed = lax.stop_gradient((A, X))
    value = cond_if_any(~is_allowed, lambda _: product(*fixed), rough)
    return attach(rule, (A, X), value)


def _sketch_error(Y: Array) -> Array:
    """The relative error of a sketch Y, or NaN if that is too small to measure.

    With G = YᴴY, column j is at a squared distance of 1 / (G⁻¹)ⱼⱼ from the others.
    """
    G = gram(adjoint(scale_by(Y, unit_scale(Y))))
    _, inverse = cholesky(G)
    return len(G) * lax.rsqrt(jnp.sum(abs2(inverse)) * jnp.sum(diagonal(G)))


def _could_gain(A: Products, ell: int) -> bool:
    return (
        A.precision == lax.Precision.HIGHEST
        and jnp.finfo(A.dtype).bits == 32
        and _is_dense(A.operand)
        and is_bound_by_arithmetic(A.shape, ell)
    )


def _is_dense(A: Operand) -> bool:
    if isinstance(A, Adjusted):
        return _is_dense(A.matrix)
    return isinstance(A, Dense)
