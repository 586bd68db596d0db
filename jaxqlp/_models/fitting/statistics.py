"""The error of a layer as the model feels it, by a calibration's statistics.

For y = x W, the error E costs about tr(Eᴴ C E G), where C = TᴴT is the Gram matrix of
the inputs and G = R Rᴴ that of the gradient in the outputs. Only n×n matrices are
needed: the *signal* Wᴴ C W, which is the outputs' Gram matrix, and the *metric* G. The
target's Gram matrix is then Rᴴ (Wᴴ C W) R.

If the columns are the inputs, C and G change places: the metric is C, and the signal
is the Gram matrix of the gradient in the inputs. Without gradients, G is the identity.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import (
    abs2,
    adjoint,
    divide_or_zero,
    safe_sqrt,
    scale_by,
)
from jaxqlp._base.xla.lapack import lapack
from jaxqlp._base.xla.scaling import unit_scale
from jaxqlp._models.fitting.damping import rank_within, tail_sums
from jaxqlp._models.fitting.gram import Gram, probes, times_probes
from jaxqlp._models.fitting.objective import Objective, Whitened

# The least share of the activations that is spread evenly, to stay above rounding.
_LEAST_DAMPING = 1e-4
# That of the gradients. Both 0.03 and 0.3 give distilgpt2 a higher perplexity.
_GRADIENT_DAMPING = 0.1


class OnStatistics(Objective):
    """A tied weight has statistics for each side, which are mixed by their sizes."""

    def __init__(self, W: Array, statistics: dict, key: Array, rank: int) -> None:
        W = scale_by(W, unit_scale(W))
        energy = jnp.sum(abs2(W))
        self.W = scale_by(W, jnp.where(energy > 0, energy, 1) ** -0.5)
        self.activations, self.gradients, sizes = {}, {}, {}
        for side, found in statistics.items():
            activations = found["gram"].astype(W.dtype)
            gradients = found.get("gradient_gram", 0 * activations).astype(W.dtype)
            count = jnp.maximum(found["count"], 1).astype(energy.dtype)
            roots = safe_sqrt(_trace(activations) / count), safe_sqrt(_trace(gradients))
            sizes[side] = roots[0] * roots[1]
            self.activations[side], self.gradients[side] = map(
                _unit, (activations, gradients)
            )
        size = jnp.stack([*sizes.values()]).max()
        shares = {
            side: jnp.where(size > 0, divide_or_zero(x, size, size > 0), 1) ** 2
            for side, x in sizes.items()
        }
        total = jnp.stack([*shares.values()]).sum()
        self.shares = {side: share / total for side, share in shares.items()}
        self.size = size * jnp.sqrt(total)

        m, n = W.shape
        C = self.activations.get("outputs", jnp.zeros((n, n), W.dtype))
        # Damping is a share of the outputs. Noise among the inputs therefore needs the
        # factor by which W amplifies the recorded inputs more than it does noise.
        self.gains: dict[str, Any] = {"outputs": 1}
        if (inputs := self.activations.get("inputs")) is not None:
            rows = times_probes(self.W.T, probes(key, rank, m, W.dtype)).T
            self.gains["inputs"] = (
                n * jnp.sum(matmul(rows, inputs.T) * rows.conj()).real
            )
            C += inputs.conj()
        omega = probes(key, rank, n, W.dtype)
        self.sketch = times_probes(adjoint(times_probes(C, omega)), omega)

    def whitened(self, damping: Any) -> Whitened:
        """R is the Cholesky factor of the damped metric."""
        n = self.W.shape[1]
        noise = {
            side: jnp.maximum(damping * self.gains[side], _LEAST_DAMPING)
            for side in self.activations
        }
        signal, metric = self._signal_and_metric(noise, _GRADIENT_DAMPING)
        # Rounding moves each entry by up to eps times its row's and its column's size.
        margin = max(n, 64) * float(jnp.finfo(metric.dtype).eps)
        R = lapack(jnp.linalg.cholesky, metric + margin * jnp.diag(metric.diagonal()))
        gram = Gram(
            lambda V: matmul(adjoint(R), signal(times_probes(R, V))), n, R.dtype
        )
        return Whitened(gram, R, self.size)

    def needed(
        self, rtol: Array, directions: Array, duals: Array, enough: Any
    ) -> Array:
        """For the recorded inputs, and the recorded gradients with damping and without.

        A few gradients span too little to judge by them alone.
        """

        def rank_for(gradient_noise: float) -> Array:
            noise = dict.fromkeys(self.activations, 0.0)
            signal, metric = self._signal_and_metric(noise, gradient_noise)
            first = matmul(adjoint(directions), signal(directions))
            products = (first * matmul(adjoint(duals), metric, duals).T).real
            # Cross terms arise only for a tied weight. Magnitudes give an upper bound.
            terms = abs(products.diagonal() + 2 * jnp.triu(products, 1).sum(1))
            return rank_within(rtol, tail_sums(terms))

        return jnp.maximum(rank_for(0), rank_for(_GRADIENT_DAMPING))

    def _signal_and_metric(
        self, activation_noise: dict, gradient_noise: float
    ) -> tuple[Callable, Array]:
        """The signal as a product, and the metric. Undamped, their traces are one."""
        W, n = self.W, self.W.shape[1]
        recorded = metric = jnp.zeros((n, n), W.dtype)
        own = white = jnp.zeros((), W.real.dtype)
        for side, share in self.shares.items():
            both = [
                (gram, jnp.where(_trace(gram) > 0, noise, 1).astype(share.dtype))
                for gram, noise in (
                    (self.activations[side], activation_noise[side]),
                    (self.gradients[side], gradient_noise),
                )
            ]
            pair = both if side == "outputs" else both[::-1]
            (sent, sent_noise), (read, read_noise) = pair
            recorded, own = recorded + scale_by(sent, share), own + sent_noise * share
            metric = metric + scale_by(read.conj(), share)
            white = white + read_noise * share

        def signal(V: Array) -> Array:
            """Noise that is sent in on W's rows reaches its columns through W."""
            return matmul(recorded, V) + scale_by(matmul(adjoint(W), matmul(W, V)), own)

        return signal, metric + scale_by(jnp.eye(n, dtype=W.dtype), white / n)


def _unit(gram: Array) -> Array:
    gram = scale_by(gram, unit_scale(gram))
    return scale_by(gram, 1 / jnp.where(_trace(gram) > 0, _trace(gram), 1))


def _trace(gram: Array) -> Array:
    return jnp.trace(gram).real
