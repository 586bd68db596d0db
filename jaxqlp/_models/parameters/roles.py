"""Reading an array of any shape as a stack of matrices.

Each axis has a letter: "s" for stacked layers, "r" for rows and "c" for columns.
An attention kernel of shape (features, heads, size) is "rcc".
"""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from jax import Array

T = TypeVar("T")


def plain(ndim: int) -> str:
    """The roles of (..., m, n)."""
    return stacked("rc", ndim)


def stacked(roles: str, ndim: int) -> str:
    """The roles of a stack of such arrays, with `ndim` axes in all."""
    return roles.rjust(ndim, "s")


def exchanged(roles: str) -> str:
    """The roles of the transposed matrices."""
    return roles.translate(str.maketrans("rc", "cr"))


def as_stored(roles: str) -> str:
    """These matrices or their transposes: whichever has the last axis as a column."""
    return exchanged(roles) if roles.rstrip("s").endswith("r") else roles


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
    return W.transpose(_order(roles)).reshape(matrix_shape(roles, W.shape))


def from_matrices(roles: str, shape: Sequence[int], M: Array) -> Array:
    """The inverse of `as_matrices`, for an array of this shape."""
    order = _order(roles)
    return M.reshape([shape[i] for i in order]).transpose(np.argsort(order))


def matrix_spec(roles: str, spec: Sequence[Any]) -> tuple[Any, ...]:
    """The mesh axes of (..., m, n), for an array that is split as `spec` says."""
    stack, *sides = grouped(roles, spec)
    return (*stack, *(next(filter(None, side), None) for side in sides))


def _order(roles: str) -> tuple[int, ...]:
    return sum(grouped(roles, range(len(roles))), ())
