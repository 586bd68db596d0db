"""The interpolative decomposition: A in terms of k of its own columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqlp._algorithms.skeletons.skeleton import Sketches, Span, choose, decompose
from jaxqlp._base.calls.checks import key_first
from jaxqlp._operands.products import Products
from jaxqlp._operands.selection import columns_of


class Interpolative(NamedTuple):
    """An approximation `A ≈ A[:, columns] @ X`, or a batch of them.

    Attributes:
        columns: (..., k), distinct indices in int32, the most telling first.
        X: (..., k, n), with `X[:, columns]` the identity.

    Example:
        >>> columns, X = jaxqlp.interpolative(jax.random.key(0), jnp.ones((5, 3)), 2)
        >>> columns.shape, X.shape
        ((2,), (2, 3))
    """

    columns: Array
    X: Array

    def _factor_pair(self) -> tuple[Array, Array]:
        raise TypeError(
            "An Interpolative holds only the indices of A's columns. Pass "
            "jaxqlp.LowRank(A[:, columns], X)."
        )


@key_first
def interpolative(
    key: Array, A: Any, k: int, *, p: int = 16, power_iters: int = 0
) -> Interpolative:
    """Choose k columns of A, and express every column as a combination of them.

    The columns are the pivots of a QR of a sketch, and X is the least-squares fit
    to A itself. If A's rank is below k, the spare columns stand only for themselves.
    Derivatives hold the choice fixed. To choose rows, pass the transpose. NaN or
    infinity in A makes all of X NaN.

    Args:
        key: a PRNG key, shared by the whole batch.
        A: (..., m, n); an array, a sparse matrix or an operator.
        k: how many columns, from 1 to min(m, n).
        p: how many rows the sketch has beyond k.
        power_iters: each reads A twice more, and brings the choice closer to `cpqr`'s.

    Returns:
        An `Interpolative` with columns (..., k) and X (..., k, n).

    Example:
        >>> A = jnp.array([[1.0, 4.0, 0.0], [2.0, 8.0, 0.0], [0.0, 0.0, 3.0]])
        >>> columns, X = jaxqlp.interpolative(jax.random.key(0), A, 2)
        >>> columns.tolist(), bool(jnp.allclose(A[:, columns] @ X, A, atol=1e-5))
        ([1, 2], True)
    """
    layout = (".", ".n")
    return Interpolative(*decompose(_interpolative, layout, key, A, k, p, power_iters))


def _interpolative(A: Products, sketches: Sketches, k: int) -> tuple[Array, Array]:
    columns, is_new = choose(sketches.of_columns, k)
    C = Span.of(columns_of(A, columns), is_new)
    X = C.coefficients(A.project(C.Q))
    return columns, X.at[:, columns].set(jnp.eye(k, dtype=X.dtype))
