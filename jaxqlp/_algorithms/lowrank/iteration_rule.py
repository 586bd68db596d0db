"""The iterates of `subspace_iteration`, and the derivative carried through them.

Reverse mode cannot follow a loop of unknown length. So the loop keeps its iterates, and
a scan takes the tangents through them, skipping the steps that were not needed.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.sketching.range_finder import Projection
from jaxqlp._base.transforms.control_flow import anywhere, cond_if_any
from jaxqlp._base.transforms.derivative_rules import Unfilled
from jaxqlp._base.transforms.numerics import adjoint, indices
from jaxqlp._kernels.qr import qr_tangents
from jaxqlp._operands.products import Products

MAX_ITERS = 4  # the worst plateaus that were simulated need this many

# Else reverse mode would store each branch's arrays, and zeros for one not taken.
_recomputed = partial(jax.checkpoint, prevent_cse=False)


class Iterate(NamedTuple):
    """Y = V R, and B = VᴴA. Tall blocks are stored transposed, for speed."""

    Vt: Array
    R: Array
    B: Array

    def projection(self, i: Array | int) -> Projection:
        return Projection.of(self.Vt.T, self.B, i)


def unstacked(stack: Iterate) -> list[Iterate]:
    return list(map(Iterate, *stack))


def iteration_rule(
    inputs: tuple, outputs: tuple, tangents: tuple, fewest: int
) -> tuple[Iterate, list[Iterate]]:
    """The tangents of the last iterate, and of each of them."""
    (matrix, _, count), (_, iterates), (dA, dY, _) = inputs, outputs, tangents
    branches = [
        _recomputed(partial(_terms_in_da, matrix, dA, iterates[: q + 1]))
        for q in range(fewest, MAX_ITERS + 1)
    ]
    more = [anywhere(count > i).astype(jnp.int32) for i in range(fewest, MAX_ITERS)]
    in_B, in_Yt = lax.switch(sum(more), branches)
    A = matrix.value.for_tangents()

    def d_iterate(x: Iterate, dYt: Array, in_B: Array) -> Iterate:
        dV, dR = qr_tangents(x.Vt.T, x.R, dYt.T)
        return Iterate(dV.T, dR, jax.jvp(A.project, (x.Vt.T,), (dV,))[1] + in_B)

    @_recomputed
    def step(dx: Iterate, known: tuple) -> tuple[Iterate, Iterate]:
        i, before, after, in_Yt, in_B = known

        def power_step(x: Iterate) -> Array:
            return x.projection(i).power_step(A, shifted=True)[0].T

        dx = d_iterate(after, jax.jvp(power_step, (before,), (dx,))[1] + in_Yt, in_B)
        return dx, dx

    @_recomputed
    def step_if_taken(dx: Iterate, known: tuple) -> tuple[Iterate, Iterate]:
        dx = cond_if_any(known[0] < count, lambda dx: step(dx, known)[0], dx)
        return dx, dx

    def through(step: Callable, first: int, end: int, dx: Iterate) -> tuple:
        pairs = (iterates[i : i + 2] for i in range(first, end))
        before, after = jax.tree.map(lambda *X: jnp.stack(X), *pairs)
        i, Y, B = (X[first:end] for X in (indices(end), in_Yt, in_B[1:]))
        dx, stack = lax.scan(step, dx, (i, before, after, Y, B))
        return dx, unstacked(stack)

    # In reverse mode a branch fills an m×n array, taken or not. So the usual steps have
    # none, and the others are skipped together.
    @_recomputed
    def further(skipped: tuple) -> tuple:
        return through(step_if_taken, fewest, MAX_ITERS, skipped[0])

    d_first = d_iterate(iterates[0], dY.T, in_B[0])
    dx, d_usual = through(step, 0, fewest, d_first)
    skipped = dx, jax.tree.map(jnp.zeros_like, iterates[fewest + 1 :])
    d_last, d_further = cond_if_any(count > fewest, further, skipped)
    return d_last, [d_first, *d_usual, *d_further]


def _terms_in_da(A: Unfilled, dA: Unfilled, iterates: list[Iterate]) -> tuple:
    """What dA itself adds to each B, and to each Y after the sketch.

    In reverse mode each product with dA writes an m×n array, so the iterates share two.
    """
    rows = [x.projection(i).rows for i, x in enumerate(iterates[:-1])]
    V, X = jnp.vstack([x.Vt for x in iterates]).T, adjoint(jnp.vstack(rows))

    def products(A: Products) -> tuple[Array, Array]:
        return A.for_tangents().project(V), (A.for_tangents() @ X).T

    def stacked(Z: Array) -> Array:
        Z = Z.reshape(-1, len(rows[0]), Z.shape[1])
        return jnp.pad(Z, [(0, MAX_ITERS - len(rows)), (0, 0), (0, 0)])

    return jax.tree.map(stacked, A.tangent_of(products, dA))
