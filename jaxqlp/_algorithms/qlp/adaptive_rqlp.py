"""Randomized QLP with the rank chosen by a tolerance."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqlp._algorithms.qlp.blockwise_range_finder import Grower
from jaxqlp._algorithms.results.result import FACTOR_LAYOUT, QLP
from jaxqlp._algorithms.sketching.estimate_error import probe_vectors
from jaxqlp._base.calls.checks import (
    check_ceiling,
    check_count,
    check_key,
    check_precision,
    check_rank,
    check_tolerance,
    key_first,
)
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.control_flow import anywhere
from jaxqlp._base.transforms.numerics import (
    abs2,
    adjoint,
    divide_or_zero,
    epsilon,
    indices,
    safe_sqrt,
    scale_by,
)
from jaxqlp._base.xla.scaling import unit_scale
from jaxqlp._kernels.qr import Factors
from jaxqlp._kernels.spare_columns import hold_spare_columns
from jaxqlp._kernels.svd import cut_after, svd_no_grad
from jaxqlp._operands.conversion import as_operand
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.kinds.sketches import sketch_scale
from jaxqlp._operands.products import Products

_PROBES = 64
_CONFIDENCE = 12.0  # the bound on the residual fails with probability about e⁻¹²
# The basis grows until it misses at most this share of the squared tolerance. The
# extra columns sharpen the leading ones, and the final truncation spends the rest.
_SHARE = 0.7


class AdaptiveQLP(NamedTuple):
    """The result of `adaptive_rqlp`.

    Attributes:
        qlp: a `QLP` with max_rank columns, all three factors zero beyond `rank`.
            Its L is diagonal, and descending.
        rank: (...), int32.
        error: (...), an estimate of ‖A − qlp‖_F / ‖A‖_F.
        converged: (...), whether the tolerance was met.

    Example:
        >>> result = jaxqlp.adaptive_rqlp(jax.random.key(0), jnp.eye(40), 0.1, 10)
        >>> int(result.rank), bool(result.converged)
        (10, False)
    """

    qlp: QLP
    rank: Array
    error: Array
    converged: Array

    def _factor_pair(self) -> tuple[Array, Array]:
        return self.qlp._factor_pair()


@key_first
def adaptive_rqlp(
    key: Array,
    A: Any,
    rtol: ArrayLike,
    max_rank: int,
    b: int | None = None,
    *,
    power_iters: int = 1,
    precision: str | lax.Precision = "highest",
) -> AdaptiveQLP:
    """Find a small rank with ‖A − Q L Pᴴ‖_F ≤ rtol·‖A‖_F.

    The work follows the rank found. Derivatives hold that rank fixed.

    Args:
        key: a PRNG key, shared by the whole batch.
        A: (..., m, n); an array, a sparse matrix or an `Operator`.
        rtol: the relative tolerance, down to about 20 eps. It may be traced.
        max_rank: the number of columns of the result, at most min(m, n).
        b: how many columns to add at a time; 32 by default.
        power_iters: as in `rqlp`.
        precision: as in `rqlp`.

    Example:
        >>> A = jnp.diag(0.5 ** jnp.arange(100.0))
        >>> result = jaxqlp.adaptive_rqlp(jax.random.key(0), A, 1e-3, 40)
        >>> int(result.rank), bool(result.converged), result.qlp.Q.shape
        (10, True, (100, 40))
    """
    key, A = check_key(key), as_operand(A)
    m, n = A.shape[-2:]
    return A._run_on_each(
        _adaptive_rqlp,
        (),
        (key, check_tolerance("rtol", rtol, A.dtype)),
        layout=AdaptiveQLP(QLP(*FACTOR_LAYOUT), "", "", ""),  # type: ignore[arg-type]
        max_rank=check_rank("max_rank", max_rank, (m, n)),
        b=min(32 if b is None else check_ceiling("b", b, 1), m, n),
        power_iters=check_count("power_iters", power_iters, 0),
        precision=check_precision(precision),
    )


class _Energy(NamedTuple):
    """Squared Frobenius norms of the parts of A inside and outside the basis.

    The paper's ‖A‖² − ‖B‖² cancels below √eps, and needs A's entries. The part
    outside is measured directly instead, on probe vectors.
    """

    inside: Array
    bound: Array  # on the part outside, rounding errors included

    @classmethod
    def of(cls, inside: Array, residuals: Array) -> "_Energy":
        gram = matmul(adjoint(residuals), residuals)
        outside = jnp.mean(jnp.diagonal(gram).real)
        # The mean squared cosine between residuals is 1 / (their effective rank).
        # It sets how low the estimate may fall, by Laurent and Massart's bound.
        cosines = divide_or_zero(jnp.triu(gram, 1), outside, outside > 0)
        spread = jnp.minimum(jnp.sum(abs2(cosines)) / (_PROBES * (_PROBES - 1) / 2), 1)
        slack = 2 * jnp.sqrt(_CONFIDENCE * spread / _PROBES)
        rounding = (16 * epsilon(gram)) ** 2 * inside
        return cls(inside, outside / (1 - slack) + rounding)


def _adaptive_rqlp(
    operand: Operand,
    key: Array,
    rtol: Array,
    *,
    max_rank: int,
    b: int,
    power_iters: int,
    precision: lax.Precision,
) -> AdaptiveQLP:
    settings = max_rank, b, power_iters
    find = partial(_found, key=key, rtol=lax.stop_gradient(rtol), settings=settings)
    return Products(operand, precision).with_headroom(find, (), (0, 1, 0, 0, 0, 0))


def _found(A: Products, key: Array, rtol: Array, settings: tuple) -> AdaptiveQLP:
    max_rank, b, power_iters = settings
    capacity = min(max_rank + max(max_rank // 4, 10), *A.shape)
    grower = Grower(A, key, b, capacity, power_iters)

    probed = A.times_gaussian(probe_vectors(key, A, _PROBES))
    scale = unit_scale(probed)
    probed = scale_by(probed, scale) / sketch_scale(A.shape[1])

    def grow(state: tuple) -> tuple:
        growth, residuals, energy, active = state
        growth, V, X = grower.extend(growth, active)
        residuals -= matmul(V, matmul(adjoint(V), residuals))
        inside = energy.inside + jnp.sum(abs2(scale_by(X, scale)))
        energy = _Energy.of(inside, residuals)
        active &= energy.bound > _SHARE * rtol**2 * (energy.inside + energy.bound)
        return growth, residuals, energy, active

    fixed = lax.stop_gradient(probed)
    zero = jnp.zeros_like(scale)
    growth, _, energy, _ = lax.while_loop(
        lambda state: anywhere(state[3]) & (state[0].width < capacity),
        grow,
        (grower.start(fixed), fixed, _Energy(zero, zero), zero == 0),
    )

    def truncate(w: int) -> AdaptiveQLP:
        V, T, W = grower.factors(growth, w)
        factors = V, scale_by(adjoint(T), scale), W
        return _truncate(factors, probed, energy, rtol, max_rank, power_iters)

    result = grower.at_width(growth.width, truncate)
    L = A.restore(scale_by(result.qlp.L, 1 / scale))
    return result._replace(qlp=result.qlp._replace(L=L))


def _truncate(
    factors: Factors,
    probed: Array,
    energy: _Energy,
    rtol: Array,
    max_rank: int,
    power_iters: int,
) -> AdaptiveQLP:
    """Keep the fewest singular directions of V M Wᴴ that meet the tolerance."""
    V, M, W = factors
    fixed = svd_no_grad(M)
    rebuilt = matmul(fixed.U, fixed.sigma, adjoint(fixed.V))
    rounding = M - scale_by(rebuilt, 1 / fixed.scale)
    spare = rtol**2 * (energy.inside + energy.bound) - energy.bound
    spare -= jnp.sum(abs2(rounding))
    tails = jnp.cumsum((fixed.values[::-1] / fixed.scale) ** 2)
    needed = jnp.sum(~(tails <= jnp.maximum(spare, 0)), dtype=jnp.int32)
    rank = jnp.minimum(needed, max_rank)
    kept = indices(len(M)) < rank

    outside = jnp.sum(abs2(probed - matmul(V, matmul(adjoint(V), probed)))) / _PROBES
    V, held, W = hold_spare_columns(factors, rank, products=2 * power_iters + 1)
    U, sigma, Vs, scale = cut_after(held, fixed, rank)
    U, Vs = (scale_by(X, kept[None]) for X in (U, Vs))
    L = jnp.where(kept[:, None] & kept[None, :], scale_by(sigma, 1 / scale), 0)

    missed = outside + jnp.sum(abs2(M - matmul(U, L, adjoint(Vs))))
    error = safe_sqrt(divide_or_zero(missed, outside + jnp.sum(abs2(M)), missed != 0))

    w = min(len(M), max_rank)
    padding = (0, max_rank - w)
    Q, P = (
        jnp.pad(matmul(B, X[:, :w]), ((0, 0), padding)) for B, X in ((V, U), (W, Vs))
    )
    L = jnp.pad(L[:w, :w], padding)
    return AdaptiveQLP(QLP(Q, L, P), rank, error, (needed <= max_rank) & (spare >= 0))
