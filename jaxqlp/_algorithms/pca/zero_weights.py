"""The derivative of `pca` in a row's weight that is zero.

Rows are multiplied by their weights' square roots, which have no derivative there. The
result has a one-sided one. It is taken from a second fit, in which those rows have
weights too small to matter. Values and all other derivatives come from the first.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.pca.principal_components import PrincipalComponents
from jaxqlp._base.transforms.control_flow import anywhere
from jaxqlp._base.transforms.derivative_rules import Unfilled, attach
from jaxqlp._base.transforms.numerics import divide_or_zero, epsilon, scale_by
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.kinds.matrix_free import without_closures


def with_weights(
    fit: Callable, A: Operand, weights: Array, *rest: Any
) -> PrincipalComponents:
    """`fit(A, weights, *rest)`, with a derivative in every weight."""
    result = fit(A, jnp.where(weights == 0, 0, weights), *rest)
    given = Unfilled((without_closures(A), weights, *rest))
    return attach(partial(_rule, fit), (result, given), lax.stop_gradient(result))


def _rule(fit: Callable, inputs: tuple, result: Any, tangents: tuple) -> Any:
    (A, weights, *rest), (d_result, d_given) = inputs[1].value, tangents
    if (d_weights := d_given.value[1]) is None:
        return d_result
    is_zero = weights == 0
    raised = weights + jnp.where(is_zero, _slight(weights, result), 0)

    def of_zeros(d_zeros: Array) -> Any:
        return jax.jvp(lambda w: fit(A, w, *rest), (raised,), (d_zeros,))[1]

    more = lax.cond(
        anywhere(is_zero.any()),
        of_zeros,
        lambda _: jax.tree.map(jnp.zeros_like, d_result),
        jnp.where(is_zero, d_weights, 0),
    )
    return jax.tree.map(jnp.add, d_result, more)


def _slight(weights: Array, result: PrincipalComponents) -> Array:
    """A weight for each row, which is the smaller the farther out the row is.

    A relative weight w biases the derivative by w, and rounding adds eps / √w.
    """
    weights, result = lax.stop_gradient((weights, result))
    deviations, eps = jnp.sqrt(result.explained_variance), epsilon(weights)
    deviations = jnp.maximum(deviations, eps**0.5 * deviations[0])
    inverses = divide_or_zero(jnp.ones_like(deviations), deviations, deviations > 0)
    distances = jnp.max(abs(scale_by(result.scores, inverses[None])), axis=1)
    share = eps ** (2 / 3) / jnp.maximum(distances, 1) ** 2
    return jnp.mean(weights) * share
