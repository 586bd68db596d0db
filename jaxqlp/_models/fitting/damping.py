"""How far the inputs that a calibration did not see still count.

With a damping d, the sample inputs X are joined by white noise whose outputs have d
times the energy of theirs. For an error E in W, a fit then minimises

    ‖X E‖² / ‖X W‖² + d ‖E‖² / ‖W‖².
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqlp._kernels.eigh import falling_eigenvalues

# The default, by the rank as a share of the full rank. A low rank has little to spare,
# so it stays within a few percent of the best fit to the samples.
_SHARES, _DEFAULTS = (0.25, 0.5), (0.01, 0.05)
# Below this relative error a fit is nearly exact, and the default fades to keep it so.
# Trained models come close above it, since a few features hold most of their energy.
_NEARLY_EXACT = 0.01
_MOST = 1e8  # the samples no longer count, and more could overflow


class Aim(NamedTuple):
    """What a fit is for. The numbers are traced, so that layers share a program."""

    rank: Any  # at which the factors will probably be cut, or at most
    rtol: Any
    damping: Any  # None for the default


def damping_of(aim: Aim, W: Array, activations: Array | None) -> Array:
    """The damping for W. The default depends on a Gram matrix of its activations."""
    dtype = W.real.dtype
    if aim.damping is not None:
        return jnp.minimum(aim.damping.astype(dtype), _MOST)
    if activations is None:
        return jnp.zeros((), dtype)
    energies = falling_eigenvalues(activations)
    errors = jnp.append(tail_sums(energies), 0)  # squared, from rank 0 up
    rank = aim.rank
    if aim.rtol is not None:
        rank = jnp.minimum(rank, rank_within(aim.rtol, errors))
    missed = errors[jnp.minimum(rank, len(energies))] / jnp.where(
        errors[0] > 0, errors[0], 1
    )
    share = rank.astype(dtype) / min(W.shape)
    default = jnp.interp(share, *jnp.array([_SHARES, _DEFAULTS], dtype))
    return default * jnp.clip(missed / _NEARLY_EXACT**2, 0, 1)


def tail_sums(terms: Array) -> Array:
    """The sum from each term to the last."""
    return jnp.cumsum(terms[::-1])[::-1]


def rank_within(rtol: Array, errors: Array) -> Array:
    """The least rank that meets a tolerance, by falling squared errors from rank 0."""
    return jnp.sum(errors > rtol.astype(errors.dtype) ** 2 * errors[0], dtype=jnp.int32)
