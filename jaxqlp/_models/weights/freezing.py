"""Keeping the bases of a compressed tree away from gradients and optimisers."""

from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from jaxqlp._models.weights.corrected_weight import CorrectedWeight
from jaxqlp._models.weights.kinds import is_compressed
from jaxqlp._models.weights.quantized import Quantized


def freeze_bases(small: Any) -> tuple[Any, Callable[[Any], Any]]:
    """Split a tree into what can be trained, and a function that adds the bases again.

    `jax.grad` refuses a quantised base, and weight decay would shrink any other. A
    module from `jaxqlp.nnx` needs no such split, since its bases are no parameters.

    Returns:
        The tree with each (..., m, n) `CorrectedWeight` replaced by its correction, and
        each `Quantized` by None; and `with_bases(trainable)`, its inverse. That
        function is a pytree of the bases, so pass it to `jit` as an argument.

    Example:
        >>> correction = jaxqlp.LowRank(jnp.ones((2, 1)), jnp.ones((1, 2)))
        >>> small = {"w": jaxqlp.CorrectedWeight(jnp.eye(2), correction)}
        >>> trainable, with_bases = jaxqlp.freeze_bases(small)
        >>> loss = lambda trainable: (jnp.ones(2) @ with_bases(trainable)["w"]).sum()
        >>> jax.grad(loss)(trainable)["w"].left.tolist()
        [[2.0], [2.0]]
    """

    def parts(x: Any) -> tuple[Any, Any]:
        if isinstance(x, CorrectedWeight):
            return x.correction, x.base
        return (None, x) if isinstance(x, Quantized) else (x, None)

    trainable, bases = (
        jax.tree.map(lambda x, i=i: parts(x)[i], small, is_leaf=is_compressed)
        for i in (0, 1)
    )
    return trainable, Partial(_with_bases, bases)


def _with_bases(bases: Any, trainable: Any) -> Any:
    def joined(base: Any, x: Any) -> Any:
        if base is None:
            return x
        return base if x is None else CorrectedWeight(base, x)

    return jax.tree.map(
        joined, bases, trainable, is_leaf=lambda x: x is None or is_compressed(x)
    )
