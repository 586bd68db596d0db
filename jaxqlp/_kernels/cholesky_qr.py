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

from jaxqlp._base.backend import largest, repeat
from jaxqlp._base.contraction import gram, matmul
from jaxqlp._base.control_flow import rarely
from jaxqlp._base.numerics import (
    abs2,
    adjoint,
    divide_or_zero,
    epsilon,
    identity_like,
    indices,
    scrambled,
    times,
)
from jaxqlp._base.scaling import inverse_power
from jaxqlp._base.slabs import in_place
from jaxqlp._kernels.triangular import cholesky

# Two or three passes are usual, and six at low rank. The bound only guarantees an end.
_MAX_PASSES = 24
_NEARLY_ORTHONORMAL = 1 / 2  # the Frobenius distance of the Gram matrix from I
_TOLERATED_GROWTH = 12  # of rounding errors, in a product with the inverse factor

Projection = Callable[[Array], tuple[Array, Array]]


class _State(NamedTuple):
    """Xᴴ = L rows, always."""

    rows: Array
    L: Array
    shift: Array  # in units of the Gram matrix's norm
    passes: Array
    is_done: Array


def cholesky_qr(
    X: Array,
    project_out: Projection | None = None,
    *,
    needed: Array | None = None,
    rough: Array | bool = False,
) -> tuple[Array, Array]:
    """Factor an m×ℓ matrix, m ≥ ℓ, of any rank and scale as Q R.

    Args:
        X: the matrix.
        project_out: `without_range` of an earlier basis, to make Q orthogonal to it.
        needed: only this many leading columns count, and the rest of Q is zero.
        rough: Q need only be well conditioned, which saves a pass.
    """
    scales = inverse_power(largest(adjoint(X), axis=1))
    counts = indices(len(scales)) < (len(scales) if needed is None else needed)
    zero = jnp.zeros_like(X, jnp.int32, ())
    start = _State(
        rows=times(adjoint(X), jnp.where(counts, scales, 0)[:, None]),
        L=identity_like(X.T),
        shift=jnp.full_like(scales, 2 * epsilon(X), shape=()),
        passes=zero,
        is_done=zero != 0,
    )
    one_pass = partial(_one_pass, counts=counts, rough=rough, project_out=project_out)
    rows, L, *_ = repeat(
        one_pass, lambda s: ~s.is_done, start, usual=1 if rough is True else 2
    )
    return adjoint(rows), adjoint(times(L, 1 / scales[:, None]))


def without_range(
    basis: Array, rows: Array, inner: Callable[[Array, Array], Array] = gram
) -> tuple[Array, Array]:
    """Remove from each row its part in the basis; also return that part's squared norm.

    The rows of `basis` are orthonormal or zero. `inner` may be a rougher `gram`.
    """
    overlap = inner(rows, basis)
    return rows - matmul(overlap, basis), jnp.sum(abs2(overlap), axis=1)


def _one_pass(
    state: _State,
    counts: Array,
    rough: Array | bool,
    project_out: Projection | None = None,
) -> _State:
    rows, removed = project_out(state.rows) if project_out else (state.rows, 0)
    G = gram(rows)
    squares = jnp.diagonal(G).real
    is_zero = squares < epsilon(G) ** 4  # before its terms start to underflow
    is_lost = counts & (is_zero | (removed > squares))
    factor = _factor(G, jnp.where(is_zero, 0, squares), is_lost, state.shift)
    # A member of a batch that is done sits out the others' passes unchanged.
    L, S = (jnp.where(state.is_done, identity_like(G), T) for T in factor[:2])

    is_resolved = ~is_lost & (factor.shift_error < 2**-5)
    # A later pass must be cleaner: the columns that needed it are small in X.
    is_clean = is_resolved & ((state.passes == 0) | (factor.shift_error < 2**-10))
    is_last = (factor.departure <= _NEARLY_ORTHONORMAL) | (rough & jnp.all(is_clean))
    is_unstable = factor.is_unstable & ~(state.is_done | rough)
    is_stuck = counts & ~state.is_done & (is_zero | ((state.passes > 0) & ~is_resolved))

    def divide(old: Array) -> Array:
        new = matmul(S, old)
        if rough is not True:
            # Unlike substitution, multiplying by an inverse is not backward stable.
            new = rarely(is_unstable, lambda Q: Q + matmul(S, old - matmul(L, Q)), new)
        size = epsilon(G) / rows.shape[1] ** 0.5
        noise = partial(_with_noise, chosen=is_stuck, size=size, seed=state.passes)
        return rarely(jnp.any(is_stuck), noise, new)

    return _State(
        rows=in_place(divide, rows),
        L=matmul(state.L, L),
        shift=jnp.where(factor.has_failed, 16 * state.shift, state.shift),
        passes=state.passes + 1,
        is_done=state.is_done
        | is_last
        | ~jnp.isfinite(factor.departure)
        | (state.passes >= _MAX_PASSES),
    )


class _Factor(NamedTuple):
    """The shifted Cholesky factor of a Gram matrix, and how far to trust it."""

    L: Array
    inverse: Array
    departure: Array  # of the normalised Gram matrix from I
    shift_error: Array  # the shift's share in each new row's squared length
    is_unstable: Array
    has_failed: Array  # the shift was too small, and L only normalises


def _factor(G: Array, squares: Array, is_lost: Array, shift: Array) -> _Factor:
    on_diagonal, norms = jnp.eye(len(G), dtype=bool), jnp.sqrt(squares)
    inverse_norms = divide_or_zero(jnp.ones_like(norms), norms, norms != 0)
    cosines = times(G, jnp.outer(inverse_norms, inverse_norms))
    errors = jnp.where(on_diagonal, is_lost[None].astype(norms.dtype), abs2(cosines))
    departure = jnp.sqrt(jnp.sum(errors))
    shift = jnp.where(departure <= _NEARLY_ORTHONORMAL, 0, shift * (1 + departure))
    L, S = cholesky(jnp.where(on_diagonal, (1 + shift).astype(G.dtype), cosines))

    growth = jnp.sum(abs2(S), axis=1)  # of squared rounding errors, in each new row
    is_unstable = jnp.sum(abs2(L) * growth[None]) > len(L) * _TOLERATED_GROWTH**2
    has_failed = jnp.isnan(growth[-1])
    L, S = (jnp.where(has_failed, on_diagonal.astype(G.dtype), T) for T in (L, S))
    L = times(jnp.where(on_diagonal, L.real.astype(L.dtype), L), norms[:, None])
    S = times(S, inverse_norms[None])
    return _Factor(L, S, departure, growth * shift, is_unstable, has_failed)


def _with_noise(rows: Array, chosen: Array, size: float, seed: Array) -> Array:
    """Add noise of up to this size to the chosen rows.

    Rounding alone may never leave the span of the earlier rows, as when X has zero or
    repeated rows.
    """
    i, j = (lax.broadcasted_iota(jnp.uint32, rows.shape, axis) for axis in (0, 1))
    bits = scrambled(
        j + np.uint32(0x9E3779B1) * (_MAX_PASSES * (i + 1) + seed.astype(i.dtype))
    )
    noise = lax.bitcast_convert_type(bits, jnp.int32).astype(rows.dtype)
    return jnp.where(chosen[:, None], rows + noise * (size * 2.0**-31), rows)
