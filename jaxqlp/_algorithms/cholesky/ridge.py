"""Solving with F Fᴴ + D, and its determinant, for a tall F and a positive diagonal D.

Woodbury's formula squares F, and then subtracts terms that are ‖F‖²/D times the result.
Here nothing is squared. With μ² the least of D, and S = μ D^(−½), two QRs give

    S F = Q R,    [R; μ I] = W T.

The Hermitian system

    D x + F z = b,    Fᴴ x − z = c,

has (F Fᴴ + D) x = b + F c, and is one of least squares: [S F; μ I] z fits [S b; −μ c],
and x is S/μ² times the upper part of the residual. A derivative needs z = Fᴴ x, which
that product would lose to cancellation, so it is this system that is differentiated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.derivative_rules import attach
from jaxqlp._base.transforms.numerics import (
    adjoint,
    diagonal,
    identity_like,
    indices,
    scale_by,
    scale_rows,
)
from jaxqlp._base.xla.backend import first_peak, opaque
from jaxqlp._kernels.qr import orthonormalise


class RidgeSystem(NamedTuple):
    """F Fᴴ + D, factored. D is (n,), or (1,) for a multiple of the identity."""

    F: Array
    D: Array
    Q: Array  # this and the rest are constants
    W: Array
    T: Array

    @classmethod
    def of(cls, F: Array, D: Array) -> "RidgeSystem":
        """Factor it, in O(nk²) operations. All is NaN unless D is positive."""
        D = D * jnp.where(jnp.all(D > 0), 1, jnp.nan).astype(D.dtype)
        S, mu = _weights(D)
        Q, R = orthonormalise(scale_rows(lax.stop_gradient(F), S), rowwise=True)
        stack = jnp.vstack([R, scale_by(identity_like(R), mu)])
        return cls(F, D, Q, *orthonormalise(stack, rowwise=True))

    def solve(self, b: Array, c: Array | None = None) -> tuple[Array, Array]:
        """x and z for an n×j b, in O(nkj) operations. c is zero by default."""
        F, D, Q, W, _ = (X.astype(b.dtype) for X in self)
        (n, k), (S, mu) = F.shape, (x.astype(b.dtype) for x in _weights(self.D))

        def times(unknowns: tuple) -> tuple:
            x, z = unknowns
            return scale_rows(x, D) + matmul(F, z), matmul(adjoint(F), x) - z

        def solve(_: object, sides: tuple) -> tuple:
            inside, outside = _split(Q, scale_rows(sides[0], S), passes=2)
            # Here the whole residual may be tiny, and so need more passes.
            fit, rest = _split(W, jnp.vstack([inside, -mu * sides[1]]), passes=4)
            residual = matmul(Q, rest[:k]) + (outside if n > k else 0)
            return scale_rows(residual, S / (mu * mu)), matmul(W[k:], fit) / mu

        def transposed(_: object, sides: tuple) -> tuple:
            return tuple(y.conj() for y in solve(_, (sides[0].conj(), sides[1].conj())))

        c = jnp.zeros_like(b, shape=(k, b.shape[1])) if c is None else c
        return lax.custom_linear_solve(times, (b, c), solve, transposed)

    def log_determinant(self) -> Array:
        """That is (n − k) log μ² − Σ log S² + Σ log Tⱼⱼ²."""
        (n, k), (S, mu) = self.F.shape, _weights(self.D)
        logs = jnp.sum(jnp.log(diagonal(self.T))) - jnp.sum(jnp.log(S))
        return attach(_determinant_rule, self, 2 * ((n - k) * jnp.log(mu) + logs))


def _weights(D: Array) -> tuple[Array, Array]:
    """S and μ, as constants. For one number S is exactly 1."""
    roots = opaque(jnp.sqrt(lax.stop_gradient(D)))  # the ratios of D may underflow
    return opaque(jnp.min(roots) / roots), jnp.min(roots)


def _split(Q: Array, X: Array, passes: int) -> tuple[Array, Array]:
    """X's coordinates in an orthonormal Q, and its part outside Q's range.

    A pass leaves eps of what it removes, which a division by μ² would magnify.
    """

    def one_pass(_: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
        found = matmul(adjoint(Q), parts[1])
        return parts[0] + found, parts[1] - matmul(Q, found)

    none = jnp.zeros_like(X, shape=(Q.shape[1], X.shape[1]))
    return lax.fori_loop(0, passes, one_pass, (none, X))


def _determinant_rule(system: RidgeSystem, _: Array, tangents: RidgeSystem) -> Array:
    """tr(M⁻¹ dM) for M = F Fᴴ + D. With b = 0 and c = I, x is M⁻¹F."""
    (F, D, *_rest), (n, k) = system, system.F.shape
    x, z = system.solve(jnp.zeros_like(F), identity_like(system.T))
    if len(D) == 1:  # the sum over rows, without its cancellation
        slopes = (n - k - jnp.sum(diagonal(z))) / D
    else:
        slopes = _inverse_diagonal(system, jnp.sum((x * F.conj()).real, axis=1))
    return 2 * jnp.sum((x.conj() * tangents.F).real) + jnp.sum(slopes * tangents.D)


def _inverse_diagonal(system: RidgeSystem, leverages: Array) -> Array:
    """M⁻¹'s diagonal, which is (1 − leverage) / D.

    That cancels near 1, so the rows of largest leverage get a solve each. Leverages add
    up to at most k, so those of the other rows are under 64/65.
    """
    n, k = system.F.shape

    def next_largest(rest: Array, _: None) -> tuple[Array, Array]:
        i = first_peak(rest, 0)[0]  # `top_k` would gather sharded rows
        return jnp.where(indices(n) == i, -1, rest), i

    count = min(k + k // 64 + 1, n)
    _, rows = lax.scan(next_largest, lax.stop_gradient(leverages), length=count)
    units = indices(n)[:, None] == rows[None]
    x, _ = system.solve(units.astype(system.F.dtype))
    solved = jnp.sum(jnp.where(units, x.real, 0), axis=1)
    return jnp.where(jnp.any(units, axis=1), solved, (1 - leverages) / system.D)
