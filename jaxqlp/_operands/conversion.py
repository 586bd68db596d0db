"""The one place that decides what kind of matrix a user has passed."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxqlp._operands.kinds.dense import Dense
from jaxqlp._operands.kinds.factor_pair import FactorPair, has_factors
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.kinds.kernel_matrix import Kernel
from jaxqlp._operands.kinds.scipy_operator import as_host_operator, is_linear_operator
from jaxqlp._operands.reading.array_likes import computed, read_array
from jaxqlp._operands.reading.host_arrays import check_matrix_shape, narrowed
from jaxqlp._operands.reading.torch_tensors import without_torch
from jaxqlp._operands.sparse.formats import as_sparse, is_sparse
from jaxqlp._operands.sparse.sparse import Sparse


def as_operand(A: Any, name: str = "A") -> Operand:
    """Wrap anything that a randomized factorisation accepts."""
    return rounded(name, unrounded_operand(name, A))


def rounded(
    name: str, operand: Operand, minus: Any = None, by_column: bool = False
) -> Operand:
    """The operand with its `host_entries`, less `minus`, in their working dtype.

    `by_column` says that each column will be scaled, so that none may underflow.
    """
    if (entries := host_entries(operand)) is None:
        return operand
    if isinstance(operand, Sparse):
        together = operand.indices if by_column else (-1,)
        return dataclasses.replace(
            operand, values=narrowed(name, entries, minus, together)
        )
    return Dense(narrowed(name, entries, minus, (-2,) if by_column else (-2, -1)))


def formed(name: str, A: Any) -> Any:
    """A itself, or the product of its factors if it has them."""
    return FactorPair.of(name, A).formed() if has_factors(A) else A


def as_dense(A: Any, caller: str, name: str = "A") -> Dense:
    """Wrap the input of a function that reads A's entries."""
    operand = as_operand(
        A._formed() if isinstance(A, Kernel) else formed(name, A), name
    )
    if not isinstance(operand, Dense):
        raise TypeError(
            f"{caller} needs the entries of a dense {name}, but {name} is a "
            f"{type(A).__name__}. Convert it to an array, or use rqlp or lowrank, "
            "which only multiply by it."
        )
    return operand


def read_matrix(name: str, A: Any) -> Any:
    """A as an array, a sparse matrix or an operator, of any shape and precision."""
    if has_factors(A):
        return FactorPair.of(name, A)
    if not isinstance(A, jax.Array):
        A = without_torch(name, computed(A))
        if isinstance(A, Operand) or is_sparse(A) or is_linear_operator(A):
            return A
    return read_array(name, A)


def unrounded_operand(name: str, A: Any) -> Operand:
    """`as_operand`, but entries on the host keep their dtype, and are not for JAX."""
    A = read_matrix(name, A)
    if isinstance(A, jax.Array | np.ndarray):
        check_matrix_shape(name, A.shape)
        return Dense(A)
    if isinstance(A, Operand):
        return A
    return as_sparse(name, A) if is_sparse(A) else as_host_operator(A)


def host_entries(operand: Operand) -> np.ndarray | None:
    """The numbers that a dense or sparse matrix stores, if they are on the host."""
    if not isinstance(operand, Dense | Sparse):
        return None
    entries = operand.array if isinstance(operand, Dense) else operand.values
    return entries if isinstance(entries, np.ndarray) else None
