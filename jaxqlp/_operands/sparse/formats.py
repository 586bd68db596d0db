"""SciPy's and JAX's sparse formats, read without copying where they allow it."""

import sys
from typing import Any

import jax.numpy as jnp

from jaxqlp._base.calls.host_memory import on_device
from jaxqlp._operands.reading.host_arrays import canonical_rows, check_matrix_shape
from jaxqlp._operands.sparse.sparse import Sparse, from_zero, index_dtype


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
    is_compressed = hasattr(A, "indptr")
    if is_compressed and (A.ndim, A.n_dense) == (2, 0):
        return Sparse(A.data, A.indices, A.indptr, A.shape)
    if is_compressed or (A.n_batch, A.n_dense) != (A.ndim - 2, 0):
        A = _as_stack_of_matrices(A)
    values, places = _unshared(A)
    return Sparse(values, places, None, A.shape[-2:])


def _unshared(A: Any) -> list:
    """A BCOO's or BCSR's arrays, with a copy of any that its batch shares."""
    batch = A.shape[: A.n_batch]
    stored = A.data, A.indices, *([A.indptr] if hasattr(A, "indptr") else [])
    return [jnp.broadcast_to(x, (*batch, *x.shape[A.n_batch :])) for x in stored]


def _as_stack_of_matrices(A: Any) -> Any:
    """A BCOO whose last two axes are the sparse ones, and the others its batch.

    JAX's conversions count in the dtype of the indices, so that is widened first.
    """
    from jax.experimental.sparse import BCOO, BCSR  # slow to import

    (values, places, *starts), dtype = _unshared(A), index_dtype(*A.shape, A.nse)
    sides = A.shape[A.n_batch : A.ndim - A.n_dense]
    if starts:
        stored = values, from_zero(places, sides[1], dtype), starts[0].astype(dtype)
        A = BCSR(stored, shape=A.shape).to_bcoo()
    else:
        wide = places.astype(dtype)
        for axis, side in enumerate(sides):
            wide = wide.at[..., axis].set(from_zero(places[..., axis], side, dtype))
        A = BCOO((values, wide), shape=A.shape)
    return A.update_layout(n_batch=A.ndim - 2, n_dense=0, on_inefficient=None)
