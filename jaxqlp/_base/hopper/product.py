"""Products of a large operand and a thin block, as work for the tensor cores.

The kernel takes a stack of matrices A, and a block for each. The large operand must not
be moved, so its last two axes are the matrix, one of them summed, and all others are
the stack. The block is small, and is rearranged to fit: it is repeated along the axes
of the stack that it lacks, and its own axes all become its width.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.hopper.tensor_cores import TILE_ROWS, stacked_product
from jaxqlp._base.xla.labels import Labels, aligned

# A guess at where the kernel repays the launches that split the block and add the sums.
_FEWEST_ENTRIES = 2**22
# With fewer columns, reading A is all the work, and XLA does that as fast.
_NARROWEST = 8
# Offsets within a tile of 64 rows are 32-bit.
_LONGEST_ROW = 2**24


def suits(labels: Labels, x: Any, y: Any) -> bool:
    """Whether the kernel can take this product, and is likely to be the faster."""
    labels, A, X = _large_first(labels, x, y)
    if A.dtype not in (jnp.float32, jnp.bfloat16) or X.dtype != jnp.float32:
        return False
    matrix, sides = labels.x[-2:], A.shape[-2:]
    if not (set(matrix) & set(labels.free) and set(matrix) & set(labels.summed)):
        return False
    sizes = labels.sizes(A, X)
    width = math.prod(sizes[c] for c in labels.swapped().free)
    return (
        A.size >= _FEWEST_ENTRIES
        and width >= _NARROWEST
        and min(sides) >= max(TILE_ROWS, 4 * width)
        and sides[1] <= _LONGEST_ROW
    )


def product(
    x: Array, y: Array, labels: Labels, precision: Any, interpret: Any = None
) -> Array:
    """The product in float32. Below the highest precision, it keeps 16 bits."""
    labels, A, X = _large_first(labels, x, y)
    sizes, stack = labels.sizes(A, X), labels.x[:-2]
    first, last = labels.x[-2], labels.x[-1]
    is_transposed = last in labels.free
    row, term = (last, first) if is_transposed else (first, last)
    columns = "".join(labels.swapped().free)

    def shape(axes: str) -> list[int]:
        return [sizes[c] for c in axes]

    block = stack + term + columns
    X = jnp.broadcast_to(aligned(X, labels.y, block), shape(block))
    A = A.reshape(-1, *A.shape[-2:])
    X = X.reshape(len(A), sizes[term], -1)
    parts = 3 if precision == lax.Precision.HIGHEST else 2
    Y = stacked_product(A, X, is_transposed, parts, interpret)

    result = stack + row + columns
    summed = [axis for axis, c in enumerate(stack) if c in labels.summed]
    Y = Y.reshape(shape(result)).sum(summed, keepdims=True)
    return aligned(Y, result, labels.out)


def _large_first(labels: Labels, x: Any, y: Any) -> tuple[Labels, Any, Any]:
    return (labels, x, y) if x.size >= y.size else (labels.swapped(), y, x)
