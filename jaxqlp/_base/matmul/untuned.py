"""Products in forms that leave XLA few to tune on a CUDA device.

For each distinct real product, XLA builds and times dozens of Triton kernels, which
takes about a second. Only the outermost `jit` can turn that off. But it tunes neither
a complex product nor a reduction, and equal products share a search.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint

from jaxqlp._base.matmul.summation import as_one_reduction, in_one_piece
from jaxqlp._base.xla.backend import opaque
from jaxqlp._base.xla.labels import Labels
from jaxqlp._base.xla.trials import is_tried


def applies(module: Any) -> bool:
    """Whether a module's products are to take these forms."""
    is_for_cuda = tuple(module.platforms) == ("cuda",)
    is_exported = module.lowering_parameters.for_export
    return is_tried("untuned") and is_for_cuda and not is_exported


def form(labels: Labels, x: Any, y: Any) -> Callable:
    """What takes the place of `in_one_piece`, for each piece of this real product."""
    sizes = labels.sizes(x, y)
    sides = labels.free, labels.swapped().free, labels.summed
    thin, middle, long = sorted(math.prod(sizes[c] for c in side) for side in sides)
    entries = math.prod(sizes[c] for c in labels.batch) * middle * long
    if thin == 1:
        return lambda labels, x, y, precision: as_one_reduction(labels, x, y)
    # More arithmetic would show in a product with A, but not in a block's own.
    is_large = middle > 1024 or (middle >= 2 * thin and entries >= 2**22)
    return _in_one_layout if is_large else _as_complex


def _as_complex(labels: Labels, x: Array, y: Array, precision: lax.Precision) -> Array:
    """At four times the arithmetic.

    Two terms to a number would halve that, but their cross products could overflow.
    """
    x, y = (lax.complex(z, jnp.zeros_like(z)) for z in (x, y))
    return in_one_piece(labels, x, y, precision).real


def _in_one_layout(
    labels: Labels, x: Array, y: Array, precision: lax.Precision
) -> Array:
    """With its thin arrays stored by rows, and no work on them fused into it."""
    sizes = labels.sizes(x, y)
    most = max(math.prod(sizes[c] for c in side) for side in labels)

    def settled(z: Array) -> Array:
        if z.size == most:  # it might be copied
            return z
        return opaque(with_layout_constraint(opaque(z), Layout(tuple(range(z.ndim)))))

    return settled(in_one_piece(labels, settled(x), settled(y), precision))
