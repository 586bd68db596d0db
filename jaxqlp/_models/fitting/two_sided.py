"""Factors of one matrix that minimise its error as the model feels it.

For y = x W, the error E costs about tr(Eᴴ C E G), where C is the Gram matrix of the
inputs and G that of the loss's gradient in the outputs. Only n×n matrices are needed:
the *signal* Wᴴ C W, which is the outputs' Gram matrix, and the *metric* G = R Rᴴ.
With P the leading eigenvectors of Rᴴ (Wᴴ C W) R, the best W is W R P Pᴴ R⁻¹.

If the columns are the inputs, C and G change places: the metric is C, and the signal
is the Gram matrix of the gradient in the inputs. Without a loss, G is the identity.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqlp._base.contraction import matmul
from jaxqlp._base.numerics import adjoint, safe_sqrt, times
from jaxqlp._base.scaling import unit_scale
from jaxqlp._models.fitting.damping import Aim, damping_of, rank_within, tail_sums
from jaxqlp._models.fitting.output_directions import Found, balanced

# The least share of the activations that is spread evenly, to stay above rounding.
_LEAST_DAMPING = 1e-4
# That of the gradients. Both 0.03 and 0.3 give distilgpt2 a higher perplexity.
_GRADIENT_DAMPING = 0.1


def by_statistics(
    W: Array, statistics: dict, key: Array, aim: Aim, *, rank: int
) -> Found:
    """Factors of this rank. The key is not needed."""
    scaled = times(W, unit_scale(W))
    own = _unit(matmul(adjoint(scaled), scaled))
    damping = damping_of(aim, W.real.dtype, lambda: _unspanned(statistics, W.dtype))
    signal, metric, size = _signal_and_metric(
        own, statistics, damping, _GRADIENT_DAMPING, _LEAST_DAMPING
    )
    weights, basis = jnp.linalg.eigh(metric)
    # Damping bounds these below, but rounding may not respect that.
    roots = jnp.sqrt(jnp.maximum(weights, _LEAST_DAMPING / len(metric)))
    R = times(basis, roots)
    energies, P = jnp.linalg.eigh(matmul(adjoint(R), signal, R))
    energies, P = jnp.maximum(energies[::-1], 0), P[:, ::-1]
    inverse = times(basis, 1 / roots)
    left, right = balanced(
        matmul(W, matmul(R, P[:, :rank])), adjoint(matmul(inverse, P[:, :rank]))
    )
    needed = jnp.int32(rank)
    if aim.rtol is not None:
        # The tolerance is for the recorded inputs. It holds for the recorded gradients,
        # and for the damped ones too, since a few gradients span too little.
        directions, duals = matmul(R, P), matmul(inverse, P)
        pairs = (
            _signal_and_metric(own, statistics, 0, share, 0)[:2]
            for share in (0, _GRADIENT_DAMPING)
        )
        needed = jnp.maximum(
            *(rank_within(aim.rtol, _errors(*x, directions, duals)) for x in pairs)
        )
    # The last value stands for the whole tail, which a budget has to weigh.
    values = size * safe_sqrt(jnp.append(energies[:rank], energies[rank:].sum()))
    return Found(left, right, values, jnp.sqrt(metric.diagonal().real), needed)


def _unspanned(statistics: dict, dtype: Any) -> Array:
    """The energy of the activations outside their best subspace of each rank."""
    grams = [
        _unit((x["gram"] if side == "outputs" else x["gram"].conj()).astype(dtype))
        for side, x in statistics.items()
    ]
    return tail_sums(jnp.linalg.eigvalsh(jnp.stack(grams).sum(0))[::-1])


def _errors(signal: Array, metric: Array, directions: Array, duals: Array) -> Array:
    """The squared error of W · directions · dualsᴴ, cut to each rank from 0."""
    products = (
        matmul(adjoint(directions), signal, directions)
        * matmul(adjoint(duals), metric, duals).T
    ).real
    # Cross terms arise only for a tied weight. Magnitudes keep this an upper bound.
    return tail_sums(abs(products.diagonal() + 2 * jnp.triu(products, 1).sum(1)))


def _signal_and_metric(
    own: Array, statistics: dict, damping: Any, gradient_damping: float, least: float
) -> tuple[Array, Array, Array]:
    """Both with a trace of one before damping, and the error's size that this omits.

    `own` is WᴴW with a trace of one. A tied weight has a pair for each side, and they
    are mixed by their sizes.
    """
    white = jnp.eye(len(own), dtype=own.dtype) / len(own)
    pairs, sizes = [], []
    for side, found in statistics.items():
        activations = found["gram"].astype(own.dtype)
        gradients = found.get("gradient_gram", 0 * activations).astype(own.dtype)
        # Damping is a share of the outputs, and W amplifies the inputs that it was
        # trained on by more than it does noise.
        gain = 1 if side == "outputs" else len(own) * (_unit(activations) * own).sum()
        share = jnp.maximum(damping * gain.real, least)
        both: tuple[tuple[Array, Any], ...] = (
            (activations, share),
            (gradients, gradient_damping),
        )
        far, near = both if side == "outputs" else both[::-1]
        pairs.append((_damped(*far, own), _damped(*near, white).conj()))
        count = jnp.maximum(found["count"], 1).astype(own.real.dtype)
        sizes.append(
            safe_sqrt(_trace(activations) / count) * safe_sqrt(_trace(gradients))
        )
    size = jnp.stack(sizes).max()
    shares = [
        jnp.where(size > 0, x / jnp.where(size > 0, size, 1), 1) ** 2 for x in sizes
    ]
    total = jnp.stack(shares).sum()
    signal, metric = (
        jnp.stack([times(X, w / total) for X, w in zip(each, shares, strict=True)]).sum(
            0
        )
        for each in zip(*pairs, strict=True)
    )
    return signal, metric, size * jnp.sqrt(total)


def _damped(gram: Array, share: Any, even: Array) -> Array:
    """The Gram matrix with a share of `even` added, or `even` if it is zero."""
    return _unit(gram) + times(even, jnp.where(_trace(gram) > 0, share, 1.0))


def _unit(gram: Array) -> Array:
    gram = times(gram, unit_scale(gram))
    return times(gram, 1 / jnp.where(_trace(gram) > 0, _trace(gram), 1))


def _trace(gram: Array) -> Array:
    return jnp.trace(gram).real
