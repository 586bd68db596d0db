"""QR of a tall matrix by repeated, shifted Cholesky QR.

A pass forms the Gram matrix, factors it and multiplies by the inverse factor: two
matrix products, which are fast and keep row-sharded input sharded. A small shift
keeps the Gram matrix definite, so that each pass lowers the condition number by about
1/√eps. Passes end with one that started from nearly orthonormal columns.

T. Fukaya, R. Kannan, Y. Nakatsukasa, Y. Yamamoto and Y. Yanagisawa, "Shifted Cholesky
QR for computing the QR factorization of ill-conditioned matrices" (2020).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.matmul.contraction import gram, matmul
from jaxqlp._base.transforms.control_flow import cond_if_any
from jaxqlp._base.transforms.numerics import (
    abs2,
    adjoint,
    diagonal,
    epsilon,
    eye,
    identity_like,
    indices,
    scale_by,
    scrambled,
)
from jaxqlp._base.xla.backend import largest, reduce_each, repeat
from jaxqlp._base.xla.scaling import inverse_power
from jaxqlp._base.xla.slabs import update_columns
from jaxqlp._kernels.triangular import cholesky

# Two or three passes are usual, and six at low rank. The bound only guarantees an end.
_MAX_PASSES = 24
_NEARLY_ORTHONORMAL = 1 / 2  # the Frobenius distance of the Gram matrix from I
_TOLERATED_GROWTH = 12  # of rounding errors, in a product with the inverse factor

Projection = Callable[[Array], tuple[Array, Array]]


class _State(NamedTuple):
    """X = rowsᴴ R, always."""

    rows: Array
    R: Array
    shift: Array  # the next pass's, in units of the Gram matrix's norm; zero at the end
    passes: Array

    @property
    def goes_on(self) -> Array:
        return self.shift > 0


def cholesky_qr(
    X: Array,
    exact: Array | bool = True,
    project_out: Projection | None = None,
    needed: Array | None = None,
    is_close: bool = False,
    passes: int | None = None,
) -> tuple[Array, Array]:
    """Factor an m×ℓ matrix, m ≥ ℓ, of any rank and scale as Q R.

    Args:
        X: the matrix.
        exact: if false, Q need only be well conditioned, which saves a pass.
        project_out: `without_range` of an earlier basis, to make Q orthogonal to it.
        needed: only this many leading columns count, and the rest of Q is zero.
        is_close: a hint that X is nearly orthonormal, so that one pass usually does.
        passes: take this many, enough or not, so that no test waits for the host.
    """
    scales, ell = inverse_power(largest(adjoint(X), axis=1)), X.shape[1]
    counts = jnp.ones(ell, bool) if needed is None else indices(ell) < needed
    rows = scale_by(adjoint(X), jnp.where(counts, scales, 0)[:, None])
    shift = jnp.full_like(scales, 2 * epsilon(X), shape=())
    start = _State(rows, identity_like(X.T), shift, jnp.zeros_like(X, jnp.int32, ()))
    step = partial(_one_pass, counts=counts, exact=exact, project_out=project_out)
    if passes is None:
        rows, R, *_ = repeat(step, start, 1 if exact is False or is_close else 2)
    else:
        rows, R, *_ = lax.fori_loop(0, passes, lambda _, state: step(state), start)
    R = jnp.where(eye(ell), R.real.astype(R.dtype), R)
    return adjoint(rows), scale_by(R, 1 / scales[None])


def without_range(
    basis: Array, rows: Array, inner: Callable[[Array, Array], Array] = gram
) -> tuple[Array, Array]:
    """Remove from each row its part in the basis; also return that part's squared norm.

    The rows of `basis` are orthonormal or zero. `inner` may stand in for `gram`.
    """
    overlap = inner(rows, basis)
    return rows - matmul(overlap, basis), jnp.sum(abs2(overlap), axis=1)


def _one_pass(
    state: _State, counts: Array, exact: Array | bool, project_out: Projection | None
) -> _State:
    rows, removed = project_out(state.rows) if project_out else (state.rows, 0)
    G, is_first = gram(rows), state.passes == 0
    is_zero = diagonal(G) < epsilon(G) ** 4  # before its terms start to underflow
    is_dependent = counts & (is_zero | (removed > diagonal(G)))
    factor = _factor(G, is_zero, is_dependent, state.shift)
    # A failed pass changes nothing, nor does one that only others in a batch need.
    is_idle = factor.has_failed | ~state.goes_on
    R, S = (jnp.where(is_idle, identity_like(G), T) for T in factor[:2])

    is_resolved = ~is_dependent & (factor.shift_error < 2**-5)
    # A column that takes a second pass is small in X, so the shift must alter it less.
    is_conditioned = is_resolved & (is_first | (factor.shift_error < 2**-10))
    needs_noise = counts & state.goes_on & (is_zero | ~(is_first | is_resolved))
    flags = ~is_conditioned, needs_noise  # whose sums say whether any is set
    residual, is_ill, is_noisy = reduce_each(jnp.add, 0, factor.residual, *flags)
    needs_refining = exact & state.goes_on & (residual > len(G) * _TOLERATED_GROWTH**2)

    def divide(old: Array) -> Array:
        def repair(new: Array) -> Array:
            # Unlike substitution, multiplying by an inverse is not backward stable.
            if exact is not False:
                rest = old - matmul(adjoint(R), new)
                new += jnp.where(needs_refining, matmul(S, rest), 0)
            size = epsilon(G) / rows.shape[1] ** 0.5
            return _with_noise(new, needs_noise, size, state.passes)

        return cond_if_any(needs_refining | is_noisy, repair, matmul(S, old))

    is_unfinished = (factor.departure > _NEARLY_ORTHONORMAL) & (exact | is_ill)
    goes_on = state.goes_on & is_unfinished & (state.passes < _MAX_PASSES)
    shift = jnp.where(factor.has_failed, 16 * state.shift, state.shift)
    return _State(
        rows=update_columns(divide, rows),
        R=matmul(R, state.R),
        shift=jnp.where(goes_on, shift, 0),
        passes=state.passes + 1,
    )


class _Factor(NamedTuple):
    """The shifted Cholesky factor of a Gram matrix, and how far to trust it."""

    R: Array
    S: Array  # R⁻ᴴ
    departure: Array  # of the normalised Gram matrix from I; NaN for such input
    shift_error: Array  # the shift's share in each new row's squared length
    residual: Array  # each new row's share in the squared backward error, over eps²
    has_failed: Array  # the shift was too small


def _factor(G: Array, is_zero: Array, is_dependent: Array, shift: Array) -> _Factor:
    on_diagonal, squares = eye(len(G)), diagonal(G)
    weights = jnp.where(is_zero, 0, lax.rsqrt(squares))
    errors = abs2(scale_by(G, jnp.outer(weights, weights)))
    errors = jnp.where(on_diagonal, is_dependent[None].astype(errors.dtype), errors)
    departure = jnp.sqrt(jnp.sum(errors))
    is_shifted = departure > _NEARLY_ORTHONORMAL
    shift = jnp.where(is_shifted, shift * (1 + departure), 0)
    pivots = jnp.where(is_zero, 1, squares + squares * shift).astype(G.dtype)
    R, S = cholesky(jnp.where(on_diagonal, pivots[None], G))

    # `growth` is the factor by which each new row magnifies squared rounding errors.
    scaled = scale_by(S, (squares * weights)[None]), scale_by(R, weights[None])
    growth, mass = reduce_each(lax.add, 0, *map(abs2, scaled))
    has_failed = is_shifted & jnp.isnan(growth[-1])
    R = jnp.where(is_zero[:, None], 0, R)
    return _Factor(R, S, departure, growth * shift, growth * mass, has_failed)


def _with_noise(rows: Array, chosen: Array, size: float, seed: Array) -> Array:
    """Add noise of up to this size to the chosen rows.

    Rounding alone may never leave the span of the earlier rows, as when X has zero or
    repeated rows.
    """
    i, j = (lax.broadcasted_iota(jnp.uint32, rows.shape, axis) for axis in (0, 1))
    row_seeds = _MAX_PASSES * (i + 1) + seed.astype(i.dtype)
    bits = scrambled(j + np.uint32(0x9E3779B1) * row_seeds)
    noise = lax.bitcast_convert_type(bits, jnp.int32).astype(rows.dtype)
    return jnp.where(chosen[:, None], rows + noise * (size * 2.0**-31), rows)
