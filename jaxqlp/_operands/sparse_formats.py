"""SciPy's and JAX's sparse formats, read without copying where they allow it."""

import sys
from typing import Any

import jax.numpy as jnp

from jaxqlp._base.host_memory import on_device
from jaxqlp._operands.host_arrays import canonical_rows, check_matrix_shape
from jaxqlp._operands.sparse import Sparse


def is_sparse(A: Any) -> bool:
    """Whether A is a SciPy sparse matrix, a BCOO or a BCSR."""
    # Whoever holds such a matrix has imported its module, so we need not.
    scipy, bcoo = map(sys.modules.get, ("scipy.sparse", "jax.experimental.sparse"))
    return bool(
        (scipy and scipy.issparse(A)) or (bcoo and isinstance(A, bcoo.BCOO | bcoo.BCSR))
    )


def as_sparse(name: str, A: Any) -> Sparse:
    """Convert a matrix that `is_sparse`. Its values keep their dtype."""
    if hasattr(A, "tocsr"):
        A = canonical_rows(A, name)
        return Sparse(A.data, A.indices, A.indptr, A.shape)
    check_matrix_shape(name, A.shape)
    A = on_device(A)  # a restored one holds NumPy arrays
    if hasattr(A, "indptr"):
        if (A.ndim, A.n_dense) == (2, 0):
            return Sparse(A.data, A.indices, A.indptr, A.shape)
        A = A.to_bcoo()
    if (A.n_batch, A.n_dense) != (A.ndim - 2, 0):
        A = A.update_layout(n_batch=A.ndim - 2, n_dense=0, on_inefficient=None)
    # A BCOO may share values or indices along its batch.
    values = jnp.broadcast_to(A.data, (*A.shape[:-2], A.nse))
    indices = jnp.broadcast_to(A.indices, (*values.shape, 2))
    return Sparse(values, indices, None, A.shape[-2:])
