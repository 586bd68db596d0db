"""Whether the arrays in a compressed weight's node are factors of one weight.

They need not be: `jax.tree.map` puts an optimiser's state in the same nodes.
"""

import math

import numpy as np

from jaxqlp._models.weights.kinds import Compressed
from jaxqlp._models.weights.low_rank import LowRank


def factor_shapes(W: Compressed) -> tuple:
    """The shapes of left, right and any pivots."""
    pivots = () if isinstance(W, LowRank) or W.pivots is None else (W.pivots,)
    return tuple(map(np.shape, (W.left, W.right, *pivots)))


def factors_agree(W: Compressed) -> bool:
    """Whether the shapes are those that the weight's class documents."""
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
