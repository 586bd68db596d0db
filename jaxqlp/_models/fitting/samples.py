"""The error of a layer's outputs on sample inputs X: T is X above some noise."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.matmul.layouts import block_times, times_block
from jaxqlp._base.transforms.numerics import abs2, adjoint, divide_or_zero, scale_by
from jaxqlp._base.xla.scaling import unit_scale
from jaxqlp._models.fitting.damping import rank_within, tail_sums
from jaxqlp._models.fitting.gram import probe_count
from jaxqlp._models.fitting.objective import Objective, Whitened
from jaxqlp._operands.kinds.matrix_free import Operator
from jaxqlp._operands.kinds.sketches import gaussian

# Noise with this share of the inputs' energy is always added. It decides the
# directions that the samples leave open, and hardly moves the rest.
_LEAST_DAMPING = 1e-6


class OnSamples(Objective):
    """X has the shape (..., m). No Gram matrix makes the factors, to keep digits."""

    def __init__(self, W: Array, X: Array, key: Array, rank: int) -> None:
        X = X.reshape(-1, len(W)).astype(W.dtype)
        self.X, self.W = X, W = scale_by(X, unit_scale(X)), scale_by(W, unit_scale(W))
        self.probed: tuple[Array, Array] | None = None  # the fit's first sketch too
        if (count := probe_count(rank, W.shape[1])) is None:
            Y = times_block(X, W)
        else:
            omega = gaussian(key, W.shape[1], count).astype(W.dtype)
            mixed = times_block(W, omega, is_random=True)
            self.probed = times_block(X, mixed), mixed
            Y = self.probed[0] / count**0.5
        self.sketch = (
            matmul(adjoint(Y), Y) if len(Y) > len(Y.T) else matmul(Y, adjoint(Y))
        )
        seen, own = jnp.trace(self.sketch).real, jnp.sum(abs2(W))
        self.is_seen = seen > 0
        # The variance of noise that counts as much as the samples, and the least.
        self.equal = divide_or_zero(seen, own, own > 0)
        self.least = jnp.where(seen > 0, _LEAST_DAMPING * jnp.sum(abs2(X)) / len(W), 1)

    def whitened(self, damping: Any) -> Whitened:
        """A tolerance is for the samples alone."""
        noise = jnp.maximum(damping * self.equal, self.least)
        share = jnp.where(self.is_seen, self.equal / (self.equal + noise), 1)
        sample = _stacked(*self.probed, jnp.sqrt(noise)) if self.probed else None
        return Whitened(_outputs(self.W, self.X, noise), share=share, sample=sample)

    def needed(
        self, rtol: Array, directions: Array, duals: Array, enough: Any
    ) -> Array:
        """By the samples, unless their outputs are all zero."""
        needed = rank_within(rtol, _errors(self.W, self.X, directions))
        return jnp.where(self.is_seen, needed, enough)


def _stacked(outputs: Array, product: Array, deviation: Array) -> Array:
    return jnp.vstack([outputs, scale_by(product, deviation)])


def _outputs(W: Array, X: Array, noise: Array) -> Operator:
    """[X W; √noise W], never formed."""

    def matmat(W: Array, X: Array, deviation: Array, block: Array) -> Array:
        product = times_block(W, block)
        return _stacked(times_block(X, product), product, deviation)

    def rmatmat(W: Array, X: Array, deviation: Array, block: Array) -> Array:
        top, bottom = jnp.split(block, [len(X)])
        inputs = adjoint(block_times(top, X)) + scale_by(bottom, deviation)
        return adjoint(block_times(inputs, W))

    forward, backward = (Partial(f, W, X, jnp.sqrt(noise)) for f in (matmat, rmatmat))
    return Operator(forward, (len(X) + len(W), W.shape[1]), W.dtype, backward)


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
