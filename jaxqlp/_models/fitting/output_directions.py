"""Factors of one matrix, from its entries and perhaps from sample inputs X.

With P the leading output directions, W P Pᴴ is the best approximation of its rank,
both to W and, if P comes from X W, to the layer's outputs. Nothing is inverted, so
few samples and dead features do no harm.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxqlp._algorithms.adaptive_rqlp import adaptive_rqlp
from jaxqlp._algorithms.lowrank import lowrank
from jaxqlp._base.contraction import matmul
from jaxqlp._base.numerics import abs2, adjoint, divide_or_zero, times
from jaxqlp._base.scaling import column_norms, unit_scale
from jaxqlp._models.fitting.damping import Aim, damping_of, rank_within, tail_sums
from jaxqlp._operands.matrix_free import Operator

# Noise with this share of the inputs' energy is always added. It decides the
# directions that the samples leave open, and hardly moves the rest.
_LEAST_DAMPING = 1e-6


class Found(NamedTuple):
    """Both factors, most important columns first, and what the search learnt."""

    left: Any  # (m, r)
    right: Any  # (r, n)
    values: Any  # (r,), the size of each term in the norm that was minimised
    importance: Any  # (n,), the weight that this norm gives each column
    needed: Any  # the rank that meets the tolerance, or r + 1 if none does


def by_sampling(W: Array, X: Array | None, key: Array, aim: Aim, *, rank: int) -> Found:
    """Factors of this rank, or up to this rank if there is a tolerance."""
    if X is None:
        return along(W, *_directions(key, W, rank, aim.rtol))

    X = X.reshape(-1, len(W)).astype(W.dtype)
    X, unit = times(X, unit_scale(X)), times(W, unit_scale(W))
    seen, own = _errors(unit, X, 0 * unit[:1].T)[0], jnp.sum(abs2(unit))
    # The variance of noise that counts as much as the samples, and the least allowed.
    equal = divide_or_zero(seen, own, own > 0)
    least = jnp.where(seen > 0, _LEAST_DAMPING * jnp.sum(abs2(X)) / len(W), 1)

    def undamped_errors() -> Array:
        return _errors(unit, X, lowrank(key, _outputs(unit, X, least), rank).P)

    noise = jnp.maximum(damping_of(aim, own.dtype, undamped_errors) * equal, least)
    target = _outputs(unit, X, noise)
    if aim.rtol is None:
        return along(W, *_directions(key, target, rank, None))
    # The tolerance is for the samples alone. A rank that meets this one is enough.
    share = jnp.where(seen > 0, equal / (equal + noise), 1)
    rtol = aim.rtol.astype(own.dtype) * jnp.sqrt(share)
    P, values, enough = _directions(key, target, rank, rtol)
    needed = rank_within(aim.rtol, _errors(unit, X, P))
    return along(W, P, values, jnp.where(seen > 0, needed, enough))


def _directions(key: Array, A: Any, rank: int, rtol: Array | None) -> tuple:
    """A's leading output directions, their sizes, and how many of them are needed."""
    if rtol is None:
        f = lowrank(key, A, rank)
        return f.P, f.l_values, None
    result = adaptive_rqlp(key, A, rtol, rank)
    needed = jnp.where(result.converged, result.rank, rank + 1)
    return result.qlp.P, result.qlp.l_values, needed


def along(
    W: Array, P: Array, values: Array | None = None, needed: Array | None = None
) -> Found:
    """W's factors along output directions, whose terms have these sizes or W's own."""
    left = matmul(W, P)
    values = column_norms(left) if values is None else values
    needed = jnp.int32(P.shape[1]) if needed is None else needed
    importance = jnp.ones(W.shape[1], W.real.dtype)
    return Found(*balanced(left, adjoint(P)), values, importance, needed)


def balanced(left: Array, right: Array) -> tuple[Array, Array]:
    """Give each column of `left` the length of its row of `right`.

    Both factors then train at one rate, and fit a narrow dtype.
    """
    columns, rows = (jnp.sqrt(_lengths(X)) for X in (left, right.T))
    return times(left, rows / columns), times(right, (columns / rows)[:, None])


def _lengths(X: Array) -> Array:
    """Of the columns, with one in place of zero."""
    lengths = column_norms(X)
    return jnp.where(lengths > 0, lengths, 1)


def _outputs(W: Array, X: Array, noise: Array) -> Operator:
    """[X W; √noise W], never formed."""

    def matmat(W: Array, X: Array, deviation: Array, block: Array) -> Array:
        product = matmul(W, block)
        return jnp.vstack([matmul(X, product), times(product, deviation)])

    shape = len(X) + len(W), W.shape[1]
    return Operator(Partial(matmat, W, X, jnp.sqrt(noise)), shape, W.dtype)


def _errors(W: Array, X: Array, P: Array) -> Array:
    """‖X W (I − P Pᴴ)‖², with none of P's columns, with one, and so on up to all."""

    def energies(x: Array) -> Array:
        y = matmul(x, W)
        inside = matmul(y, P)
        outside = y - matmul(
            inside, adjoint(P)
        )  # a difference of energies would cancel
        return jnp.append(abs2(inside), jnp.sum(abs2(outside)))

    # In blocks, so that the outputs take no more memory than W.
    return tail_sums(lax.map(energies, X, batch_size=min(len(X), len(W))).sum(0))
