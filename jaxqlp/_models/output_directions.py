"""Factors of one matrix, from its entries and perhaps from sample inputs X.

With P the leading output directions, W P Pᴴ is the best approximation of its rank,
both to W and, if P comes from X W, to the layer's outputs. Nothing is inverted, so
few samples and dead features do no harm.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxqlp._algorithms.adaptive_rqlp import adaptive_rqlp
from jaxqlp._algorithms.lowrank import lowrank
from jaxqlp._base.contraction import matmul
from jaxqlp._base.numerics import abs2, adjoint, safe_sqrt, times
from jaxqlp._base.scaling import column_norms, unit_scale
from jaxqlp._operands.matrix_free import Operator

# The weight's own error gets this share of the inputs' typical size. It decides
# the directions that the samples leave open, and hardly moves the rest.
_DAMPING = 1e-3


class Found(NamedTuple):
    """Both factors, most important columns first, and what the search learnt."""

    left: Any  # (m, r)
    right: Any  # (r, n)
    values: Any  # (r,), the size of each term in the norm that was minimised
    importance: Any  # (n,), the weight that this norm gives each column
    needed: Any  # the rank that meets the tolerance, or r + 1 if none does


def by_sampling(
    W: Array, X: Array | None, key: Array, rtol: Array | None, *, rank: int
) -> Found:
    """Factors of this rank, or up to this rank if there is a tolerance."""
    target = W if X is None else _outputs(W, X.reshape(-1, len(W)).astype(W.dtype))
    if rtol is None:
        f = lowrank(key, target, rank)
        return along(W, f.P, f.l_values)
    result = adaptive_rqlp(key, target, rtol, rank)
    needed = jnp.where(result.converged, result.rank, rank + 1)
    return along(W, result.qlp.P, result.qlp.l_values)._replace(needed=needed)


def along(W: Array, P: Array, values: Array | None = None) -> Found:
    """W's factors along output directions, whose terms have these sizes or W's own."""
    left = matmul(W, P)
    values = column_norms(left) if values is None else values
    importance, needed = jnp.ones(W.shape[1], W.real.dtype), jnp.int32(P.shape[1])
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


def _outputs(W: Array, X: Array) -> Operator:
    """[X W / √samples; λ W], never formed."""
    scale = unit_scale(X)
    typical = safe_sqrt(jnp.mean(abs2(times(X, scale)))) / scale
    damping = jnp.where(typical > 0, _DAMPING * typical, 1)

    def matmat(W: Array, X: Array, damping: Array, block: Array) -> Array:
        product = matmul(W, block)
        return jnp.vstack([matmul(X, product) / len(X) ** 0.5, times(product, damping)])

    return Operator(
        Partial(matmat, W, X, damping), (len(X) + len(W), W.shape[1]), W.dtype
    )
