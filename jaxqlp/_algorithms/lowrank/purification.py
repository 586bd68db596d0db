"""The best rank-k part of a small square matrix, by matrix products.

An SVD would do, but a GPU's takes milliseconds, and before jax 0.12.2 a CPU's leaves
threads spinning. Only the projector on the leading subspace is needed, and Niklasson's
trace-correcting purification finds that in about thirty products.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.control_flow import anywhere
from jaxqlp._base.transforms.derivative_rules import attach
from jaxqlp._base.transforms.numerics import (
    abs2,
    adjoint,
    diagonal,
    epsilon,
    eye,
    indices,
    scale_by,
    take,
)
from jaxqlp._base.xla.backend import reduce_each
from jaxqlp._base.xla.scaling import unit_scale
from jaxqlp._kernels.cholesky_qr import cholesky_qr
from jaxqlp._kernels.qr import orthonormalise
from jaxqlp._kernels.svd import grouped, svd_no_grad

_MARGIN = 1 / 64  # an eigenvalue that rounding took outside [0, 1] would diverge
# With a turn for each bit of the mantissa. A tie of 400 values takes 11 steps to a bit.
_STEPS_TO_A_TURN = 16


def leading_part(
    M: Array, k: int, estimate: Array, waits: bool = True
) -> tuple[Array, Array]:
    """The matrix of rank k nearest to M, and an order whose first k rows span it.

    `estimate` is σₖ, to within a modest factor. Unless it `waits`, every loop has a
    fixed length, and M's columns must be far from parallel.
    """
    if k == len(M):
        return M, indices(k)
    fixed, scale = lax.stop_gradient(M), unit_scale(M)
    threshold = jnp.maximum(lax.stop_gradient(estimate.real) * scale, epsilon(M))
    H = _soft_trailing(scale_by(fixed, scale), threshold, waits)
    trailing = _purify(H, len(M) - k, waits)
    part = attach(partial(_rule, k=k), M, fixed - matmul(trailing, fixed))
    return part, _pivots_last(trailing, k)


def _pivots_last(T: Array, k: int) -> Array:
    """The rows of a projector T of nullity k, with its Cholesky pivots moved last.

    T is well conditioned on its pivots, and so I − T is on the other rows.
    """

    def eliminate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        T, is_pivot = state
        i = lax.argmax(diagonal(T), 0, jnp.int32)
        row = take(T, i)
        T -= jnp.outer(row.conj(), row / take(row, i))
        return T, is_pivot | (indices(len(T)) == i)

    start = T, jnp.zeros_like(T[0], bool)
    _, is_pivot = lax.fori_loop(0, len(T) - k, eliminate, start)
    return jnp.argsort(is_pivot, stable=True)


def _soft_trailing(M: Array, threshold: Array, waits: bool) -> Array:
    """τ²(M Mᴴ + τ²I)⁻¹, from a QR, since forming M Mᴴ would lose a small σₖ.

    Q's lower block would give it too, but not once τ nears M's rounding error.
    """
    identity = jnp.eye(len(M), dtype=M.dtype)
    qr = orthonormalise if waits else partial(cholesky_qr, passes=3)
    upper = qr(jnp.vstack([M, scale_by(identity, threshold)]))[0][: len(M)]
    return identity - matmul(upper, adjoint(upper))


class _State(NamedTuple):
    X: Array
    goes_on: Array
    steps: Array


def _purify(H: Array, rank: int, waits: bool) -> Array:
    """The projector on the leading eigenvectors of H, whose spectrum is in [0, 1].

    X² pushes the eigenvalues down and 2X − X² up. Taking whichever moves the trace
    towards `rank` drives that many to one, and the rest to zero.
    """
    n, eps = len(H), epsilon(H)
    counts = indices(n).astype(H.real.dtype) + 1
    # Equal eigenvalues could never part, so add a generic matrix of norm about eps.
    tie_break = jnp.sin(jnp.outer(counts, counts)) * (eps / n**0.5)
    offset = _MARGIN * jnp.eye(n, dtype=counts.dtype) + tie_break
    X = (1 - 2 * _MARGIN) * H + offset.astype(H.dtype)
    turns = jnp.finfo(H.dtype).nmant

    def step(state: _State) -> _State:
        gap = state.X - matmul(state.X, state.X)
        on_diagonal = jnp.where(eye(n), state.X.real, 0)
        trace, error = reduce_each(lax.add, 0, on_diagonal, abs2(gap), axis=None)
        X = _hermitian(jnp.where(trace > rank, state.X - gap, state.X + gap))
        return _State(X, error > eps / 16, state.steps + 1)

    def goes_on(state: _State) -> Array:
        return state.goes_on & (state.steps < turns * _STEPS_TO_A_TURN)

    steps = jnp.zeros_like(X, jnp.int32, ())
    state = _State(_hermitian(X), steps == 0, steps)
    if waits:
        X = lax.while_loop(goes_on, step, state).X
    else:
        X = _in_turns(step, state, turns).X
    square = matmul(X, X)
    return 3 * square - 2 * matmul(square, X)  # squares the error at both ends


def _in_turns(step: Callable[[_State], _State], state: _State, turns: int) -> _State:
    """The same loop with no wait for the host, as a CUDA graph branches by itself."""

    def unless_done(_: Array, state: _State) -> _State:
        # Past convergence, each step would double the rounding errors.
        return jax.tree.map(partial(jnp.where, state.goes_on), step(state), state)

    def turn(_: Array, state: _State) -> _State:
        steps = partial(lax.fori_loop, 0, _STEPS_TO_A_TURN, unless_done, unroll=True)
        return lax.cond(anywhere(state.goes_on), steps, lambda state: state, state)

    with jax.named_scope("turns_of_purification"):
        return lax.fori_loop(0, turns, turn, state)


def _hermitian(X: Array) -> Array:
    return (X + adjoint(X)) / 2


def _rule(M: Array, part: Array, dM: Array, k: int) -> Array:
    """Differentiate U Uᴴ M from an SVD, with any tie broken as it was for `part`."""
    leads = indices(len(M)) < k
    svd = svd_no_grad(M / 2 + part / 2)  # halving the trailing values opens a gap
    svd = svd._replace(sigma=scale_by(svd.sigma, jnp.where(leads, 1, 2)))

    def by_svd(M: Array) -> Array:
        U = grouped(M, svd, leads).U[:, :k]
        return matmul(U, matmul(adjoint(U), M))

    return jax.jvp(by_svd, (M,), (dM,))[1]
