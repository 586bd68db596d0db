"""Keeping an optimiser's state sound, whatever the gradients' values and dtypes."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxqlp._base.transforms.numerics import finite_part
from jaxqlp._base.xla.widening import wide

_SQUARABLE = 2.0**63  # in float32


def guarded_adam(**options: Any) -> optax.GradientTransformation:
    """A `guarded` `scale_by_adam`. An option that is None takes Optax's default."""
    given = {name: x for name, x in options.items() if x is not None}
    return guarded(optax.scale_by_adam(**given), is_squared=True)


def guarded(
    inner: optax.GradientTransformation, is_squared: bool = False
) -> optax.GradientTransformation:
    """`inner` in at least float32, and shielded from entries that are not finite.

    It sees zero for them, and their updates are NaN. If `is_squared`, it also sees zero
    for an entry whose square would overflow. Updates stay wide.
    """

    def seen(x: Array) -> Array:
        if is_squared and jnp.finfo(x.dtype).bits == 32:
            return jnp.where(abs(x) < _SQUARABLE, x, 0)
        return finite_part(x)

    def init(params: Any) -> Any:
        return inner.init(jax.tree.map(_floating, params))

    def update(gradients: Any, state: Any, params: Any = None) -> tuple:
        gradients = jax.tree.map(_floating, gradients)
        updates, new = inner.update(jax.tree.map(seen, gradients), state, None)
        updates = jax.tree.map(
            lambda x, G: jnp.where(jnp.isfinite(G), x, jnp.nan), updates, gradients
        )
        return updates, jax.tree.map(_as_stored, new, state)

    return optax.GradientTransformation(init, update)


def narrowed(update: Array, gradient: Any) -> Array:
    """An update of `guarded`, in the dtype of its gradient."""
    dtype = jnp.result_type(gradient)
    return update.astype(dtype) if jnp.issubdtype(dtype, jnp.inexact) else update


def _floating(x: Any) -> Array:
    x = jnp.asarray(x)
    return wide(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float)


def _as_stored(new: Any, old: Any) -> Any:
    """Moments that were stored in bfloat16 stay so, as a loop's carry must."""
    is_narrow = getattr(old, "dtype", None) == jnp.bfloat16
    return new.astype(old.dtype) if is_narrow else new
