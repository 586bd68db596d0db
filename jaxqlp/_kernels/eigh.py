"""Eigenpairs of a small Hermitian matrix, differentiable at repeated values.

As in `svd`, Λ is kept only block diagonal, so no gap inside a block is divided by.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.contraction import matmul
from jaxqlp._base.derivative_rules import attach
from jaxqlp._base.lapack import lapack
from jaxqlp._base.numerics import (
    adjoint,
    epsilon,
    finite_or_zero,
    identity_like,
    noise_level,
    scale_by,
)
from jaxqlp._base.scaling import unit_scale
from jaxqlp._kernels.svd import sylvester


def eigh_no_grad(T: Array, solver: Callable = jnp.linalg.eigh) -> tuple[Array, Array]:
    """The values and vectors of a constant T, or NaN if it is not finite."""
    scale = unit_scale(T)
    T, poison = finite_or_zero(scale_by(T, scale))
    values, Y = lapack(solver, T)
    return values / scale + poison.real, Y + poison


def least_gap(values: Array, norm: Array) -> Array:
    """For each Rayleigh quotient, the distance within which another may be its equal.

    Half of that is from A v, and half from the vector's length, which matters less
    the smaller the value is.
    """
    return noise_level(values) * (norm / 2 + abs(values) / 2)


def diagonalised(T: Array, norm: Array) -> tuple[Array, Array]:
    """Y and Λ = Yᴴ T Y as functions of T, which is diagonal in value already.

    Its entries carry the rounding errors of a matrix of this norm.
    """
    fixed = lax.stop_gradient(T)
    values = jnp.diagonal(fixed).real[None]
    sizes = jnp.maximum(abs(values), abs(values.T))
    least = jnp.maximum(epsilon(T) ** 0.5 * sizes, least_gap(sizes, norm))
    return attach(_rule, (T, abs(values - values.T) > least), (identity_like(T), fixed))


def _rule(inputs: tuple, factors: tuple, tangents: tuple) -> tuple:
    (_, apart), (Y, core), (dT, _) = inputs, factors, tangents
    F = matmul(adjoint(Y), dT, Y)
    turn = sylvester(core, -1, F, apart)
    return matmul(Y, turn), F - matmul(turn, core) + matmul(core, turn)
