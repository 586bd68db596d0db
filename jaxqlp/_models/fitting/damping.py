"""How far the inputs that a calibration did not see still count.

With a damping d, the sample inputs X are joined by white noise whose outputs have d
times the energy of theirs. For an error E in W, a fit then minimises

    ‖X E‖² / ‖X W‖² + d ‖E‖² / ‖W‖².
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_DEFAULT = 0.01
# Below this relative error a fit is nearly exact, and the default fades to keep it so.
# Trained models come close above it, since a few features hold most of their energy.
_NEARLY_EXACT = 0.01
_MOST = 1e8  # the samples no longer count, and more could overflow


class Aim(NamedTuple):
    """What a fit is for. The numbers are traced, so that layers share a program."""

    rank: Any  # at which the factors will probably be cut, if there is no tolerance
    rtol: Any
    damping: Any  # None for the default


def damping_of(aim: Aim, dtype: Any, undamped_errors: Callable[[], Any]) -> Array:
    """The damping to use. The default may ask for the squared errors from rank 0 up."""
    if aim.damping is not None:
        return jnp.minimum(aim.damping.astype(dtype), _MOST)
    if aim.rtol is not None:
        missed = aim.rtol.astype(dtype) ** 2
    elif (errors := undamped_errors()) is None:
        missed = jnp.zeros((), dtype)
    else:
        missed = errors[aim.rank] / jnp.where(errors[0] > 0, errors[0], 1)
    return _DEFAULT * jnp.clip(missed / _NEARLY_EXACT**2, 0, 1)


def tail_sums(terms: Array) -> Array:
    """The sum from each term to the last."""
    return jnp.cumsum(terms[::-1])[::-1]


def rank_within(rtol: Array, errors: Array) -> Array:
    """The least rank that meets a tolerance, by falling squared errors from rank 0."""
    return jnp.sum(errors > rtol.astype(errors.dtype) ** 2 * errors[0], dtype=jnp.int32)
