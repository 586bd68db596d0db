"""The gradient that is sent back from a model's output.

Without a loss it is random signs s. For the Jacobian J of the output in a layer's
result, E[(sJ)ᴴ(sJ)] = JᴴJ, which weighs an error by its effect on the output.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxqlp._base.transforms.meshes import spec_of
from jaxqlp._base.transforms.numerics import scrambled
from jaxqlp._base.transforms.trees import is_array
from jaxqlp._models.calibration.padding.marks import PADDING
from jaxqlp._models.parameters.placement import placed, replicated

_FEWEST_TO_CENTRE = 8
_LEAST_NUDGE = 1e-4  # relative; what rounding adds up to in a deep float32 model


def random_signs(outputs: list, marks: list, seed: Array) -> list:
    """An array like each output, which is zero at padding."""
    seeds = [scrambled(scrambled(seed + 1) + i) for i in range(len(outputs))]
    return [
        placed(_signs, PartitionSpec(*spec_of(y)), y, own, seed)
        for y, own, seed in zip(outputs, marks, seeds, strict=True)
    ]


def loss_gradient(loss: Callable, outputs: list, signs: list) -> tuple[list, Array]:
    """The gradient of `loss(outputs)`, and whether it is more than rounding noise.

    It is noise if rounding the outputs differently would change it by its own size, as
    for a distance to the model's own outputs. The signs then take its place.
    """

    def nudged(y: Array, signs: Array) -> Array:
        return y + y * signs * max(_LEAST_NUDGE, float(jnp.finfo(y.dtype).eps))

    gradient_at = jax.grad(lambda outputs: _scalar(loss(outputs)))
    gradient = gradient_at(outputs)
    nearby = gradient_at(list(map(nudged, outputs, signs)))
    size, change = (
        replicated(_norm, x)
        for x in (gradient, list(map(jnp.subtract, nearby, gradient)))
    )
    is_noise = (size <= change) & jnp.isfinite(change)
    pairs = zip(signs, gradient, strict=True)
    return [jnp.where(is_noise, *pair) for pair in pairs], ~is_noise


@jax.jit  # to be traced once per shape, as is the next
def _signs(y: Array, marks: Array | None, seed: Array) -> Array:
    bits = scrambled(seed + lax.iota("uint32", y.size).reshape(y.shape))
    real, imaginary = (1 - 2 * ((bits >> i) & 1).astype("float32") for i in (31, 30))
    signs = lax.complex(real, imaginary) if jnp.iscomplexobj(y) else real
    # Logits mean the same if all shift alike, yet that may be most of their variance.
    if y.ndim and y.shape[-1] >= _FEWEST_TO_CENTRE:
        signs -= signs.mean(-1, keepdims=True)
    if marks is not None:
        signs = jnp.where(marks == PADDING, 0, signs)
    return jnp.zeros_like(y) + signs.astype(y.dtype)


@jax.jit
def _norm(arrays: list) -> Array:
    norms = [jnp.linalg.norm(abs(x).astype("float32").ravel()) for x in arrays]
    return jnp.linalg.norm(jnp.array(norms, "float32"))


def _scalar(result: Any) -> Array:
    """The loss, which may be wrapped in a pytree, as a named array is."""
    leaves = jax.tree.leaves(result)
    value = leaves[0] if len(leaves) == 1 else result
    if (
        is_array(value)
        and value.shape == ()
        and jnp.issubdtype(value.dtype, np.floating)
    ):
        return value
    found = jax.typeof(value) if is_array(value) else f"a {type(value).__name__}"
    raise TypeError(f"loss must return a real scalar, not {found}; take its mean.")
