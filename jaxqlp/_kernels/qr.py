"""The QR kernels made differentiable, by one rule that they all share.

Every kernel returns (Q, R, pivots) with R = QᴴX and `R[:, pivots]` upper
triangular; Cholesky QR has no pivots. With the pivots fixed, let E = dX R⁻¹ on the
pivot columns, C = QᴴE, and Ω the skew-Hermitian matrix that shares C's strictly lower
triangle and imaginary diagonal. Then
dQ = E + Q(Ω − C) and dR = Qᴴ dX − Ω R.

Where X is rank deficient, R⁻¹ inverts only the part of R above rounding error.
That is exact, to every order, along any path that keeps the rank.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.backend import is_long, largest
from jaxqlp._base.contraction import matmul
from jaxqlp._base.control_flow import scan_blocks
from jaxqlp._base.derivative_rules import attach
from jaxqlp._base.layouts import tall_product
from jaxqlp._base.numerics import abs2, adjoint, epsilon, noise_level, times
from jaxqlp._base.scaling import unit_scale
from jaxqlp._kernels.cholesky_qr import cholesky_qr, without_range
from jaxqlp._kernels.householder import householder_qr
from jaxqlp._kernels.triangular import triangular_inverse

Factors = tuple[Array, Array, Array]

_cholesky_qr = jax.jit(cholesky_qr, static_argnames="rough")  # traced once per shape


def pivoted_qr(X: Array, k: int | None = None, rtol: Array | None = None) -> Factors:
    """Householder QR with column pivoting, for k steps or until `rtol` is met."""
    fixed, tolerance = lax.stop_gradient((X, rtol))
    factors = householder_qr(fixed, k or min(X.shape), tolerance)
    return attach(_qr_rule if rtol is None else _stopped_qr_rule, X, factors)


def orthonormalise(X: Array, rough: bool = False) -> tuple[Array, Array]:
    """Fast QR of a tall matrix. If `rough`, Q is merely well conditioned."""
    factors = _cholesky_qr(lax.stop_gradient(X), rough=rough)
    return attach(_qr_rule, X, (*factors, None))[:2]


def range_basis(X: Array, rough: bool = False) -> Array:
    """Orthonormal columns, for a caller whose result depends only on their span."""
    factors = _cholesky_qr(lax.stop_gradient(X), rough=rough)
    return attach(_span_rule, X, (*factors, None))[0]


def pivoted_qr_of_tall(X: Array) -> Factors:
    """Any square T with X = W T, W orthonormal, has X's pivots and triangle."""
    if not is_long(*X.shape):
        return pivoted_qr(X)
    W, T = orthonormalise(X)
    Q, R, pivots = pivoted_qr(T)
    return tall_product(W, Q), R, pivots


def orthonormalise_blocks(X: Array, b: int, span_only: bool) -> Array:
    """An orthonormal basis of X, built and reorthogonalised b columns at a time.

    With `span_only`, it is differentiated as `range_basis` is.
    """

    def step(V: Array, block: Array, start: Array) -> tuple[Array, None]:
        Vj, _ = cholesky_qr(block, partial(without_range, V))
        return lax.dynamic_update_slice_in_dim(V.T, Vj.T, start, 0).T, None

    fixed = lax.stop_gradient(X)
    V, _ = scan_blocks(step, jnp.zeros_like(fixed), fixed, b)
    rule = _span_rule if span_only else _qr_rule
    return attach(rule, X, (V, matmul(adjoint(V), fixed), None))[0]


def attach_padded_qr(X: Array, Q: Array, R: Array | None = None) -> tuple[Array, Array]:
    """Give Q and R, found elsewhere and padded with zeros, their derivatives in X."""
    R = matmul(adjoint(Q), lax.stop_gradient(X)) if R is None else R
    return attach(partial(_qr_rule, padded=True), X, (Q, R, None))[:2]


def least_squares(X: Array, B: Array) -> Array:
    """X⁺B for a tall, well-conditioned X."""
    Q, R = orthonormalise(X)
    return matmul(triangular_inverse(R), adjoint(Q), B)


def _qr_rule(
    X: Array, factors: tuple, dX: Array, stopped: bool = False, padded: bool = False
) -> tuple:
    Q, R, pivots = factors
    (m, n), k = X.shape, len(R)

    scale = unit_scale(R)
    inverse, _ = _live_inverse(times(R if pivots is None else R[:, pivots], scale))

    def over_R(Z: Array) -> Array:
        if pivots is None:
            return matmul(times(Z, scale), inverse)
        if n == k:  # permute the small factor, not the tall one
            # Steps not taken may repeat a pivot, but their rows are zero.
            permuted = jnp.zeros_like(inverse).at[pivots].add(inverse)
            return matmul(times(Z, scale), permuted)
        return matmul(times(Z[:, pivots], scale), inverse)

    projected = matmul(adjoint(Q), dX)
    C = over_R(projected)
    lower = jnp.tril(C, -1) + jnp.diag(jnp.diagonal(C)) / 2
    omega = lower - adjoint(lower)
    if m == k and not padded:  # Q is unitary, so E = Q C
        dQ = matmul(Q, omega)
    else:
        dQ = over_R(dX) + matmul(Q, omega - C)

    if k >= min(m, n) and not stopped:
        return dQ, projected - matmul(omega, R), None
    # X is not Q R, and turning Q brings the remainder into view.
    return dQ, projected + matmul(adjoint(dQ), X), None


def _span_rule(X: Array, factors: tuple, dX: Array) -> tuple:
    """The rule of the pivoted basis, which stays well conditioned at low rank."""
    Q, R, _ = factors
    turn, _, pivots = householder_qr(lax.stop_gradient(R), len(R))
    pivoted = matmul(Q, turn), matmul(adjoint(turn), R), pivots
    dQ, dR, _ = _qr_rule(X, pivoted, dX)
    return matmul(dQ, adjoint(turn)), matmul(turn, dR), None


def _stopped_qr_rule(X: Array, factors: Factors, dX: Array) -> tuple:
    """The rows of the steps not taken stay zero."""
    _, R, pivots = factors
    dQ, dR, _ = _qr_rule(X, factors, dX, stopped=True)
    return dQ, jnp.where(jnp.diagonal(R[:, pivots])[:, None] != 0, dR, 0), None


def is_above_noise(R: Array) -> Array:
    """Where a triangle's diagonal is more than its entries' rounding error."""
    return jnp.diagonal(R).real > noise_level(R) * largest(R)


def hold_noise_still(R: Array, B: Array) -> Array:
    """B, with no derivative in the rows of those columns of Q that are only noise."""

    def rule(inputs: tuple, _: Array, tangents: tuple) -> Array:
        _, live = _live_inverse(times(inputs[0], unit_scale(inputs[0])))
        return jnp.where(live[:, None], tangents[1], 0)

    return attach(rule, (R, B), lax.stop_gradient(B))


def _live_inverse(R: Array) -> tuple[Array, Array]:
    """Invert a triangle as if its noise columns were Q's own; also say which are not.

    Without pivots, a dependent column may take large multiples of those before it, and
    its diagonal then holds their rounding errors as many times. The inverse shows that.
    """
    live, identity = is_above_noise(R), jnp.eye(len(R), dtype=R.dtype)

    def inverse(R: Array) -> Array:
        return triangular_inverse(jnp.where(live[None], jnp.triu(R), identity))

    lengths = jnp.sum(abs2(inverse(lax.stop_gradient(R))), axis=0)
    live &= lengths * (8 * epsilon(R) * largest(R)) ** 2 < 1
    return jnp.where(live[:, None], inverse(R), 0), live
