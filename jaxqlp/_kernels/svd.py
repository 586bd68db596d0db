"""The SVD of a small square matrix, differentiable at repeated singular values.

The usual derivative divides by every σᵢ − σⱼ, because it keeps Σ diagonal. Here
the caller sorts the singular values into groups, and Σ is only kept Hermitian
and block diagonal. So gaps matter between groups and never inside one. Σ is
diagonal in value; the blocks show in its derivatives.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.derivative_rules import attach
from jaxqlp._base.transforms.meshes import varying_alike
from jaxqlp._base.transforms.numerics import (
    abs2,
    adjoint,
    diagonal,
    epsilon,
    eye,
    indices,
    noise_level,
    scale_by,
    tie_level,
)
from jaxqlp._base.xla.scaling import for_lapack
from jaxqlp._kernels.small_svd import small_svd


class SVD(NamedTuple):
    """M = U Σ Vᴴ / scale, with Σ near one in size and `scale` a power of two."""

    U: Array
    sigma: Array
    V: Array
    scale: Array

    @property
    def values(self) -> Array:
        """Σ's diagonal, descending, as constants."""
        return _values(self.sigma)


def svd_no_grad(M: Array) -> SVD:
    """Factor M, with no derivative until `grouped` gives it one."""
    M, scale, poison = for_lapack(M)
    U, s, Vh = small_svd(M)
    sigma = jnp.where(eye(len(s)), s[None], 0).astype(M.dtype)
    return SVD(U + poison, sigma + poison, adjoint(Vh), scale)


def grouped(
    M: Array,
    svd: SVD,
    labels: Array,
    noise: float | None = None,
    shares: Array | None = None,
) -> SVD:
    """Make M's `svd_no_grad` a function of M, given each singular value's group.

    A gap counts as zero below `noise` times the largest value, and times the larger
    of its two values' `shares` of rounding error.
    """
    rule = partial(_svd_rule, noise=noise or noise_level(M))
    U, sigma, V = attach(rule, (scale_by(M, svd.scale), labels, shares), tuple(svd[:3]))
    return SVD(U, sigma, V, svd.scale)


def cut_after(M: Array, svd: SVD, rank: Array | int, **options: Any) -> SVD:
    """`grouped`, so that the first `rank` vectors and values are functions of M."""
    groups = clusters(svd.values, max(epsilon(M) ** 0.5, 2**-14))
    labels = jnp.where(indices(len(M)) < rank, groups, -1)
    phases = peak_phases(svd.U).conj()  # LAPACK's signs jump
    svd = svd._replace(U=svd.U * phases, V=svd.V * phases)
    svd = grouped(M, svd, labels, **options)
    if not jnp.iscomplexobj(M):
        return svd
    U, sigma, V, scale = svd
    phases = peak_phases(U).conj()  # ones, whose derivative keeps the peaks real
    sigma = jnp.where(eye(len(U)), sigma, adjoint(phases) * sigma * phases)
    return SVD(U * phases, sigma, V * phases, scale)


def clusters(s: Array, gap: float) -> Array:
    """Labels that part descending values wherever the relative gap is above this.

    Turning the vectors cancels in their product's derivative, which loses eps / gap.
    """
    is_gap = s[:-1] - s[1:] > gap * s[:-1]
    return jnp.cumsum(jnp.pad(is_gap, (1, 0)), dtype=jnp.int32)


def peak_phases(X: Array) -> Array:
    """The phase of each column's largest entry, 1×n. Ties go to the first."""
    sizes = lax.stop_gradient(abs2(X))
    threshold = (1 - tie_level(X)) ** 2
    is_peak = sizes >= threshold * jnp.max(sizes, axis=0, keepdims=True)
    is_first = indices(len(X))[:, None] == lax.argmax(is_peak, 0, jnp.int32)[None]
    peaks = jnp.sum(jnp.where(is_first, X, 0), axis=0, keepdims=True)
    return scale_by(peaks, 1 / abs(peaks))


def _svd_rule(inputs: tuple, factors: tuple, tangents: tuple, noise: float) -> tuple:
    """dU = U (X + Y) / 2 and dV = V (X − Y) / 2, for skew-Hermitian X and Y.

    With F = Uᴴ dM V, and H and K the Hermitian and skew parts of Σ,

        XH − HX + YK + KY = F + Fᴴ  between groups,
        YH + HY + XK − KX = F − Fᴴ  wherever σᵢ + σⱼ is above rounding error.

    K is zero in value, but among the other entries its derivative is not.
    """
    (_, labels, shares), (U, sigma, V), (dM, *_) = inputs, factors, tangents
    F = matmul(adjoint(U), dM, V)
    H, K = (sigma + adjoint(sigma)) / 2, (sigma - adjoint(sigma)) / 2

    def left_sides(unknowns: Array) -> Array:
        X, Y = unknowns
        first = _bracket(X, -1, H) + _bracket(Y, 1, K)
        return jnp.stack([first, _bracket(Y, 1, H) + _bracket(X, -1, K)])

    apart = (labels[:, None] != labels[None, :]) & resolved(sigma, -1, noise, shares)
    X, Y = _solve_on(
        jnp.stack([apart, resolved(sigma, 1, noise, shares)]),
        left_sides,
        jnp.stack([_pairs(sigma, -1), _pairs(sigma, 1)]),
        jnp.stack([F + adjoint(F), F - adjoint(F)]),
    )
    omega_U, omega_V = (X + Y) / 2, (X - Y) / 2
    d_sigma = F - matmul(omega_U, sigma) + matmul(sigma, omega_V)
    return matmul(U, omega_U), d_sigma, matmul(V, omega_V)


def _square_root_rule(inputs: tuple, root: Array, tangents: tuple) -> Array:
    (sigma, shares), (d_sigma, _) = inputs, tangents
    return sylvester(root, 1, d_sigma, resolved(sigma, 1, noise_level(sigma), shares))


def square_root(sigma: Array, shares: Array | None = None) -> Array:
    """The matrix square root of a Σ from `grouped`."""
    root = jnp.diag(jnp.sqrt(_values(sigma))).astype(sigma.dtype)
    return attach(_square_root_rule, (sigma, shares), root)


def left_divide(sigma: Array, X: Array) -> Array:
    """Σ⁻¹X, for a matrix that is diagonal in value but not in its derivatives."""
    values = _values(sigma)[:, None].astype(X.dtype)
    return _solve_entrywise(lambda Y: matmul(sigma, Y), values, X)


def _values(sigma: Array) -> Array:
    return lax.stop_gradient(diagonal(sigma))


def _pairs(sigma: Array, sign: int) -> Array:
    """σⱼ ± σᵢ at (i, j)."""
    return _values(sigma)[None, :] + sign * _values(sigma)[:, None]


def resolved(sigma: Array, sign: int, noise: float, shares: Array | None) -> Array:
    """Where σⱼ ± σᵢ is more than rounding error."""
    share = 1 if shares is None else jnp.maximum(shares[:, None], shares[None])
    return abs(_pairs(sigma, sign)) > noise * share * _values(sigma)[0]


def sylvester(sigma: Array, sign: int, C: Array, entries: Array) -> Array:
    """Solve X Σ ± Σ X = C on the given entries, with X zero elsewhere."""
    operator = partial(_bracket, sign=sign, Y=sigma)
    return _solve_on(entries, operator, _pairs(sigma, sign), C)


def _bracket(X: Array, sign: int, Y: Array) -> Array:
    return matmul(X, Y) + sign * matmul(Y, X)


def _solve_on(entries: Array, operator: Callable, divisors: Array, C: Array) -> Array:
    """`_solve_entrywise` on the given entries, with X zero elsewhere."""

    def restricted(X: Array) -> Array:
        return jnp.where(entries, operator(jnp.where(entries, X, 0)), X)

    divisors = jnp.where(entries, divisors, 1).astype(C.dtype)
    return _solve_entrywise(restricted, divisors, jnp.where(entries, C, 0))


def _solve_entrywise(
    operator: Callable[[Array], Array], divisors: Array, C: Array
) -> Array:
    """Divide, but differentiate the equation `operator(X) = C`."""

    divisors, C = varying_alike(divisors, C)

    def solve(_: object, C: Array) -> Array:
        return C / divisors

    return lax.custom_linear_solve(operator, C, solve, solve)
