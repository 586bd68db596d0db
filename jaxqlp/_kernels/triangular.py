"""The Cholesky factor and the inverse of a small triangle."""

from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.derivative_rules import attach
from jaxqlp._base.transforms.numerics import identity_like, upper
from jaxqlp._base.xla.lapack import lapack
from jaxqlp._kernels import openblas


@openblas.by_panels
def cholesky(G: Array) -> tuple[Array, Array]:
    """The upper triangular R with RᴴR = G, and R⁻ᴴ. NaN unless G is definite."""
    return lapack(_factor_and_inverse, G, cost=2)


def _factor_and_inverse(G: Array) -> tuple[Array, Array]:
    """LAPACK stores columns, so each matrix goes in and comes out transposed."""
    Rt = lax.linalg.cholesky_p.bind(G.T)  # whose upper triangle is left over from G
    inverse = lax.linalg.triangular_solve(
        Rt, identity_like(G), lower=True, transpose_a=True, conjugate_a=True
    )
    return upper(Rt.T), inverse.T


def triangular_inverse(R: Array) -> Array:
    """The inverse of an upper triangular R."""
    return attach(inverse_rule, R, _inverse(lax.stop_gradient(R)))


def inverse_rule(_: Array, S: Array, dR: Array) -> Array:
    """The derivative of an inverse S of R."""
    return -matmul(S, dR, S)


@openblas.by_back_substitution
def _inverse(R: Array) -> Array:
    return lapack(_solve_with_identity, R, cost=2)


def _solve_with_identity(R: Array) -> Array:
    return lax.linalg.triangular_solve(R, identity_like(R), left_side=True)
