"""The thin QR factorisation, without pivoting."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import adjoint
from jaxqlp._kernels.qr import orthonormalise
from jaxqlp._kernels.units import own_units
from jaxqlp._operands.conversion import as_dense
from jaxqlp._operands.kinds.dense import Dense


def qr(A: ArrayLike) -> tuple[Array, Array]:
    """The thin QR factorisation, with an orthonormal Q at any rank.

    A tall matrix whose rows are sharded stays sharded.

    Args:
        A: a dense array, (..., m, n).

    Returns:
        Q (..., m, r) and R (..., r, n), with r = min(m, n). R is upper triangular, with
        a real, non-negative diagonal.

    Example:
        >>> Q, R = jaxqlp.qr(jnp.ones((9, 2)))
        >>> Q.shape, abs(R).round().tolist()
        ((9, 2), [[3.0, 3.0], [0.0, 0.0]])
    """
    dense = as_dense(A, "qr")
    is_wide = dense.shape[-2] < dense.shape[-1]
    return dense._run_on_each(_qr, (), (), layout=("m.", ".n" if is_wide else ".."))


def _qr(A: Dense) -> tuple[Array, Array]:
    (m, n), X = A.shape, A.entries
    if m >= n:
        return orthonormalise(X, units=own_units)
    Q, R = orthonormalise(X[:, :m], units=own_units)
    return Q, jnp.hstack([R, matmul(adjoint(Q), X[:, m:])])
