"""SciPy's and JAX's sparse formats, read without copying where they allow it."""

import sys
from typing import Any

import jax.numpy as jnp

from jaxqlp._operands.host_arrays import as_array, canonical_rows, check_matrix_shape
from jaxqlp._operands.sparse import Sparse


def as_sparse(A: Any) -> Sparse | None:
    """Convert a SciPy or JAX sparse matrix; return None for anything else."""
    # Whoever holds such a matrix has imported its module, so we need not.
    scipy, bcoo = map(sys.modules.get, ("scipy.sparse", "jax.experimental.sparse"))
    if scipy and scipy.issparse(A):
        A = canonical_rows(A)
        return Sparse(as_array("A", A.data), A.indices, A.indptr, A.shape)
    if not (bcoo and isinstance(A, bcoo.BCOO | bcoo.BCSR)):
        return None
    check_matrix_shape("A", A.shape)
    if isinstance(A, bcoo.BCSR):
        if (A.ndim, A.n_dense) == (2, 0):
            return Sparse(A.data, A.indices, A.indptr, A.shape)
        A = A.to_bcoo()
    if (A.n_batch, A.n_dense) != (A.ndim - 2, 0):
        A = A.update_layout(n_batch=A.ndim - 2, n_dense=0, on_inefficient=None)
    # A BCOO may share values or indices along its batch.
    values = jnp.broadcast_to(A.data, (*A.shape[:-2], A.nse))
    indices = jnp.broadcast_to(A.indices, (*values.shape, 2))
    return Sparse(values, indices, None, A.shape[-2:])
