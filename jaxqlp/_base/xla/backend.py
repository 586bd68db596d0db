"""The forms of small operations that suit XLA."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.transforms.control_flow import anywhere
from jaxqlp._base.transforms.numerics import indices, take
from jaxqlp._base.xla.platforms import for_platform
from jaxqlp._base.xla.widening import wide

T = TypeVar("T")


def repeat(step: Callable[[Any], Any], state: T, min_steps: int) -> T:
    """Take steps while `state.goes_on`. Any more must leave the result as it is.

    A loop of unknown length makes an accelerator wait for the host at each step, so
    there the first `min_steps` are taken without a test.
    """
    step = jax.jit(step)  # to be traced once
    # Under vmap, a condition for each member would copy the whole state at each step.
    loop = partial(lax.while_loop, lambda state: anywhere(state.goes_on), step)

    def untested_first(state: Any) -> Any:
        state = lax.fori_loop(0, min_steps, lambda _, state: step(state), state)
        return lax.cond(anywhere(state.goes_on), loop, lambda state: state, state)

    return for_platform(state, cpu=loop, default=untested_first)


def first_peak(x: Array, tie: float) -> tuple[Array, Array]:
    """The first entry within a fraction `tie` of a vector's largest: index and value.

    x must hold no NaN. On a CPU two plain reductions vectorise, but not one on pairs.
    """

    def in_two(x: Array) -> Array:
        is_peak = x >= (1 - tie) * jnp.max(x)
        return jnp.min(jnp.where(is_peak, indices(len(x)), len(x) - 1))

    in_one = in_two if tie else partial(lax.argmax, axis=0, index_dtype=jnp.int32)
    i = in_one(x) if len(x) < 256 else for_platform(x, cpu=in_two, default=in_one)
    return i, take(x, i)


def opaque(x: Array) -> Array:
    """x, hidden from rewrites that would merge or repeat the work around it.

    Were a scale factor a constant, XLA would merge two of them into one that overflows.
    """
    return lax.optimization_barrier(x)


def largest(X: Array, axis: int | None = None) -> Array:
    """The largest real or imaginary part in magnitude; a constant to derivatives.

    It serves to choose a scale, and cannot tell whether X is finite: on a CPU, `max`
    and `min` over 4096 entries or more skip NaN. Sums and products keep it. For fewer
    than 32 bits it is a float32, and X is not copied.
    """
    stored, X = X.dtype, wide(lax.stop_gradient(X))
    if X.ndim > 1 and not jnp.iscomplexobj(X) and X.dtype == stored:
        return jnp.max(abs(X), axis)
    parts = (abs(X.real), abs(X.imag)) if jnp.iscomplexobj(X) else (X, -X)
    return jnp.maximum(*reduce_each(lax.max, 0, *parts, axis=axis))


def reduce_each(
    combine: Callable, identity: Any, *arrays: Array, axis: int | None = -1
) -> tuple[Array, ...]:
    """Reduce two or more arrays of one shape, as constants, in one kernel.

    On a CPU, a lone reduction writes out its operand and takes up to three.
    """
    axes = range(arrays[0].ndim) if axis is None else [axis % arrays[0].ndim]
    starts = tuple(np.array(identity, x.dtype) for x in arrays)
    constants = lax.stop_gradient(arrays)
    return lax.reduce(constants, starts, partial(jax.tree.map, combine), axes)
