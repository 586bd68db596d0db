"""The CUR decomposition: A in terms of k of its columns and k of its rows."""

from typing import Any, NamedTuple

from jax import Array

from jaxqlp._algorithms.skeletons.skeleton import Sketches, Span, choose, decompose
from jaxqlp._base.calls.checks import key_first
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import adjoint, epsilon
from jaxqlp._operands.products import Products
from jaxqlp._operands.selection import columns_of, rows_of


class CUR(NamedTuple):
    """An approximation `A ≈ A[:, columns] @ U @ A[rows]`, or a batch of them.

    Attributes:
        columns: (..., k), distinct indices in int32, the most telling first.
        U: (..., k, k).
        rows: (..., k), likewise.

    Example:
        >>> columns, U, rows = jaxqlp.cur(jax.random.key(0), jnp.ones((5, 3)), 2)
        >>> columns.shape, U.shape, rows.shape
        ((2,), (2, 2), (2,))
    """

    columns: Array
    U: Array
    rows: Array

    def _factor_pair(self) -> tuple[Array, Array]:
        raise TypeError(
            "A CUR holds only the indices of A's columns and rows. Pass "
            "jaxqlp.LowRank(A[:, columns] @ U, A[rows])."
        )


@key_first
def cur(key: Array, A: Any, k: int, *, p: int = 16, power_iters: int = 0) -> CUR:
    """Choose k columns C and k rows R of A, and the U that brings C U R closest to A.

    The arguments are those of `interpolative`, and so are the columns. U is C⁺ A R⁺.
    It grows as the chosen columns near dependence, and the product's rounding error
    with it. So U ignores a column or row that the others explain to about √eps, and
    the relative error stops falling there.

    Returns:
        A `CUR` with columns (..., k), U (..., k, k) and rows (..., k), for A of
        shape (..., m, n).

    Example:
        >>> A = jnp.array([[1.0, 4.0, 0.0], [2.0, 8.0, 0.0], [0.0, 0.0, 3.0]])
        >>> columns, U, rows = jaxqlp.cur(jax.random.key(0), A, 2)
        >>> bool(jnp.allclose(A[:, columns] @ U @ A[rows], A, atol=1e-5))
        True
    """
    return CUR(*decompose(_cur, (".", "..", "."), key, A, k, p, power_iters))


def _cur(A: Products, sketches: Sketches, k: int) -> tuple[Array, Array, Array]:
    columns, rows = choose(sketches.of_columns, k), choose(sketches.of_rows, k)
    rtol = epsilon(sketches.of_rows) ** 0.5
    C = Span.of(columns_of(A, columns.indices), columns.is_new, rtol)
    Rh = Span.of(adjoint(rows_of(A, rows.indices)), rows.is_new, rtol)
    left = C.coefficients(matmul(A.project(C.Q), Rh.Q))
    U = adjoint(Rh.coefficients(adjoint(left)))
    return columns.indices, A.amplify(U), rows.indices
