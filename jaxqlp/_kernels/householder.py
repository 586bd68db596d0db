"""Householder QR with column pivoting: each step reflects the longest column."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.backend import for_platform, is_tiny
from jaxqlp._base.contraction import gram, matmul
from jaxqlp._base.numerics import (
    adjoint,
    identity_like,
    indices,
    take,
    times,
)
from jaxqlp._kernels.remainders import Downdated, Scaled, Updated
from jaxqlp._kernels.scatter import positions


@partial(jax.jit, static_argnames="k")  # to be traced once per shape
def householder_qr(
    A: Array, k: int, rtol: Array | None = None
) -> tuple[Array, Array, Array]:
    """Take k steps of QR on an m×n matrix, or fewer if `rtol` is met.

    Returns Q (m×k), R = QᴴA (k×n, columns in A's order) and the k pivots.
    `R[:, pivots]` is upper triangular. Rows of steps not taken are zero.
    """
    scaled = Scaled.of(A)
    updating, downdating = (partial(_reduce, kind, k) for kind in (Updated, Downdated))
    Qt, (place, diagonal) = (
        updating(scaled, rtol)
        if is_tiny(A.shape)
        else for_platform(scaled, rtol, cpu=downdating, accelerator=updating)
    )
    place, row = place.real.astype(jnp.int32), indices(k)[:, None]
    pivots = jnp.maximum(positions(place, k), 0)
    Qt = _polish(_phase(diagonal[pivots])[:, None] * Qt)
    if rtol is not None:  # the step that found the tolerance met does not count
        place = jnp.where(_is_above(diagonal, rtol), place, k)
    R = jnp.where(
        row == place[None], abs(diagonal)[None].astype(A.dtype), scaled.project(Qt)
    )
    steps = k if rtol is None else jnp.sum(place < k, dtype=jnp.int32)
    R = jnp.where((row < steps) & (row <= place[None]), scaled.down(R), 0)
    return Qt.T, R + scaled.poison, pivots


def _reduce(
    kind: Any, k: int, scaled: Scaled, rtol: Array | None
) -> tuple[Array, Array]:
    """The first k columns of H₁⋯Hₖ as rows, and a record of each column of A.

    The record's rows are the step at which the column was the pivot, or k, and what
    that step left on R's diagonal. One array takes one operation to update.
    """
    m, n = scaled.A.shape

    def unfinished(state: tuple) -> Array:
        j, _, (place, diagonal) = state
        if rtol is None:
            return j < k
        return (j < k) & ~jnp.any((place.real < k) & ~_is_above(diagonal, rtol))

    def step(state: tuple) -> tuple:
        j, remainder, record = state
        remainder, pivot, x, norm = remainder.longest(scaled, j, record[0].real < k)
        head = take(x, j)
        beta = times(-_phase(head), norm)
        v = jnp.where(indices(m) == j, 1, x / jnp.where(norm > 0, head - beta, 1))
        tau = 1 + jnp.where(norm > 0, abs(head) / jnp.where(norm > 0, norm, 1), 1)
        entry = jnp.where(indices(2)[:, None] == 0, j.astype(beta.dtype), beta)
        record = jnp.where(indices(n)[None] == pivot, entry, record)
        return j + 1, remainder.reflect(scaled, j, v, tau), record

    record = jnp.zeros_like(scaled.A, shape=(2, n)) + np.array(
        [[k], [0]], scaled.A.dtype
    )
    state = jnp.int32(0), kind.start(scaled, k), record
    _, remainder, record = lax.while_loop(unfinished, step, state)
    return remainder.columns(), record


def _polish(rows: Array) -> Array:
    """Take the rounding errors out of orthonormal rows, keeping each leading span.

    Repeated rows of A make the reflectors alike, and their errors then add up. To
    measure those, the rows are split at half their digits: the coarse part's Gram
    matrix is exact, and the rest is too small for its own errors to matter.
    """
    grid, identity = 2.0 ** (jnp.finfo(rows.dtype).nmant // 2), identity_like(rows)
    coarse = jnp.round(rows * grid) * (1 / grid)
    rest = gram(rows - coarse, rows + coarse)
    excess = (gram(coarse) - identity) + (rest + adjoint(rest)) / 2
    return rows - matmul(jnp.tril(excess) * (1 - identity / 2), rows)


def _is_above(diagonal: Array, rtol: Array) -> Array:
    return abs(diagonal) > rtol * jnp.max(abs(diagonal))


def _phase(x: Array) -> Array:
    return jnp.where(x == 0, 1, jnp.sign(x))
