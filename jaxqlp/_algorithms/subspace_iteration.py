"""Shifted subspace iteration that stops once the best rank-k part is within 2%.

Let tᵢ be the squared norms of the ℓ rows of B = VᴴA, which stand for its Ritz values.
The last diagonal entries of each QR measure what the other columns miss of the block:
first τ, the squared error of the sketch, and in each iteration a factor ρ² by which
A Aᴴ − αI stretches that part. The i-th singular vector then makes an angle with V of

    tan²θᵢ ≈ τ / (tᵢ (ℓ − i + 1)) · Π ρ² / (tᵢ − α)²,

and the relative error above the optimum is about

    ½ Σ_{i ≤ k} (tᵢ − t_∞) sin²θᵢ / (τ + Σ_{i > k} tᵢ),

where t_∞ is the level of the directions that take its place. It is zero if the
optimum is itself rounding error.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.iteration_rule import MAX_ITERS, Turn, iteration_rule, unstacked
from jaxqlp._algorithms.range_finder import Projection
from jaxqlp._base.control_flow import anywhere, rarely
from jaxqlp._base.derivative_rules import attach
from jaxqlp._base.numerics import epsilon, indices, put
from jaxqlp._kernels.qr import orthonormalise
from jaxqlp._operands.products import Products
from jaxqlp._operands.sketches import shrinkage

_TOLERANCE = 0.02
_EDGE = 3  # columns that measure τ and ρ; one alone is too noisy
_ROUNDING = 32  # in eps ‖A‖_F; a single iteration can leave this much


class _Estimate(NamedTuple):
    """Norms are kept unsquared and at A's scale, since B's changes between turns."""

    tail: Array  # √τ
    decay: Array  # the product over iterations, for each i ≤ k
    divisors: Array  # of the last columns, in the last power step
    root_shift: Array  # √α

    def after(self, R: Array, found: Projection, i: Array, n: int) -> tuple:
        """Itself after iteration i, and the relative error above the optimum."""
        k, ell, eps = len(self.decay), len(R), epsilon(R)
        is_first = i == 0
        t = jnp.maximum(found.norms, eps**2) ** 2
        missed = jnp.diagonal(R).real[-_EDGE:] * found.scale
        rho = jnp.where(is_first, 0, missed * (self.divisors * found.scale))
        # α is below half of every Ritz value, though a row may be shorter than that.
        alpha = (self.root_shift * found.scale) ** 2
        gaps = jnp.maximum(t[:k], 2 * alpha) - alpha
        factors = jnp.mean((rho[None] / gaps[:, None]) ** 2, axis=1)
        decay = jnp.where(is_first, 1, self.decay * jnp.minimum(factors, 1e4))
        first_tail = jnp.sqrt(jnp.mean(missed**2)) / shrinkage(n) / found.scale
        tail = jnp.where(is_first, first_tail, self.tail)

        tau = (tail * found.scale) ** 2
        tangents = tau * decay / (t[:k] * (ell - indices(k)).astype(t.dtype))
        outside = 0.8 * jnp.min(t)  # row norms hide part of a plateau's slope
        loss = jnp.sum((t[:k] - outside) * (1 - 1 / (1 + tangents)))
        loss += jnp.where(i == 1, (_ROUNDING * eps) ** 2 * jnp.sum(t), 0)
        is_exact = t[k] <= jnp.where(i == 1, 4 * eps, _ROUNDING * eps) ** 2 * jnp.max(t)
        excess = jnp.where(is_exact, 0, loss / 2 / (tau + jnp.sum(t[k:])))
        return self._replace(tail=tail, decay=decay), excess


def _is_steep(norms: Array, k: int) -> Array:
    """Whether the derivative needs a second iteration, though the result may not.

    The first loses the derivatives of directions below about 5 eps^¾ σ₁, which costs
    the k-th direction's the square of their ratio to σₖ, times the sketch's bad luck.
    """
    eps, ratios = epsilon(norms), norms / jnp.maximum(jnp.max(norms), 1)
    is_small = (ratios[k - 1] < 1500 * eps**0.75) & (ratios[k - 1] > _ROUNDING * eps)
    return is_small & (ratios[-1] < eps**0.5)


def converged_basis(A: Products, Y: Array, k: int, fewest: int) -> tuple[Array, Array]:
    """An orthonormal V and VᴴA, after `fewest` to four iterations on Y = A Ω."""
    last, turns, count = _iterate(*lax.stop_gradient((A, Y)), k, fewest)
    inputs = A.for_rule(), Y, count
    last, _ = attach(partial(iteration_rule, fewest=fewest), inputs, (last, turns))
    return last.Vt.T, last.B


class _State(NamedTuple):
    i: Array
    goes_on: Array
    iterations: Array  # which in a batch may stop short of i
    Yt: Array
    estimate: _Estimate
    last: Turn
    turns: Turn  # stacked; only a derivative reads them


def _iterate(
    A: Products, Y: Array, k: int, fewest: int
) -> tuple[Turn, list[Turn], Array]:
    """The last turn, those that may precede it, and the number of iterations."""
    (m, ell), n = Y.shape, A.shape[1]

    def take_turn(state: _State) -> _State:
        i = state.i
        V, R = orthonormalise(state.Yt.T, rough=i < fewest)
        turn = Turn(V.T, R, A.project(V))
        found = Projection.of(V, turn.B, i)
        estimate, excess = state.estimate.after(R, found, i, n)
        is_far = excess * (1 + 3 / k) > _TOLERANCE  # a sum of few terms is noisy
        is_far |= (i == 1) & _is_steep(found.norms, k)
        goes_on = state.goes_on & ((i < fewest) | (is_far & (i < MAX_ITERS)))

        def power_step(_: tuple) -> tuple:
            Y, alpha = found.power_step(A, shifted=True)
            divisors, root = found.divisors[-_EDGE:], jnp.sqrt(alpha)
            return Y.T, estimate._replace(
                divisors=divisors / found.scale, root_shift=root / found.scale
            )

        # A member of a batch that is done keeps its Y, and so finds the same V again.
        Yt, estimate = rarely(goes_on, power_step, (state.Yt, estimate))
        turns = jax.tree.map(lambda stack, x: put(stack, i, x), state.turns, turn)
        count = state.iterations + goes_on.astype(i.dtype)
        return _State(i + 1, goes_on, count, Yt, estimate, turn, turns)

    def zeros(*shape: int) -> Array:
        return jnp.zeros_like(Y, shape=shape)

    turn = Turn(zeros(ell, m), zeros(ell, ell), zeros(ell, n))
    turns = Turn(*(zeros(MAX_ITERS + 1, *x.shape) for x in turn))
    estimate = _Estimate(*(zeros(*x).real for x in ((), (k,), (_EDGE,), ())))
    count = jnp.zeros_like(Y, jnp.int32, ())
    start = _State(jnp.int32(0), count == 0, count, Y.T, estimate, turn, turns)
    end = lax.while_loop(lambda state: anywhere(state.goes_on), take_turn, start)
    return end.last, unstacked(end.turns)[:MAX_ITERS], end.iterations
