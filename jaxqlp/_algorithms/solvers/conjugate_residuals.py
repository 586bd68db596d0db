"""Conjugate residuals, for a semidefinite system in each row of a block.

Conjugate gradients diverge on a singular system with no solution. This method's
residual tends to the part of the right side that is in the null space, and removing
that direction from the iterate leaves the pseudo-inverse's solution.

Y. Liu, A. Milzarek and F. Roosta, "Obtaining pseudo-inverse solutions with MINRES"
(2023).
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import contract
from jaxqlp._base.transforms.numerics import divide_or_zero, epsilon, scale_by
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.scaling import inverse_power

_MAX_STEPS = 100_000  # only guarantees an end

Blocks = tuple[Array, ...]  # their i-th rows together are the i-th vector


class _State(NamedTuple):
    x: Blocks
    residual: Blocks
    direction: Blocks
    image: Blocks  # of the direction
    curvature: Array  # rᴴ L r
    is_open: Array
    is_singular: Array
    steps: Array


def conjugate_residuals(
    operator: Callable[[Blocks], Blocks], right_side: Blocks, rtol: Array, noise: Array
) -> Blocks:
    """L⁺b for each row, where ‖L‖ is near one. Values below its `noise` are zero."""
    peaks = reduce(jnp.maximum, (largest(X, axis=1) for X in right_side))
    scales = inverse_power(peaks)
    b = _scaled(scales, right_side)
    enough = jnp.maximum(rtol, epsilon(rtol)) ** 2 * _inner(b, b)

    def step(state: _State) -> _State:
        r = state.residual
        Lr = operator(r)
        curvature, squares = _inner(r, Lr), _inner(r, r)
        is_singular = state.is_open & (abs(curvature) <= noise * squares)
        is_open = state.is_open & ~is_singular
        beta = divide_or_zero(curvature, state.curvature, is_open & (state.steps > 0))
        p, Lp = _added(r, beta, state.direction), _added(Lr, beta, state.image)
        alpha = divide_or_zero(curvature, _inner(Lp, Lp), is_open)
        x, r = _added(state.x, alpha, p), _added(r, -alpha, Lp)
        is_open &= _inner(r, r) > enough
        is_singular |= state.is_singular
        return _State(x, r, p, Lp, curvature, is_open, is_singular, state.steps + 1)

    zeros, none = tuple(map(jnp.zeros_like, b)), jnp.zeros_like(peaks, bool)
    count = jnp.zeros_like(peaks, jnp.int32, ())
    x, r, *_, is_singular, _ = lax.while_loop(
        lambda state: jnp.any(state.is_open) & (state.steps < _MAX_STEPS),
        step,
        _State(zeros, b, zeros, zeros, jnp.zeros_like(peaks), peaks != 0, none, count),
    )
    x = _added(x, -divide_or_zero(_inner(r, x), _inner(r, r), is_singular), r)
    return _scaled(1 / scales, x)


def _inner(X: Blocks, Y: Blocks) -> Array:
    terms = (contract("ab,ab->a", x.conj(), y).real for x, y in zip(X, Y, strict=True))
    return reduce(jnp.add, terms)


def _scaled(factors: Array, X: Blocks) -> Blocks:
    return tuple(scale_by(x, factors[:, None]) for x in X)


def _added(X: Blocks, factors: Array, Y: Blocks) -> Blocks:
    return tuple(map(jnp.add, X, _scaled(factors, Y)))
