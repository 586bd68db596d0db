"""The QR kernels made differentiable, by one rule that they all share.

Every kernel returns (Q, R, pivots) with R = QᴴX and `R[:, pivots]` upper triangular;
some have no pivots. With the pivots fixed, and S an inverse of R on their columns,

    dQ = (I − QQᴴ) dX S + QΩ,    dR = Qᴴ dX − Ω R.

The first term moves Q's span. Ω turns Q within it to keep R triangular: it is the
skew-Hermitian matrix with the strictly lower triangle and imaginary diagonal of
Qᴴ dX R⁻¹. For a caller that needs only the span, Ω is zero.

Where X is rank deficient, S inverts only the part of R above rounding error. Any S with
R S R = R, and dS = −S dR S, is exact to every order along a path that keeps the rank.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.backend import is_long, is_quiet_block, is_tiny, largest
from jaxqlp._base.contraction import matmul
from jaxqlp._base.control_flow import rarely, scan_blocks
from jaxqlp._base.derivative_rules import attach
from jaxqlp._base.lapack import lapack
from jaxqlp._base.layouts import tall_product
from jaxqlp._base.numerics import (
    abs2,
    adjoint,
    divide_or_zero,
    noise_level,
    tie_level,
    times,
)
from jaxqlp._base.scaling import inverse_power, unit_scale
from jaxqlp._base.slabs import on_one_cpu
from jaxqlp._kernels.cholesky_qr import cholesky_qr, without_range
from jaxqlp._kernels.householder import householder_qr
from jaxqlp._kernels.svd import constant_svd
from jaxqlp._kernels.triangular import inverse_rule, triangular_inverse

Factors = tuple[Array, Array, Array]


def pivoted_qr(
    X: Array, k: int | None = None, rtol: Array | None = None, *, ties: bool = True
) -> Factors:
    """Householder QR with column pivoting, for k steps or until `rtol` is met.

    Any square T with X = W T, W orthonormal, has X's pivots and triangle, so a tall X
    goes through one. `ties` pays a product to give the first of equal columns its turn.
    """
    (fixed, tolerance), k = lax.stop_gradient((X, rtol)), k or min(X.shape)
    if is_long(*X.shape) and 2 * k >= X.shape[1] and not (ties and is_tiny(X.shape)):
        W, T = _tall_qr(fixed)
        # By a product, equal columns stay equal. Rounding parts equal norms a little.
        T, tie = (matmul(adjoint(W), fixed), tie_level(T)) if ties else (T, 0)
        Q, R, pivots = householder_qr(T, k, tolerance, tie=tie)
        factors = tall_product(W, Q), R, pivots
    else:
        factors = householder_qr(fixed, k, tolerance)
    return attach(partial(_qr_rule, stopped=rtol is not None), X, factors)


def orthonormalise(
    X: Array, rough: Array | bool = False, rowwise: bool = False
) -> tuple[Array, Array]:
    """Fast QR of a tall matrix.

    If `rough`, Q is merely well conditioned. If `rowwise`, each row's errors are small
    beside that row, and not only beside X.
    """
    factors = *_tall_qr(lax.stop_gradient(X), rough, rowwise), None
    return attach(_qr_rule, X, factors)[:2]


def range_basis(X: Array, rough: bool = False, rowwise: bool = False) -> Array:
    """That Q, for a caller whose result depends only on its span."""
    factors = *_tall_qr(lax.stop_gradient(X), rough, rowwise), None
    return attach(partial(_qr_rule, span_only=True), X, factors)[0]


def known_qr(X: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """Give Q and R, found elsewhere and perhaps padded with zeros, derivatives in X."""
    return attach(partial(_qr_rule, padded=True), X, (Q, R, None))[:2]


def qr_tangents(Q: Array, R: Array, dX: Array) -> tuple[Array, Array]:
    """dQ and dR, for a caller whose own rule gives Q and R their derivatives."""
    return _qr_rule(matmul(Q, R), (Q, R, None), dX)[:2]


def orthonormalise_blocks(X: Array, b: int, span_only: bool) -> Array:
    """An orthonormal basis of X, built and reorthogonalised b columns at a time.

    With `span_only`, it is differentiated as `range_basis` is.
    """

    def step(Vh: Array, block: Array, start: Array) -> tuple[Array, None]:
        Vj, _ = cholesky_qr(block, partial(without_range, Vh))
        return lax.dynamic_update_slice_in_dim(Vh, adjoint(Vj), start, 0), None

    fixed = lax.stop_gradient(X)
    V = adjoint(scan_blocks(step, jnp.zeros_like(fixed.T), fixed, b)[0])
    factors = V, matmul(adjoint(V), fixed), None
    return attach(partial(_qr_rule, span_only=span_only), X, factors)[0]


def least_squares(X: Array, B: Array) -> Array:
    """X⁺B for a tall, well-conditioned X."""
    Q, R = orthonormalise(X)
    return matmul(triangular_inverse(R), adjoint(Q), B)


def _tall_qr(
    X: Array, rough: Array | bool = False, rowwise: bool = False
) -> tuple[Array, Array]:
    """LAPACK needs no second pass at any rank, but it mixes and gathers rows."""
    if rowwise or not is_quiet_block(X):
        return cholesky_qr(X, rough=rough)

    def by_cholesky(Xt: Array) -> tuple[Array, Array]:
        Q, R = cholesky_qr(Xt.T, rough=rough)
        return Q.T, R

    Qt, R = on_one_cpu(X.T, then=_by_lapack, otherwise=by_cholesky)
    return Qt.T, R


def _by_lapack(Xt: Array) -> tuple[Array, Array]:
    scales = inverse_power(largest(Xt, axis=1))
    Qt, Rt = lapack(_transposed_qr, times(Xt, scales[:, None]), cost=4, in_halves=True)
    signs = jnp.where(jnp.diagonal(Rt).real < 0, -1, 1)[:, None]
    return times(Qt, signs), times(times(Rt.T, signs), 1 / scales[None])


def _transposed_qr(Xt: Array) -> tuple[Array, Array]:
    """That is how LAPACK stores its matrices, so none is copied."""
    Q, R = lax.linalg.qr(Xt.T, full_matrices=False)
    return Q.T, R.T


def _qr_rule(
    X: Array,
    factors: tuple,
    dX: Array,
    span_only: bool = False,
    stopped: bool = False,
    padded: bool = False,
) -> tuple:
    """If `stopped`, the zero rows of R are steps not taken, and stay zero."""
    Q, R, pivots = factors
    (m, n), k, scale = X.shape, len(R), unit_scale(R)
    triangle = times(R if pivots is None else R[:, pivots], scale)
    inverse, S = _inverses(triangle, is_pivoted=pivots is not None)

    def solve(Z: Array, S: Array) -> Array:
        """Z's pivot columns, times S."""
        if pivots is not None and n == k:  # permute the small factor, not the tall one
            # Steps not taken may repeat a pivot, but their rows are zero.
            S = jnp.zeros_like(S).at[pivots].add(S)
        elif pivots is not None:
            Z = Z[:, pivots]
        return matmul(times(Z, scale), S)

    dR = projected = matmul(adjoint(Q), dX)
    turn, within = jnp.zeros_like(triangle), solve(projected, S)
    if not span_only:
        C = within if S is inverse else solve(projected, inverse)
        lower = jnp.tril(C, -1) + jnp.diag(jnp.diagonal(C)) / 2
        turn = lower - adjoint(lower)
        dR -= matmul(turn, R)
    if m == k and not padded:  # Q is unitary, so its span cannot move
        dQ = matmul(Q, turn)
    else:
        dQ = solve(dX, S) + matmul(Q, turn - within)

    if k < min(m, n) or stopped:  # X is not Q R, and moving Q shows the remainder
        dR = projected + matmul(adjoint(dQ), X)
    if stopped:
        dR = jnp.where(jnp.diagonal(triangle)[:, None] != 0, dR, 0)
    return dQ, dR, None


def _inverses(R: Array, is_pivoted: bool) -> tuple[Array, Array]:
    """A triangle's inverse where its diagonal is above rounding error, and S.

    With pivots the diagonal reveals the rank, so the two are the same. Without, it
    may not, and S is the pseudo-inverse if the columns that are not zero are dependent.
    """
    fixed, identity = lax.stop_gradient(R), jnp.eye(len(R), dtype=R.dtype)
    noise = noise_level(R) * largest(R)
    live = jnp.diagonal(fixed).real > noise
    block = live[:, None] & live[None]
    inverse = triangular_inverse(jnp.where(block, jnp.triu(fixed), identity))
    S = jnp.where(block, inverse, 0)
    inverse = attach(inverse_rule, R, S)
    if is_pivoted:
        return inverse, inverse
    is_regular = jnp.all(live[None] | (fixed == 0)) & (jnp.sum(abs2(S)) * noise**2 < 1)
    S = rarely(~is_regular, lambda _: _pseudo_inverse(fixed), S)
    return inverse, attach(inverse_rule, R, S)


def _pseudo_inverse(R: Array) -> Array:
    svd = constant_svd(R)
    live = svd.values > noise_level(R) * svd.values[0]
    weights = divide_or_zero(jnp.full_like(svd.values, svd.scale), svd.values, live)
    return matmul(times(svd.V, weights[None]), adjoint(svd.U))
