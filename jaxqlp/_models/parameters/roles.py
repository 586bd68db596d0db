"""Reading an array of any shape as a stack of matrices.

Each axis has a letter: "s" for stacked layers, "r" for rows and "c" for columns.
An attention kernel of shape (features, heads, size) is "rcc".
"""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

from jax import Array

T = TypeVar("T")


def plain(ndim: int) -> str:
    """The roles of (..., m, n)."""
    return "s" * (ndim - 2) + "rc"


def exchanged(roles: str) -> str:
    """The roles of the transposed matrices."""
    return roles.translate(str.maketrans("rc", "cr"))


def grouped(roles: str, values: Sequence[T]) -> tuple[tuple[T, ...], ...]:
    """One value for each axis, sorted into those of the stack, rows and columns."""
    pairs = list(zip(roles, values, strict=True))
    return tuple(tuple(x for role, x in pairs if role == wanted) for wanted in "src")


def interleaved(roles: str, *groups: Sequence[T]) -> tuple[T, ...]:
    """The inverse of `grouped`."""
    sources = dict(zip("src", map(iter, groups), strict=True))
    return tuple(next(sources[role]) for role in roles)


def matrix_shape(roles: str, shape: Sequence[int]) -> tuple[int, ...]:
    """(..., m, n)."""
    stack, rows, columns = grouped(roles, shape)
    return (*stack, math.prod(rows), math.prod(columns))


def as_matrices(roles: str, W: Any) -> Array:
    """W, rearranged to (..., m, n)."""
    order = sum(grouped(roles, range(W.ndim)), ())
    return W.transpose(order).reshape(matrix_shape(roles, W.shape))
