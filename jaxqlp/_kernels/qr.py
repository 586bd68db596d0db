"""The QR kernels, chosen by shape and given the derivative of `qr_rule`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.matmul.layouts import times_block
from jaxqlp._base.transforms.control_flow import scan_blocks
from jaxqlp._base.transforms.deferred import deferred
from jaxqlp._base.transforms.derivative_rules import attach
from jaxqlp._base.transforms.numerics import adjoint, diagonal, scale_by, tie_level
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.lapack import lapack
from jaxqlp._base.xla.platforms import is_one_cpu
from jaxqlp._base.xla.scaling import inverse_power
from jaxqlp._base.xla.thresholds import is_long, is_small_block, is_tiny
from jaxqlp._base.xla.widening import wide
from jaxqlp._kernels.cholesky_qr import cholesky_qr, without_range
from jaxqlp._kernels.householder.householder import householder_qr
from jaxqlp._kernels.qr_rule import Thin, qr_rule
from jaxqlp._kernels.triangular import triangular_inverse
from jaxqlp._kernels.units import Units

Factors = tuple[Array, Array, Array]
Measure = Callable[[Array, Array, Array], Units] | None  # from X, Q and R


def pivoted_qr(
    X: Array,
    k: int | None = None,
    rtol: Array | None = None,
    *,
    ties: bool = True,
    units: Measure = None,
    **options: Any,
) -> Factors:
    """Householder QR with column pivoting, for k steps or until `rtol` is met.

    Any square T with X = W T, W orthonormal, has X's pivots and triangle, so a tall X
    goes through one. `ties` pays a product so that the first of equal columns wins.
    `options` are those of `qr_rule`.
    """
    (fixed, tolerance), k = lax.stop_gradient((X, rtol)), k or min(X.shape)
    if is_long(*X.shape) and 2 * k >= X.shape[1] and not (ties and is_tiny(X.shape)):
        W, T = _tall_qr(fixed := wide(fixed))
        # By a product, equal columns stay equal. Rounding parts equal norms a little.
        T, tie = (matmul(adjoint(W), fixed), tie_level(T)) if ties else (T, 0)
        Q, R, pivots = householder_qr(T, k, tolerance, tie=tie)
        Q = times_block(W, Q)
    else:
        Q, R, pivots = householder_qr(fixed, k, tolerance)
    factors = Thin(Q, R, pivots, units and units(wide(fixed), Q, R))
    rule = partial(qr_rule, stopped=rtol is not None, **options)
    return attach(rule, wide(X), factors)[:3]


def orthonormalise(
    X: Array,
    exact: Array | bool = True,
    rowwise: bool = False,
    is_close: bool = False,
    units: Measure = None,
    **options: Any,
) -> tuple[Array, Array]:
    """Fast QR of a tall matrix.

    Unless `exact`, Q is merely well conditioned. If `rowwise`, each row's errors are
    small beside that row, and not only beside X. `is_close` is `cholesky_qr`'s hint.
    """
    Q, R = _tall_qr(lax.stop_gradient(X), exact, rowwise, is_close)
    factors = Thin(Q, R, None, units and units(lax.stop_gradient(X), Q, R))
    return attach(partial(qr_rule, **options), X, factors)[:2]


def range_basis(X: Array, nested: bool = False, exact: bool = True) -> Array:
    """`orthonormalise`'s Q, for a caller whose result depends only on its span.

    If `nested`, each column of Q moves only with the columns of X up to it. That suits
    the result of a power iteration, whose last columns may be magnified noise.
    """
    return _as_range(X, Thin(*_tall_qr(lax.stop_gradient(X), exact)), nested)


def _as_range(X: Array, factors: Thin, nested: bool) -> Array:
    rule = partial(qr_rule, span_only=not nested, follows_svd=not nested)
    return attach(rule, X, factors).Q


def known_qr(X: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """Give Q and R, found elsewhere and perhaps padded with zeros, derivatives in X."""
    return attach(partial(qr_rule, padded=True), X, Thin(Q, R))[:2]


def qr_tangents(Q: Array, R: Array, dX: Array) -> tuple[Array, Array]:
    """dQ and dR, for a caller whose own rule gives Q and R their derivatives."""
    return qr_rule(matmul(Q, R), Thin(Q, R), dX)[:2]


def orthonormalise_blocks(X: Array, b: int, nested: bool) -> Array:
    """An orthonormal basis of X, built and reorthogonalised b columns at a time.

    It is differentiated as `range_basis` is.
    """

    def step(Vh: Array, block: Array, start: Array) -> tuple[Array, None]:
        Vj, _ = cholesky_qr(block, project_out=partial(without_range, Vh))
        return lax.dynamic_update_slice_in_dim(Vh, adjoint(Vj), start, 0), None

    fixed = lax.stop_gradient(X)
    V = adjoint(scan_blocks(step, jnp.zeros_like(fixed.T), fixed, b)[0])
    return _as_range(X, Thin(V, matmul(adjoint(V), fixed)), nested)


def least_squares(X: Array, B: Array) -> Array:
    """X⁺B for a tall, well-conditioned X."""
    Q, R = orthonormalise(X)
    return matmul(triangular_inverse(R), adjoint(Q), B)


def _tall_qr(
    X: Array, exact: Array | bool = True, rowwise: bool = False, is_close: bool = False
) -> tuple[Array, Array]:
    """Cholesky QR; or for a small block on one CPU, LAPACK's Householder QR.

    LAPACK takes one pass at any rank, so no member of a batch delays the others. But it
    would gather a sharded block, and its errors are not small beside each row.
    """
    if rowwise or not is_small_block(X):
        if exact is True and not is_close:
            return _traced_once(X)
        return cholesky_qr(X, exact, is_close=is_close)
    scales = inverse_power(largest(X.T, axis=1))
    Xt = scale_by(X.T, scales[:, None])
    Qt, Rt = deferred(_small_qr, Xt, like=_householder)
    signs = jnp.where(diagonal(Rt) < 0, -1, 1)[:, None]
    return scale_by(Qt, signs).T, scale_by(scale_by(Rt.T, signs), 1 / scales[None])


def _small_qr(context: Any, Xt: Array) -> tuple[Array, ...]:
    if is_one_cpu(context.module_context):
        return lapack(_householder, Xt, cost=4)
    return _cholesky(Xt)


def _transposed(qr: Callable, Xt: Array) -> tuple[Array, ...]:
    """LAPACK stores columns, so in this form none of its matrices is copied."""
    return tuple(factor.T for factor in qr(Xt.T))


_traced_once = jax.jit(cholesky_qr)
_householder = partial(_transposed, partial(lax.linalg.qr, full_matrices=False))
_cholesky = partial(_transposed, _traced_once)
