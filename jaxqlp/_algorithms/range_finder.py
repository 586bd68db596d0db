"""The randomized range finder: a sketch of A, sharpened by power iterations."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._algorithms.spectrum_edge import Edge
from jaxqlp._base.control_flow import rarely
from jaxqlp._base.numerics import abs2, adjoint, epsilon, times
from jaxqlp._base.scaling import unit_scale
from jaxqlp._kernels.qr import hold_noise_still, is_above_noise, orthonormalise
from jaxqlp._operands.products import Products
from jaxqlp._operands.sketches import SparseSketch, short_gaussian, shrinkage

# The crowding above which a first and a second further iteration are taken. Simulated
# plateaus with less ended within 2%. At lower ranks, all did so after the first.
_CROWDED, _SECOND_FROM_RANK = (0.18, 0.7), 110
_SAVE_ALL = jax.checkpoint_policies.everything_saveable


class Sampling(NamedTuple):
    """The static choices of a range finder."""

    ell: int
    power_iters: int
    kind: str  # of Ω: "gaussian" or "sparse"


class Sketch(NamedTuple):
    """The random n×ℓ matrix Ω, not yet drawn."""

    key: Array
    start: Array | None  # its first columns
    sampling: Sampling


class _State(NamedTuple):
    Yt: Array  # the block travels transposed for speed
    norm: Array  # about ‖A‖_F
    wants_more: Array


def sample(
    A: Products, sketch: Sketch, shifted: bool = False, k: int | None = None
) -> Array:
    """Return Y, m×ℓ, whose range is that of (A Aᴴ − αI)^power_iters A Ω.

    α is zero unless `shifted`, and is then chosen afresh for each iteration. Given a
    rank k < ℓ, up to two more iterations follow if the spectrum there needs them.
    """
    (key, start, (ell, power_iters, kind)), n = sketch, A.shape[1]
    # With few columns to fold, or a dense start, a sparse sketch would save nothing.
    if kind == "sparse" and start is None and 3 * SparseSketch.buckets(n, ell) <= n:
        Y = A.sketched(SparseSketch.draw(key, n, ell, A.dtype))
    else:
        Y = A @ gaussian_sketch(key, n, ell, A.dtype, start)
    if not power_iters:
        return Y

    def iterate(i: Array, state: _State) -> _State:
        V, R = orthonormalise(state.Yt.T, rough=True)
        is_bold = (i == 0) & (power_iters > 1)
        Y, edge, scale = _power_step(A, V, R, shifted, is_bold)
        if k is None or edge is None:
            return state._replace(Yt=Y.T)
        # The first R has the norm of A Ω.
        square = jnp.sum(abs2(times(lax.stop_gradient(R), scale))) / ell
        norm = jnp.where(i == 0, jnp.sqrt(square) / shrinkage(n) / scale, state.norm)
        bound = jnp.where(i < power_iters, *_CROWDED).astype(norm.dtype)
        is_crowded = edge.crowding(k, (norm * scale) ** 2) > bound
        wants_more = is_crowded | ((i == 0) & edge.is_faint(k))
        return _State(Y.T, norm, wants_more)

    # Without this policy, reverse mode would keep a copy of A from each turn's branch.
    @partial(jax.checkpoint, policy=_SAVE_ALL, prevent_cse=False)
    def iterate_if_needed(i: Array, state: _State) -> _State:
        is_needed = (i < power_iters) | state.wants_more
        return rarely(is_needed, partial(iterate, i), state)

    zero = jnp.zeros_like(Y.real, shape=())
    # One loop compiles once. But even a turn that is skipped slows a gradient.
    count = 0 if k is None else 1 if k < _SECOND_FROM_RANK else 2
    step = iterate_if_needed if count else iterate
    first = _State(Y.T, zero, zero != 0)
    return lax.fori_loop(0, power_iters + count, step, first).Yt.T


def _power_step(
    A: Products, V: Array, R: Array, shifted: bool, is_bold: Array | bool = False
) -> tuple[Array, Edge | None, Array]:
    """Multiply the range of V R by A Aᴴ − αI. The edge is that of A times the scale.

    Plain powers of A would round its small singular values away. One basis per
    step is enough to keep them: V is graded, so the rows of VᴴA are far from
    parallel, and only need scaling to unit length.
    """
    B = A.project(V)
    scale = unit_scale(B)
    # Scaling up a row of rounding errors must not scale up its derivative.
    B = times(hold_noise_still(R, B), scale)
    # Squares underflow far below the floor, and such a row would come out too long.
    norms, floor = (
        lax.stop_gradient(jnp.sqrt(jnp.sum(abs2(B), axis=1))),
        epsilon(B) ** 2,
    )
    inverse = 1 / jnp.maximum(norms, floor)
    rows = times(B, inverse[:, None])
    Y = A @ adjoint(rows)
    if not shifted:
        return Y, None, scale
    edge = Edge.of(rows, norms, jnp.all(is_above_noise(R) & (norms > floor)))
    return Y - times(V, edge.shift(is_bold) * inverse / scale), edge, scale


def gaussian_sketch(
    key: Array, n: int, ell: int, dtype: np.dtype, start: Array | None = None
) -> Array:
    """Ω, n×ℓ, with `start` for its first columns and none longer than one."""
    omega = short_gaussian(key, n, ell, dtype)
    if start is not None:
        start = start.astype(dtype)
        start = times(times(start, unit_scale(start)), jnp.asarray(shrinkage(n)))
        # Zero columns, as beyond an adaptive rank, would waste their place.
        head, rest = jnp.split(omega, [start.shape[1]], axis=1)
        is_zero = jnp.all(start == 0, axis=0, keepdims=True)
        omega = jnp.hstack([jnp.where(is_zero, head, start), rest])
    # A square Gaussian matrix is ill conditioned, and would blur an exact result.
    return orthonormalise(omega)[0] if ell == n else omega
