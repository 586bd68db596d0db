"""How long the random vectors beside a start must search for a better value.

A start's residuals say nothing about an eigenvector that is orthogonal to it. But a
random vector of length n has about 1/√n of that one. A cycle of q steps magnifies this
share by Chebyshev's T_q(1 + 2d/w), where the unwanted values have a range of w, and the
hidden value lies d beyond them. The search lasts until the product is 16 √n, for a
value that beats the k-th by w/20.

J. Kuczyński and H. Woźniakowski, "Estimating the largest eigenvalue by the power and
Lanczos algorithms with a random start" (1992).
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxqlp._algorithms.solvers.problems import Singular, SpectralProblem

_MARGIN = 1 / 20
_SAFETY = 16  # for random vectors that happen to have little of the hidden one


def log_gain_needed(n: int) -> float:
    """The log of the magnification that ends a search with vectors of this length."""
    return math.log(_SAFETY * n**0.5)


def log_gain(
    problem: SpectralProblem, values: Array, is_unwanted: Array, cut: Array, steps: int
) -> Array:
    """The log of one cycle's magnification, given its Ritz values over the norm.

    `cut` is the k-th of them, counted towards the wanted end.
    """
    high, minus_low, best = (
        jnp.max(jnp.where(is_unwanted, x, -jnp.inf))
        for x in (values, -values, problem.directions(values) * values)
    )
    width = high + minus_low
    beyond = cut - best + _MARGIN * width
    if isinstance(problem, Singular):  # a step is of degree one in σ²
        beyond, width = beyond * (2 * high + beyond), width * (high - minus_low)
    gain = steps * jnp.arccosh(1 + 2 * beyond / width) - math.log(2)
    return jnp.where(width > 0, gain, jnp.inf)
