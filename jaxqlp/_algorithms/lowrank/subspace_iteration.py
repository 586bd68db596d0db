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
import numpy as np
from jax import Array, lax

from jaxqlp._algorithms.lowrank.iteration_rule import (
    MAX_ITERS,
    Iterate,
    iteration_rule,
    unstacked,
)
from jaxqlp._algorithms.sketching.range_finder import Projection, Sketch, first_product
from jaxqlp._algorithms.sketching.relaxed import Relaxed
from jaxqlp._base.transforms.control_flow import anywhere, cond_if_any
from jaxqlp._base.transforms.derivative_rules import attach
from jaxqlp._base.transforms.numerics import diagonal, epsilon, put
from jaxqlp._base.xla.backend import reduce_each
from jaxqlp._kernels.qr import orthonormalise
from jaxqlp._operands.kinds.sketches import sketch_scale
from jaxqlp._operands.products import Products

_TOLERANCE = 0.02
_EDGE = 3  # columns that measure τ and ρ; one alone is too noisy
_WIDE_GAP = 4  # σₖ / σ_ℓ
_ROUNDING = 32  # in eps ‖A‖_F; a single iteration can leave this much


class _Estimate(NamedTuple):
    """Norms are kept unsquared and at A's scale, since B's changes between steps."""

    tail: Array  # √τ
    decay: Array  # the product over iterations, for each row
    divisors: Array  # of the last columns, in the last power step
    root_shift: Array  # √α

    def after(self, R: Array, found: Projection, i: Array, k: int) -> tuple:
        """Itself after iteration i, and whether another is needed for rank k."""
        (ell, n), eps = found.B.shape, epsilon(R)
        is_first = i == 0
        t = jnp.maximum(found.norms, eps**2) ** 2
        missed = diagonal(R)[-_EDGE:] * found.scale
        rho = jnp.where(is_first, 0, missed * (self.divisors * found.scale))
        # α is below half of every Ritz value, though a row may be shorter than that.
        alpha = (self.root_shift * found.scale) ** 2
        gaps = jnp.maximum(t, 2 * alpha) - alpha
        factors = jnp.mean((rho[None] / gaps[:, None]) ** 2, axis=1)
        decay = jnp.where(is_first, 1, self.decay * jnp.minimum(factors, 1e4))
        first_tail = jnp.sqrt(jnp.mean(missed**2)) / sketch_scale(n) / found.scale
        tail = jnp.where(is_first, first_tail, self.tail)

        tau, leads = (tail * found.scale) ** 2, np.arange(ell) < k
        tan2_theta = tau * decay / (t * np.arange(ell, 0, -1, dtype=t.dtype))
        top, minus_least = reduce_each(lax.max, -np.inf, t, -t)
        outside = -0.8 * minus_least  # row norms hide part of a plateau's slope
        losses = jnp.where(leads, (t - outside) * (1 - 1 / (1 + tan2_theta)), 0)
        losses += jnp.where(i == 1, (_ROUNDING * eps) ** 2 * t, 0)
        loss, rest = reduce_each(lax.add, 0, losses, jnp.where(leads, 0, t))
        is_exact = t[k] <= jnp.where(i == 1, 4 * eps, _ROUNDING * eps) ** 2 * top
        excess = loss / 2 / (tau + rest) * (1 + 3 / k)  # a sum of few terms is noisy
        is_far = (excess > _TOLERANCE) & ~is_exact
        is_far |= (i == 1) & _is_steep(t[k - 1], t[-1], jnp.maximum(top, 1))
        return self._replace(tail=tail, decay=decay), is_far


def _is_steep(kth: Array, last: Array, top: Array) -> Array:
    """Given three of the tᵢ, whether the derivative needs a second iteration.

    The first loses the derivatives of directions below about 5 eps^¾ σ₁, which costs
    the k-th direction's the square of their ratio to σₖ, times the sketch's bad luck.
    """
    eps = epsilon(top)
    is_small = (kth < 1500**2 * eps**1.5 * top) & (kth > (_ROUNDING * eps) ** 2 * top)
    return is_small & (last < eps * top)


def converged_basis(
    A: Products, omega: Sketch, k: int, fewest: int
) -> tuple[Array, Array]:
    """An orthonormal V and VᴴA, after `fewest` to four iterations on A Ω."""
    Y, early = first_product(A, omega, may_relax=True)
    end = _iterate(*lax.stop_gradient((early, Y)), k, fewest)
    inputs, outputs = (
        (A.for_rule(), Y, end.iterations),
        (end.last, unstacked(end.stack)),
    )
    last, _ = attach(partial(iteration_rule, fewest=fewest), inputs, outputs)
    return last.Vt.T, last.B


class _State(NamedTuple):
    i: Array
    goes_on: Array
    iterations: Array  # which in a batch may stop short of i
    Yt: Array
    estimate: _Estimate
    last: Iterate
    stack: Iterate  # all of them; only a derivative reads it


def _iterate(early: Relaxed, Y: Array, k: int, fewest: int) -> _State:
    (m, ell), n = Y.shape, early.A.shape[1]

    def step(state: _State) -> _State:
        i = state.i
        V, R = orthonormalise(state.Yt.T, exact=i >= fewest)
        last = Iterate(V.T, R, early.only_if(i == 0).project(V))
        found = last.projection(i)
        estimate, is_far = state.estimate.after(R, found, i, k)
        goes_on = state.goes_on & ((i < fewest) | (is_far & (i < MAX_ITERS)))

        def power_step(_: tuple) -> tuple:
            # Past a wide gap, rounding would be most of the error in the spare columns,
            # which a derivative divides by their values.
            least = _WIDE_GAP**2 * found.least_ritz_value()
            A = early.only_if(least > found.norms[k - 1] ** 2)
            Y, alpha = found.power_step(A, shifted=True)
            divisors = found.divisors[-_EDGE:] / found.scale
            root = jnp.sqrt(alpha) / found.scale
            return Y.T, estimate._replace(divisors=divisors, root_shift=root)

        # A member of a batch that is done keeps its Y, and so finds the same V again.
        Yt, estimate = cond_if_any(goes_on, power_step, (state.Yt, estimate))
        stack = jax.tree.map(lambda stack, x: put(stack, i, x), state.stack, last)
        count = state.iterations + goes_on.astype(i.dtype)
        return _State(i + 1, goes_on, count, Yt, estimate, last, stack)

    def zeros(*shape: int) -> Array:
        return jnp.zeros_like(Y, shape=shape)

    blank = Iterate(zeros(ell, m), zeros(ell, ell), zeros(ell, n))
    stack = Iterate(*(zeros(MAX_ITERS + 1, *x.shape) for x in blank))
    estimate = _Estimate(*(zeros(*x).real for x in ((), (ell,), (_EDGE,), ())))
    count = jnp.zeros_like(Y, jnp.int32, ())
    start = _State(jnp.int32(0), count == 0, count, Y.T, estimate, blank, stack)
    return lax.while_loop(lambda state: anywhere(state.goes_on), step, start)
