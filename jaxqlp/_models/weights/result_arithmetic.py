"""Gives each factorisation's result the arithmetic of the matrix that it stands for.

The results are named tuples, whose own `+` and `*` would only make longer tuples.
"""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any

from jaxqlp._models.weights.low_rank import LowRank
from jaxqlp._operands.kinds.factor_pair import has_factors

_SUMS = "__add__", "__radd__"
_OTHERS = "__sub__", "__rsub__", "__neg__", "__mul__", "__rmul__", "__truediv__"


def give_arithmetic(exports: Iterable[Any]) -> None:
    """Define the operators on each class among these whose instances have factors."""
    for kind in exports:
        if hasattr(kind, "_factor_pair") and kind is not LowRank:
            kind.__array_ufunc__ = None  # or NumPy's `*` and `@` would unpack it
            for name in _SUMS:
                setattr(kind, name, _sum(name, getattr(kind, name, None)))
            for name in _OTHERS:
                setattr(kind, name, _on_matrix(name))
            kind.__matmul__ = _product(getattr(kind, "__matmul__", None))


def _on_matrix(name: str) -> Callable:
    return lambda f, *other: getattr(LowRank.of(f), name)(*other)


def _sum(name: str, concatenate: Callable | None) -> Callable:
    def add(f: Any, other: Any) -> Any:
        if isinstance(other, tuple) and not has_factors(other):
            return concatenate(f, other) if concatenate else NotImplemented
        return _on_matrix(name)(f, other)

    return add


def _product(with_array: Callable | None) -> Callable:
    def multiply(f: Any, x: Any) -> Any:
        if has_factors(x):
            return LowRank.of(f) @ x
        return with_array(f, x) if with_array else NotImplemented

    return wraps(with_array)(multiply) if with_array else multiply
