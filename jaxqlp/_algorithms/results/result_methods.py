"""The arithmetic behind `QLP`'s methods, on bare factors."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.results.row_updates import with_rows
from jaxqlp._base.calls.dispatch import Axes, run
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import adjoint, indices, scale_by
from jaxqlp._base.xla.scaling import inverse_power
from jaxqlp._kernels.curvature import for_leading_columns
from jaxqlp._kernels.qlp import best_rank_k, middle_svd
from jaxqlp._kernels.qr import Factors, orthonormalise
from jaxqlp._kernels.svd import left_divide, peak_phases, square_root
from jaxqlp._operands.reading.host_arrays import common_dtype


def reconstruct(Q: Array, L: Array, P: Array) -> Array:
    return matmul(Q, L, adjoint(P))


def multiply(f: Factors, x: Array) -> Array:
    """Q L Pᴴ x, broadcasting over batches."""
    if x.ndim == 1:
        return multiply(f, x[:, None])[..., 0]
    return _product(f, x, on_left=False)


def multiply_on_left(f: Factors, x: Array) -> Array:
    """x Q L Pᴴ, broadcasting over batches."""
    if x.ndim == 1:
        return multiply_on_left(f, x[None, :])[..., 0, :]
    return _product(f, x, on_left=True)


def truncate(Q: Array, L: Array, P: Array, *, k: int) -> Factors:
    return best_rank_k(for_leading_columns((Q, L, P), k), *_with_orthonormal_p(L, P), k)


def add_rows(
    Q: Array, L: Array, P: Array, block: Array, start: Array, decay: Array
) -> Factors:
    dtype, fits = common_dtype(L.dtype), (start >= 0) & (start <= len(Q) - len(block))
    Q, L, P, block = (X.astype(dtype) for X in (Q, L, P, block))
    Q, L, P = with_rows((Q, L, P), block, start.astype(jnp.int32), decay)
    return Q, jnp.where(fits, L, jnp.nan), P


def svd(Q: Array, L: Array, P: Array) -> Factors:
    M, W = _with_orthonormal_p(L, P)
    (U, sigma, V, scale), _ = middle_svd(Q, M, W, lambda _: indices(len(M)))
    Q, V = for_leading_columns((Q, L, P), 1), matmul(W, V)
    phases = peak_phases(V).conj()
    return matmul(Q, U * phases), jnp.diagonal(sigma).real / scale, adjoint(V * phases)


def factors(Q: Array, L: Array, P: Array, *, split: str) -> tuple[Array, Array]:
    if split == "left":
        return matmul(Q, L), adjoint(P)
    if split == "right":
        return Q, matmul(L, adjoint(P))
    M, W = _with_orthonormal_p(L, P)
    (U, sigma, V, scale), shares = middle_svd(Q, M, W, _one_group)
    # The leading U makes both halves independent of the choice of singular vectors.
    half = scale_by(matmul(U, square_root(sigma, shares)), 1 / jnp.sqrt(scale))
    return matmul(Q, matmul(half, adjoint(U))), matmul(half, adjoint(V), adjoint(W))


def pseudoinverse(Q: Array, L: Array, P: Array, rtol: Array, ridge: Array) -> Factors:
    """Factors of the map from b to the least-squares solution."""

    def is_kept(values: Array) -> Array:
        return values > rtol * values[0]

    M, W = _with_orthonormal_p(L, P)
    middle, _ = middle_svd(Q, M, W, is_kept)
    (U, sigma, V, scale), kept = middle, is_kept(middle.values)
    both, identity = kept[:, None] & kept[None, :], jnp.eye(len(M), dtype=M.dtype)
    sigma = jnp.where(both, sigma, identity)
    # In this unit the larger of σ₁ and √ridge is near one, so no square overflows.
    root = jnp.sqrt(lax.stop_gradient(ridge))
    unit = jnp.where(root > 0, jnp.minimum(scale, inverse_power(root)), scale)
    shrink, half = unit / scale, jnp.sqrt(unit)
    damping = scale_by(left_divide(sigma, identity), ridge * unit * unit)
    damped = scale_by(sigma, shrink**2) + damping
    inverse = scale_by(left_divide(damped, identity), shrink)
    # The unit goes to the outer factors in halves: whole, it could be subnormal there.
    left, right = scale_by(matmul(W, V), half), scale_by(matmul(Q, U), half)
    return left, jnp.where(both, inverse, 0), right


def _one_group(values: Array) -> Array:
    return jnp.zeros(len(values), bool)


def _with_orthonormal_p(L: Array, P: Array) -> tuple[Array, Array]:
    """Return M and orthonormal W with L Pᴴ = M Wᴴ; they are L and P if P is.

    The P of `brqlp(merge=False)` is not, and nothing in a `QLP` records that.
    """
    W, T = orthonormalise(P, rowwise=True, is_close=True)
    return matmul(L, adjoint(T)), W


def _product(f: Factors, x: Array, on_left: bool) -> Array:
    Q, _, P = f
    mine, theirs = Axes.of(Q), Axes.of(x)
    ndim = max(Q.ndim, x.ndim) - 2
    batch = (mine.batch if any(mine.batch) else theirs.batch)[::-1] + (None,) * ndim
    m, n = (theirs.m, Axes.of(P).m) if on_left else (mine.m, theirs.n)
    axes = Axes(batch[:ndim][::-1], m, None if n == m else n)
    return run(_chain, (*f, x), batch_ndim=0, axes=axes, layout="mn", on_left=on_left)


def _chain(*arrays: Array, on_left: bool) -> Array:
    dtype, ndim = common_dtype(*(a.dtype for a in arrays)), max(a.ndim for a in arrays)
    Q, L, P, x = (lax.broadcast_to_rank(a.astype(dtype), ndim) for a in arrays)
    if on_left:
        return matmul(x, Q, L, adjoint(P))
    return matmul(Q, matmul(L, matmul(adjoint(P), x)))
