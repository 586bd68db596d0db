"""The best factors of one matrix, for any objective.

With P the leading right singular vectors of T W R, the error ‖T (W − Ŵ) R‖_F is least
for Ŵ = W R P Pᴴ R⁻¹. T is never inverted, so few samples and dead features do no harm.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqlp._algorithms.lowrank.lowrank import lowrank_from_sample
from jaxqlp._algorithms.qlp.adaptive_rqlp import adaptive_rqlp
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import adjoint, safe_sqrt, scale_by
from jaxqlp._base.xla.lapack import lapack
from jaxqlp._base.xla.scaling import column_norms
from jaxqlp._base.xla.widening import wide
from jaxqlp._models.fitting.damping import Aim, damping_of
from jaxqlp._models.fitting.gram import Gram
from jaxqlp._models.fitting.objective import Objective, Whitened
from jaxqlp._models.fitting.samples import OnSamples
from jaxqlp._models.fitting.statistics import OnStatistics


class Fit(NamedTuple):
    """Both factors, with their most important terms first."""

    left: Any  # (m, r)
    right: Any  # (r, n)
    values: Any  # the size of each term in the objective, and perhaps of all the rest
    importance: Any  # (n,), the weight that the objective gives each column
    needed: Any  # the rank that meets the tolerance, or r + 1 if none does


def fit(W: Array, known: Any, key: Array, aim: Aim, *, rank: int) -> Fit:
    """Factors of this rank, or up to it if there is a tolerance.

    `known` is None, sample inputs, or a calibration's statistics.
    """
    objective = Objective(W := wide(W))
    if known is not None:
        kind = OnStatistics if isinstance(known, dict) else OnSamples
        objective = kind(W, known, key, rank)
    problem = objective.whitened(damping_of(aim, W, objective.sketch))
    P, values, enough = _leading(key, problem, rank, aim.rtol)
    directions, duals, importance = P, P, None
    if (R := problem.root) is not None:
        directions, importance = matmul(R, P), column_norms(R.T)
        duals = lapack(partial(solve_triangular, lower=True, trans="C"), R, P)
    found = projected(W, directions[:, :rank], duals[:, :rank], values * problem.size)
    if aim.rtol is not None:
        needed = objective.needed(aim.rtol, directions, duals, enough)
        found = found._replace(needed=needed)
    return found if importance is None else found._replace(importance=importance)


def projected(
    W: Array, directions: Array, duals: Array | None = None, values: Array | None = None
) -> Fit:
    """W · directions · dualsᴴ. By default the directions are orthonormal."""
    left = matmul(W, directions)
    right = adjoint(directions if duals is None else duals)
    values = column_norms(left) if values is None else values
    importance = jnp.ones(W.shape[1], left.real.dtype)
    return Fit(*_balanced(left, right), values, importance, jnp.int32(len(right)))


def _leading(key: Array, problem: Whitened, rank: int, rtol: Array | None) -> tuple:
    """The target's leading right singular vectors and values, and a rank for rtol."""
    if isinstance(problem.target, Gram):
        energies, P = problem.target.eigenpairs(key, rank, is_whole=rtol is not None)
        # The last value stands for the whole tail, which a budget has to weigh.
        return P, safe_sqrt(jnp.append(energies[:rank], energies[rank:].sum())), None
    if rtol is None:
        f = lowrank_from_sample(key, problem.target, rank, problem.sample)
        return f.P, f.l_values, None
    rtol = rtol.astype(jnp.finfo(problem.target.dtype).dtype) * problem.share**0.5
    result = adaptive_rqlp(key, problem.target, rtol, rank)
    enough = jnp.where(result.converged, result.rank, rank + 1)
    return result.qlp.P, result.qlp.l_values, enough


def _balanced(left: Array, right: Array) -> tuple[Array, Array]:
    """Give each column of `left` the length of its row of `right`.

    Both factors then train at one rate, and fit a narrow dtype.
    """
    columns, rows = (jnp.sqrt(_lengths(X)) for X in (left, right.T))
    return scale_by(left, rows / columns), scale_by(right, (columns / rows)[:, None])


def _lengths(X: Array) -> Array:
    """Of the columns, with one in place of zero."""
    lengths = column_norms(X)
    return jnp.where(lengths > 0, lengths, 1)
