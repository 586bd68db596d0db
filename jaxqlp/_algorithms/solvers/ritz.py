"""The projected matrix's values and vectors, accurate enough to restart from often.

LAPACK's vectors are off by several eps, and by much the same in each cycle. Left so,
they set a floor under the recurrence's residuals, and the true ones grow with every
restart. One Newton step removes that. With T Y = X Θ and Tᴴ X = Y Θ nearly true, let

    α = Xᴴ (T Y − X Θ),    β = Yᴴ (Tᴴ X − Y Θ),
    Ω±ᵢⱼ = (αᵢⱼ + βᵢⱼ) / 2 (θⱼ − θᵢ) ± (αᵢⱼ − βᵢⱼ) / 2 (θⱼ + θᵢ).

Then X gains X Ω₊ and Y gains Y Ω₋. For eigenpairs X is Y, and α is β.

T. Ogita and K. Aishima, "Iterative refinement for symmetric eigenvalue decomposition"
(2018).
"""

import jax.numpy as jnp
from jax import Array

from jaxqlp._algorithms.solvers.problems import Sides, SpectralProblem
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import (
    abs2,
    adjoint,
    divide_or_zero,
    epsilon,
    scale_by,
)
from jaxqlp._base.xla.backend import opaque
from jaxqlp._base.xla.scaling import unit_scale
from jaxqlp._kernels.eigh import reorthonormalised


def ritz_pairs(
    problem: SpectralProblem, T: Array, is_unused: Array
) -> tuple[Array, Sides, Array]:
    """T's values and vectors, and which of them are not those of unused rows.

    Those rows get a value beyond T's own, or they would mix with any that are zero.
    """
    scale = unit_scale(T)
    T = scale_by(T, scale)
    beyond = 1 + 2 * jnp.sqrt(jnp.sum(abs2(T)))
    marks = jnp.diag(jnp.where(is_unused, beyond, 0)).astype(T.dtype)
    values, small = problem.decompose(T + marks)
    return values / scale, small, ~(values > 0.9 * beyond)


def refined(T: Array, values: Array, small: Sides, chosen: Array, norm: Array) -> Sides:
    """The chosen vectors after Newton's step, as rows.

    Values within √eps·`norm` are not turned into each other: the step would be long.
    """
    own, theta = [Y[:, chosen] for Y in small], values[chosen][None]
    images = matmul(T, own[-1]), matmul(adjoint(T), own[0])
    errors = [
        matmul(adjoint(Y), image - scale_by(Z, theta)) / 2
        for Y, Z, image in zip(small, own, images, strict=False)
    ]

    def omega(sign: int) -> Array:
        gaps = theta - sign * values[:, None]
        is_apart = abs(gaps) > epsilon(T) ** 0.5 * norm
        return divide_or_zero(errors[0] + sign * errors[-1], gaps, is_apart)

    shared = omega(1)
    steps = [shared] if len(small) == 1 else [shared + omega(-1), shared - omega(-1)]
    return tuple(
        opaque(reorthonormalised(adjoint(Z + matmul(Y, step))))
        for Y, Z, step in zip(small, own, steps, strict=True)
    )
