"""Whether the arrays in a compressed weight's node are parts of one weight.

They need not be: `jax.tree.map` puts an optimiser's state in the same nodes.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxqlp._models.weights.corrected_weight import CorrectedWeight
from jaxqlp._models.weights.factored_weight import Factored
from jaxqlp._models.weights.kinds import Compressed
from jaxqlp._models.weights.low_rank import LowRank
from jaxqlp._models.weights.quantized import Quantized


def factor_shapes(W: Compressed) -> tuple:
    """The shapes of W's arrays, in the order of its fields."""
    return tuple(map(np.shape, jax.tree.leaves(W)))


def factors_agree(W: Compressed) -> bool:
    """Whether the shapes are those that the weight's class documents."""
    if isinstance(W, CorrectedWeight):
        is_whole = not isinstance(W.base, Quantized) or _scales_agree(W.base)
        return is_whole and _ranks_agree(W.correction) and W.base.shape == W.shape
    return _scales_agree(W) if isinstance(W, Quantized) else _ranks_agree(W)


def _scales_agree(W: Quantized) -> bool:
    def spreads(x: Any, shape: tuple) -> bool:
        pairs = zip(x.shape, shape, strict=False)
        return x.ndim == len(shape) and all(m in (1, n) for m, n in pairs)

    if len(W.group) > W.ndim:
        return False
    groups = tuple(-(-n // size) for n, size in zip(W.shape, W._group, strict=True))
    return (
        spreads(W.scale, groups)
        and (W.zero_point is None or W.zero_point.shape == W.scale.shape)
        and (W.divisor is None or spreads(W.divisor, W.shape))
    )


def _ranks_agree(W: Factored) -> bool:
    left, right, *pivots = factor_shapes(W)
    if isinstance(W, LowRank):
        has_rank = min(len(left), len(right)) >= 2 and left[-1] == right[-2]
        return has_rank and _broadcast(left[:-2], right[:-2])
    depth = len(left) - 1 - W.roles.count("r")
    if set(W.roles) - set("src") or depth < W.roles.count("s"):
        return False
    stack, rank, axes = left[:depth], left[-1], depth + W.roles.count("c")
    if not pivots:
        has_rank = len(right) == axes + 1 and right[depth] == rank
        return has_rank and _broadcast(stack, right[:depth])
    [signs] = pivots
    others = math.prod(signs[depth:]) - rank
    return (len(signs), signs[:depth], right) == (axes, stack, (*stack, rank, others))


def _broadcast(a: tuple, b: tuple) -> bool:
    return all(m == n or 1 in (m, n) for m, n in zip(a[::-1], b[::-1], strict=False))
