"""Loops and branches that stay cheap under `vmap` and on uneven sizes."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqlp._base.transforms.numerics import indices

Carry = TypeVar("Carry")
T = TypeVar("T")


def scan_blocks(
    step: Callable[[Carry, Array, Array], tuple[Carry, Any]],
    carry: Carry,
    X: Array,
    b: int,
) -> tuple[Carry, Any]:
    """Run `step(carry, X[:, start:start + b], start)` from left to right.

    The last block may be narrower. Each output of a step has one entry of its
    last axis per column of the block, and they are joined along that axis.
    """
    m, width = X.shape
    count = width // b
    blocks = X.T[: count * b].reshape(count, b, m)
    carry, stacked = lax.scan(
        lambda c, x: step(c, x[0].T, x[1]), carry, (blocks, b * indices(count))
    )
    joined = jax.tree.map(
        lambda y: jnp.moveaxis(y, 0, -2).reshape(*y.shape[1:-1], count * b), stacked
    )
    if count * b < width:
        carry, last = step(carry, X[:, count * b :], jnp.int32(count * b))
        joined = jax.tree.map(lambda *y: jnp.concatenate(y, axis=-1), joined, last)
    return carry, joined


def cond_if_any(needed: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value) if needed else value`.

    Under `vmap`, a plain `lax.cond` would always run the update. This runs it only
    when some member of the batch needs it.
    """

    def where_needed(value: T) -> T:
        return jax.tree.map(partial(jnp.where, needed), update(value), value)

    return lax.cond(anywhere(needed), where_needed, lambda value: value, value)


@custom_vmap
def anywhere(flag: Array) -> Array:
    """The flag itself, or under `vmap` whether any member of the batch has it."""
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, mapped: list[bool], flags: Array) -> tuple:
    return anywhere(jnp.any(flags)), False
