"""A partial Cholesky factorisation at any scale, with its error and its derivative."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.cholesky.rounds import (
    LEAST_NOISE,
    Entries,
    State,
    eliminate,
    sensitivities,
)
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.matmul.layouts import block_times
from jaxqlp._base.transforms.derivative_rules import attach
from jaxqlp._base.transforms.numerics import (
    adjoint,
    divide_or_zero,
    epsilon,
    eye,
    generic_integers,
    identity_like,
    indices,
    scale_by,
    upper,
)
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.scaling import inverse_power
from jaxqlp._kernels.triangular import triangular_inverse

_CHECKED_COLUMNS = 4


def partial_cholesky(
    K: Entries, k: int, key: Array | None, rtol: Array | None
) -> tuple[Array, Array, Array, Array]:
    """F, the pivots, the rank and the relative error. With no key, it is greedy."""
    root = inverse_power(jnp.sqrt(largest(K.diagonal)))
    K = _mapped(lambda X: scale_by(X, root * root), K)
    fixed = _mapped(lax.stop_gradient, K)
    end = eliminate(fixed, k, key, lax.stop_gradient(rtol))
    rest = jnp.sum(abs(end.residual)) + _violation(fixed, end)
    U = end.U + (0 * rest).astype(K.dtype)  # all NaN, unless all is finite

    # Only a derivative reads these columns again.
    is_taken, columns = indices(k) < end.rank, K.columns(end.pivots)
    U, rest = attach(_rule, (K.diagonal, columns, end.pivots, is_taken), (U, rest))
    trace = jnp.sum(abs(K.diagonal))
    whole = jnp.where(rest > trace, rest, trace)
    error = divide_or_zero(rest, whole, whole != 0)
    return scale_by(U, 1 / root).T, jnp.where(is_taken, end.pivots, -1), end.rank, error


def _mapped(function: Callable[[Array], Array], K: Entries) -> Entries:
    return K._replace(
        diagonal=function(K.diagonal),
        columns=lambda S: function(K.columns(S)),
        submatrix=lambda S: function(K.submatrix(S)),
    )


def _violation(K: Entries, end: State) -> Array:
    """About the Frobenius norm of what the residual R has beyond |Rᵢⱼ|² ≤ dᵢ dⱼ.

    That is zero if K is semidefinite. If not, d alone may show nothing, as for a matrix
    of distances. It is estimated from a few columns.
    """
    n, d = len(K.diagonal), end.residual
    S = generic_integers(1, _CHECKED_COLUMNS)[0] % n
    rounding = LEAST_NOISE * epsilon(d) * sensitivities(K.diagonal, end.probes)
    roots, R = jnp.sqrt(abs(d) + rounding), K.residual_columns(end.U, S)
    excess = jnp.maximum(abs(R) - jnp.outer(roots[S], roots), 0)
    return jnp.sqrt(jnp.sum(excess**2) * (n / len(S)))


def _rule(inputs: tuple, outputs: tuple, tangents: tuple) -> tuple[Array, Array]:
    """With the pivots fixed, their columns are C = Tᴴ U, where T = U[:, pivots]. So

        dU = T⁻ᴴ dC − Φᴴ U,    Φ + Φᴴ = T⁻ᴴ dC[:, pivots] T⁻¹,

    for an upper triangular Φ = dT T⁻¹. The residual's trace is K's less ‖U‖².
    """
    (*_, pivots, is_taken), (U, _), (d_diagonal, dC, *_) = inputs, outputs, tangents
    both = is_taken[:, None] & is_taken[None]
    T = jnp.where(both, upper(U[:, pivots]), identity_like(U))
    inverse = jnp.where(both, triangular_inverse(T), 0)
    solved = block_times(inverse, dC)
    M = matmul(solved[:, pivots], inverse)
    M = (M + adjoint(M)) / 2
    dU = solved - block_times(upper(jnp.where(eye(len(M)), M / 2, M)), U)
    return dU, jnp.sum(d_diagonal - 2 * jnp.sum((U.conj() * dU).real, axis=0))
