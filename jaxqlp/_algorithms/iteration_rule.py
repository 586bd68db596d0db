"""The turns of `subspace_iteration`, and the derivative carried through them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.range_finder import Projection
from jaxqlp._base.control_flow import anywhere, rarely
from jaxqlp._base.numerics import adjoint, indices, take
from jaxqlp._kernels.qr import qr_tangents
from jaxqlp._operands.products import Products

MAX_ITERS = 4  # the worst plateaus that were simulated need this many

# Reverse mode would store a copy of A for each branch, and zeros for one not taken.
_recomputed = partial(jax.checkpoint, prevent_cse=False)


class Turn(NamedTuple):
    """Y = V R, and B = VᴴA. Tall blocks are stored transposed, for speed."""

    Vt: Array
    R: Array
    B: Array


def unstacked(turns: Turn) -> list[Turn]:
    return list(map(Turn, *turns))


def iteration_rule(
    inputs: tuple, outputs: tuple, tangents: tuple, fewest: int
) -> tuple:
    """Carry tangents through the known turns: reverse mode cannot follow the loop."""
    (A, _, count), (last, turns), (dA, dY, _) = inputs, outputs, tangents
    branches = [
        _recomputed(partial(_terms_in_da, A, dA, last, turns[:i]))
        for i in range(fewest, MAX_ITERS + 1)
    ]
    more = [anywhere(count > i).astype(jnp.int32) for i in range(fewest, MAX_ITERS)]
    in_B, in_Yt = lax.switch(sum(more), branches)

    def d_turn(turn: Turn, dYt: Array, in_B: Array) -> Turn:
        dV, dR = qr_tangents(turn.Vt.T, turn.R, dYt.T)
        dB = jax.jvp(A.for_tangents().project, (turn.Vt.T,), (dV,))[1]
        return Turn(dV.T, dR, dB + in_B)

    def power_step(i: Array, turn: Turn) -> Array:
        found = Projection.of(turn.Vt.T, turn.B, i)
        return found.power_step(A.for_tangents(), shifted=True)[0].T

    def iterate(dYt: Array, step: tuple) -> tuple[Array, Turn]:
        i, turn = step
        moved = d_turn(turn, dYt, take(in_B, i + 1))
        dYt = jax.jvp(partial(power_step, i), (turn,), (moved,))[1]
        return dYt + take(in_Yt, i), moved

    def iterate_if_taken(dYt: Array, step: tuple) -> tuple[Array, Turn]:
        return rarely(step[0] < count, lambda _: iterate(dYt, step), (dYt, still))

    def through(step: Callable, dYt: Array, first: int, end: int) -> tuple:
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *turns[first:end])
        dYt, moved = lax.scan(step, dYt, (indices(end)[first:], stacked))
        return dYt, unstacked(moved)

    def further(skipped: tuple) -> tuple:
        return through(_recomputed(iterate_if_taken), skipped[0], fewest, MAX_ITERS)

    still = jax.tree.map(jnp.zeros_like, last)
    dYt, usual = through(iterate, dY.T, 0, fewest)
    skipped = dYt, [still] * (MAX_ITERS - fewest)
    dYt, later = rarely(count > fewest, _recomputed(further), skipped)
    return d_turn(last, dYt, in_B[0]), usual + later


def _terms_in_da(
    A: Products, dA: Products, last: Turn, taken: list[Turn]
) -> tuple[Array, Array]:
    """What dA itself adds to each B, the last first, and to each Y after the sketch.

    In reverse mode each product with dA writes an m×n array, so the turns share two.
    """
    Vt = jnp.vstack([turn.Vt for turn in (last, *taken)])
    rows = [Projection.of(x.Vt.T, x.B, i).rows for i, x in enumerate(taken)]
    X = adjoint(jnp.vstack(rows))

    def products(A: Products) -> tuple[Array, Array]:
        A = A.for_tangents()
        return A.project(Vt.T), (A @ X).T

    def by_turn(Z: Array) -> Array:
        Z = Z.reshape(-1, len(last.R), Z.shape[1])
        return jnp.pad(Z, [(0, MAX_ITERS - len(taken)), (0, 0), (0, 0)])

    return jax.tree.map(by_turn, jax.jvp(products, (A,), (dA,))[1])
