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

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.range_finder import Projection
from jaxqlp._base.control_flow import anywhere, rarely
from jaxqlp._base.derivative_rules import attach
from jaxqlp._base.numerics import adjoint, epsilon, indices, put, take
from jaxqlp._kernels.qr import orthonormalise, qr_tangents
from jaxqlp._operands.products import Products
from jaxqlp._operands.sketches import shrinkage

_TOLERANCE = 0.02
_MAX_ITERS = 4  # the worst plateaus that were simulated need this many
_EDGE = 3  # columns that measure τ and ρ; one alone is too noisy
_ROUNDING = 32  # in eps ‖A‖_F; a single iteration can leave this much

# Reverse mode would store a copy of A for each branch, and zeros for one not taken.
_recomputed = partial(jax.checkpoint, prevent_cse=False)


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


class _Turn(NamedTuple):
    """Y = V R, and B = VᴴA. Tall blocks are stored transposed, for speed."""

    Vt: Array
    R: Array
    B: Array


def converged_basis(A: Products, Y: Array, k: int, fewest: int) -> tuple[Array, Array]:
    """An orthonormal V and VᴴA, after `fewest` to four iterations on Y = A Ω."""
    last, turns, count = _iterate(*lax.stop_gradient((A, Y)), k, fewest)
    last, _ = attach(partial(_rule, fewest=fewest), (A, Y, count), (last, turns))
    return last.Vt.T, last.B


class _State(NamedTuple):
    i: Array
    goes_on: Array
    iterations: Array  # which in a batch may stop short of i
    Yt: Array
    estimate: _Estimate
    last: _Turn
    turns: _Turn  # stacked; only a derivative reads them


def _iterate(
    A: Products, Y: Array, k: int, fewest: int
) -> tuple[_Turn, list[_Turn], Array]:
    """The last turn, those that may precede it, and the number of iterations."""
    (m, ell), n = Y.shape, A.shape[1]

    def take_turn(state: _State) -> _State:
        i = state.i
        V, R = orthonormalise(state.Yt.T, rough=i == 0)
        turn = _Turn(V.T, R, A.project(V))
        found = Projection.of(V, turn.B)
        estimate, excess = state.estimate.after(R, found, i, n)
        is_far = excess * (1 + 3 / k) > _TOLERANCE  # a sum of few terms is noisy
        goes_on = state.goes_on & ((i < fewest) | (is_far & (i < _MAX_ITERS)))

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

    turn = _Turn(zeros(ell, m), zeros(ell, ell), zeros(ell, n))
    turns = _Turn(*(zeros(_MAX_ITERS + 1, *x.shape) for x in turn))
    estimate = _Estimate(*(zeros(*x).real for x in ((), (k,), (_EDGE,), ())))
    count = jnp.zeros_like(Y, jnp.int32, ())
    start = _State(jnp.int32(0), count == 0, count, Y.T, estimate, turn, turns)
    end = lax.while_loop(lambda state: anywhere(state.goes_on), take_turn, start)
    return end.last, _unstacked(end.turns)[:_MAX_ITERS], end.iterations


def _unstacked(turns: _Turn) -> list[_Turn]:
    return list(map(_Turn, *turns))


def _rule(inputs: tuple, outputs: tuple, tangents: tuple, fewest: int) -> tuple:
    """Carry tangents through the known turns. Reverse mode cannot follow the loop."""
    (A, _, count), (last, turns), (dA, dY, _) = inputs, outputs, tangents
    branches = [
        _recomputed(partial(_terms_in_da, A, dA, last, turns[:i]))
        for i in range(fewest, _MAX_ITERS + 1)
    ]
    more = [anywhere(count > i).astype(jnp.int32) for i in range(fewest, _MAX_ITERS)]
    in_B, in_Yt = lax.switch(sum(more), branches)

    def d_turn(turn: _Turn, dYt: Array, in_B: Array) -> _Turn:
        dV, dR = qr_tangents(turn.Vt.T, turn.R, dYt.T)
        dB = jax.jvp(A.for_tangents().project, (turn.Vt.T,), (dV,))[1]
        return _Turn(dV.T, dR, dB + in_B)

    def power_step(turn: _Turn) -> Array:
        found = Projection.of(turn.Vt.T, turn.B)
        return found.power_step(A.for_tangents(), shifted=True)[0].T

    def iterate(dYt: Array, step: tuple) -> tuple[Array, _Turn]:
        i, turn = step
        moved = d_turn(turn, dYt, take(in_B, i + 1))
        return jax.jvp(power_step, (turn,), (moved,))[1] + take(in_Yt, i), moved

    def iterate_if_taken(dYt: Array, step: tuple) -> tuple[Array, _Turn]:
        return rarely(step[0] < count, lambda _: iterate(dYt, step), (dYt, still))

    def through(step: Callable, dYt: Array, first: int, end: int) -> tuple:
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *turns[first:end])
        dYt, moved = lax.scan(step, dYt, (indices(end)[first:], stacked))
        return dYt, _unstacked(moved)

    def further(skipped: tuple) -> tuple:
        return through(_recomputed(iterate_if_taken), skipped[0], fewest, _MAX_ITERS)

    still = jax.tree.map(jnp.zeros_like, last)
    dYt, usual = through(iterate, dY.T, 0, fewest)
    skipped = dYt, [still] * (_MAX_ITERS - fewest)
    dYt, later = rarely(count > fewest, _recomputed(further), skipped)
    return d_turn(last, dYt, in_B[0]), usual + later


def _terms_in_da(
    A: Products, dA: Products, last: _Turn, taken: list[_Turn]
) -> tuple[Array, Array]:
    """What dA itself adds to each B, the last first, and to each Y after the sketch.

    In reverse mode each product with dA writes an m×n array, so the turns share two.
    """
    Vt = jnp.vstack([turn.Vt for turn in (last, *taken)])
    X = adjoint(jnp.vstack([Projection.of(Vt.T, B).rows for Vt, _, B in taken]))

    def products(A: Products) -> tuple[Array, Array]:
        A = A.for_tangents()
        return A.project(Vt.T), (A @ X).T

    def by_turn(Z: Array) -> Array:
        Z = Z.reshape(-1, len(last.R), Z.shape[1])
        return jnp.pad(Z, [(0, _MAX_ITERS - len(taken)), (0, 0), (0, 0)])

    return jax.tree.map(by_turn, jax.jvp(products, (A,), (dA,))[1])
