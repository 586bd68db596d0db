"""Eigenpairs of a small Hermitian matrix, differentiable at repeated values.

As in `svd`, Λ is kept only block diagonal, so no gap inside a block is divided by.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import gram, matmul
from jaxqlp._base.transforms.derivative_rules import attach
from jaxqlp._base.transforms.numerics import (
    adjoint,
    diagonal,
    epsilon,
    identity_like,
    noise_level,
)
from jaxqlp._base.xla.lapack import lapack
from jaxqlp._base.xla.scaling import for_lapack
from jaxqlp._kernels import openblas
from jaxqlp._kernels.svd import sylvester


def eigh_no_grad(T: Array, solver: Callable = jnp.linalg.eigh) -> tuple[Array, Array]:
    """The values and vectors of a constant T, or NaN if it is not finite."""
    T, scale, poison = for_lapack(T)
    values, Y = lapack(solver, T)
    return values / scale + poison.real, Y + poison


@openblas.by_shifted_svd
def banded_eigh(T: Array) -> tuple[Array, Array]:
    """Values, in any order, and vectors."""
    values, Y = jnp.linalg.eigh(T)
    return values, Y


@openblas.by_singular_values
def falling_eigenvalues(C: Array) -> Array:
    """A semidefinite matrix's values."""
    return jnp.maximum(lapack(jnp.linalg.eigvalsh, C)[::-1], 0)


def reorthonormalised(rows: Array) -> Array:
    """One Newton–Schulz step, for rows that are orthonormal to within √eps, or zero."""
    G = gram(rows)
    return rows + matmul((identity_like(G) - G) / 2, rows)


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
    values = diagonal(fixed)[None]
    sizes = jnp.maximum(abs(values), abs(values.T))
    least = jnp.maximum(epsilon(T) ** 0.5 * sizes, least_gap(sizes, norm))
    return attach(_rule, (T, abs(values - values.T) > least), (identity_like(T), fixed))


def _rule(inputs: tuple, factors: tuple, tangents: tuple) -> tuple:
    (_, apart), (Y, core), (dT, _) = inputs, factors, tangents
    return eigen_tangents(Y, core, matmul(adjoint(Y), dT, Y), apart)


def eigen_tangents(Y: Array, core: Array, F: Array, apart: Array) -> tuple:
    """dY = Y Ω and dΛ, given F = Yᴴ dT Y. Ω keeps Λ zero on the entries `apart`."""
    omega = sylvester(core, -1, F, apart)
    return matmul(Y, omega), F - matmul(omega, core) + matmul(core, omega)
