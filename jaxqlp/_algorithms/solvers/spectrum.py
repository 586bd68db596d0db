"""A core matrix that is diagonal in value, held as its diagonal and the rest."""

import jax.numpy as jnp
from jax import Array

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import adjoint


def split_diagonal(T: Array, phases: Array) -> tuple[Array, Array]:
    """T's real diagonal, and the rest of it once its vectors take these phases, 1×k."""
    values = jnp.diagonal(T).real
    return values, adjoint(phases) * (T - jnp.diag(values).astype(T.dtype)) * phases


def product(U: Array, values: Array, coupling: Array, Vh: Array) -> Array:
    """U T Vᴴ."""
    return matmul(scaled(U, values, coupling), Vh)


def scaled(U: Array, values: Array, coupling: Array) -> Array:
    """U T."""
    return matmul(U, coupling + jnp.diag(values).astype(coupling.dtype))
