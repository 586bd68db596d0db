"""The sizes at which one method gives way to another. Most were timed on a CPU."""

import math

from jax import Array

# Added in one sequence, n equal terms lose up to n/8 eps. A GPU's kernels add so. A
# CPU's may split a sum, but each processor's differently, so nothing counts on that.
SHORT_SUM = 128
PLAIN_SUM = 512  # the most that is left to a wide product's kernel, for speed


def is_small_block(X: Array) -> bool:
    """Whether LAPACK takes X's QR on one thread, and with only short sums."""
    return len(X) <= PLAIN_SUM and X.size <= (2304 if X.dtype.kind == "c" else 8192)


def is_fused_svd(side: int) -> bool:
    """Whether a GPU takes a square matrix's SVD in one kernel, and a batch's too."""
    return side <= 32


def is_small(shape: tuple[int, ...]) -> bool:
    """Whether a matrix fits the cache, and is likely to be one of a batch."""
    return math.prod(shape) <= 512**2


def is_tiny(shape: tuple[int, ...]) -> bool:
    """Whether a pass over a matrix costs about as little as launching it."""
    return math.prod(shape) <= 128**2


def gram_is_cheaper(k: int, shape: tuple[int, ...]) -> bool:
    """Whether an eigendecomposition on the shorter side beats iterating at rank k."""
    short, long = sorted(shape)
    return k >= short * (0.22 + 0.15 * short / long)


def width_is_cheaper(k: int, shape: tuple[int, ...]) -> bool:
    """Whether at rank k more columns cost less than a second power iteration.

    A thin product costs little more than reading A. But the other steps grow with
    the square of the width, and in a small matrix they are most of the time.
    """
    return k <= 40 and not is_small(shape)


def is_bound_by_arithmetic(shape: tuple[int, ...], ell: int) -> bool:
    """Whether an accelerator's product with ℓ columns gains from reduced precision.

    A thinner one takes as long as reading A, and a smaller as long as a few launches.
    """
    return ell >= 32 and math.prod(shape) * ell >= 2**31


def is_long(m: int, n: int) -> bool:
    """Whether a tall matrix is cheaper to factor through its square core."""
    return m >= max(2 * n, 128)


def is_worth_not_copying(k: int, shape: tuple[int, ...]) -> bool:
    """Whether an accelerator too takes k steps of pivoted QR as a panel.

    That doubles a step's launches, but saves a copy of A and three passes over it. On
    an H100 it loses at 2²² entries and wins at 2²⁴, at 16 steps and at 128.
    """
    return 8 * k <= min(shape) and math.prod(shape) >= 2**23


def panel_plan(k: int, shape: tuple[int, ...]) -> tuple[int, int]:
    """For k steps of pivoted QR: the steps to a panel, and how many stages to compile.

    A step reads the panel five times and the matrix once, so few steps need only one
    panel. Each stage works on a smaller matrix, but takes half a second to compile.
    """
    if k <= 64 or 8 * k <= shape[1]:
        return k, 1
    return 32, min(max(k // 256, 1), 3) if 2 * k >= min(shape) else 1
