"""What `interpolative` and `cur` share: choosing columns, and fitting with them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.qlp.rqlp import rqlp
from jaxqlp._base.calls.checks import check_ceiling, check_count, check_key, check_rank
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import (
    adjoint,
    divide_or_zero,
    noise_level,
    scale_by,
)
from jaxqlp._base.xla.scaling import column_norms, unit_scale
from jaxqlp._kernels.qr import pivoted_qr
from jaxqlp._kernels.triangular import triangular_inverse
from jaxqlp._operands.conversion import as_operand
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.products import Products


class Choice(NamedTuple):
    """k distinct columns, most telling first."""

    indices: Array
    is_new: Array  # false where a column adds only rounding error to those before it


class Span(NamedTuple):
    """Columns C as an orthonormal Q and a small W, with C⁺ = W Qᴴ.

    Columns that depend on the others take no part: their rows of W are zero.
    """

    Q: Array
    inverse: Array  # W for columns of unit length, which cannot overflow
    lengths: Array

    @classmethod
    def of(cls, C: Array, is_new: Array, rtol: float = 0.0) -> "Span":
        """Leave out a column that is not new, or within an angle rtol of the rest."""
        lengths = column_norms(lax.stop_gradient(C))
        unit_columns = scale_by(_divide_rows(C.T, lengths).T, is_new[None])
        Q, R, pivots = pivoted_qr(unit_columns, ties=False)
        triangle = R[:, pivots]
        diagonal = lax.stop_gradient(jnp.diagonal(triangle).real)
        live = diagonal > max(rtol, noise_level(R))
        # With a unit diagonal, a pivoted triangle is well conditioned in practice.
        weights = divide_or_zero(jnp.ones_like(diagonal), diagonal, live)
        both, identity = live[:, None] & live[None, :], jnp.eye(len(R), dtype=R.dtype)
        unit = jnp.where(both, scale_by(triangle, weights[:, None]), identity)
        inverse = scale_by(triangular_inverse(unit), weights[None, :])
        inverse = scale_by(inverse, live[:, None])[jnp.argsort(pivots)]
        return cls(Q, inverse, lengths)

    def coefficients(self, projected: Array) -> Array:
        """C⁺B, given QᴴB. Forming C⁺ first would cost C's condition number."""
        scale = unit_scale(projected)
        X = matmul(self.inverse, scale_by(projected, scale))
        return _divide_rows(X, self.lengths * scale)


def choose(sketch: Array, k: int) -> Choice:
    """The first k pivots of a QR of the sketch."""
    _, R, pivots = pivoted_qr(lax.stop_gradient(sketch), k)
    triangle = R[:, pivots]
    floor = noise_level(R) * column_norms(triangle)
    return Choice(pivots, jnp.diagonal(triangle).real > floor)


def decompose(
    algorithm: Callable, layout: tuple, key: Array, A: Any, k: int, p: int, iters: int
) -> tuple:
    """Check the arguments, and run `algorithm(A, sketches, k)` on each matrix."""
    key, A = check_key(key), as_operand(A)
    k, p = check_rank("k", k, A.shape[-2:]), check_ceiling("p", p, 0)
    options = {"k": k, "p": p, "power_iters": check_count("power_iters", iters, 0)}
    return A._run_on_each(
        _decompose, (), (key,), layout=layout, algorithm=algorithm, **options
    )


class Sketches(NamedTuple):
    """Short stand-ins with nearly the same lengths and angles, up to one factor."""

    of_columns: Array  # ℓ×n
    of_rows: Array  # ℓ×m


def _decompose(
    A: Operand, key: Array, *, algorithm: Callable, k: int, p: int, power_iters: int
) -> tuple:
    Q, L, P = lax.stop_gradient(rqlp(key, A, k, p, power_iters=power_iters))
    L = scale_by(L, unit_scale(L))
    sketches = Sketches(matmul(L, adjoint(P)), adjoint(matmul(Q, L)))
    columns, fit, *rows = algorithm(Products(A), sketches, k)
    # A NaN fails every test of independence, which would leave a fit of zeros.
    poison = jnp.where(jnp.isfinite(L).all(), 1, jnp.nan)
    return columns, scale_by(fit, poison), *rows


def _divide_rows(X: Array, divisors: Array) -> Array:
    """In two steps, since the reciprocal of a huge divisor would be flushed to zero."""
    root = divide_or_zero(jnp.ones_like(divisors), jnp.sqrt(divisors), divisors != 0)
    return scale_by(scale_by(X, root[:, None]), root[:, None])
