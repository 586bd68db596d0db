"""SciPy's `LinearOperator`, the only operand that calls back to the host."""

import copy
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqlp._base.calls.host_memory import own_copy
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.kinds.matrix_free import Operator
from jaxqlp._operands.reading.host_arrays import narrowed, would_round


def is_linear_operator(A: Any) -> bool:
    """Whether A is a SciPy `LinearOperator`. Whoever holds one has imported SciPy's."""
    scipy = sys.modules.get("scipy.sparse.linalg")
    return scipy is not None and isinstance(A, scipy.LinearOperator)


def as_host_operator(A: Any, *row: np.ndarray) -> Operator:
    """Wrap a SciPy `LinearOperator`, less any given row in each of its own."""
    forward, backward = (
        Partial(_product, _HostProduct(A, x), *row) for x in (False, True)
    )
    return Operator(forward, A.shape, _dtype_of(A), backward)


def wide_linear_operator(operand: Operand) -> Any:
    """The `LinearOperator` behind an operand, if its products are narrowed; or None."""
    is_single = np.finfo(operand.dtype).bits == 32
    if not (is_single and isinstance(operand, Operator) and operand._calls_host):
        return None
    product, *row = jax.tree.leaves(operand._functions()[0])
    is_wide = not row and would_round(np.empty(0, _dtype_of(product.A)))
    return product.A if is_wide else None


def without_means(name: str, A: Any, rows: np.ndarray) -> tuple[Operator, Any]:
    """A less the means of these rows, which go before narrowing; and those means."""
    adjoint = functools.partial(_call_method, A, "rmatvec")
    if isinstance(means := _attempt(adjoint, rows / rows.sum()), Exception):
        return as_host_operator(A), None  # a call that needs the adjoint will say so
    means = narrowed(
        name, means.conj().astype(np.result_type(_dtype_of(A), float)), together=None
    )
    return as_host_operator(A, means := own_copy(means, means.dtype)), means


def _dtype_of(A: Any) -> np.dtype:
    """A subclass need not declare it."""
    return A.matvec(np.zeros(A.shape[1])).dtype if A.dtype is None else A.dtype


def _product(product: "_HostProduct", *arrays: Array) -> Array:
    return product(*arrays[::-1])


class _HostProduct:
    """X ↦ A X or Aᴴ X. Equal for one A, so that a second call compiles nothing."""

    calls_host = True

    def __init__(self, A: Any, is_adjoint: bool) -> None:
        self.A, self.is_adjoint, self.key = A, is_adjoint, (id(A), is_adjoint)
        self.multiply: Callable | None = None

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _HostProduct) and self.key == other.key

    def __call__(self, X: Array, *row: Array) -> Array:
        A, dtype = self.A, X.dtype
        wide = np.result_type(dtype, A.dtype or dtype, *[float] * len(row))
        multiply = self.multiply or _block_product(A, self.is_adjoint, wide)
        self.multiply = multiply

        def on_host(words: Any, *row: Any) -> np.ndarray:
            block = (
                np.array(words, order="C").view(dtype)[..., 0].astype(wide, copy=False)
            )
            less: Any = 0  # found first, since A may overwrite its block
            for r in map(np.asarray, row):
                less = (
                    np.outer(r.conj(), block.sum(0)) if self.is_adjoint else r @ block
                )
            product = np.asarray(multiply(block))
            product = product - less if row else product
            product = product.astype(dtype, order="C", casting="same_kind")
            return product[..., None].view(np.uint32)

        # Blocks travel as 32-bit words, because a callback's thread does not see
        # `with jax.enable_x64()`, and would narrow 64-bit floats.
        words = X[..., None].view(np.uint32)
        shape = (A.shape[self.is_adjoint], *words.shape[1:])
        like = jax.ShapeDtypeStruct(shape, words.dtype)
        product = jax.pure_callback(
            on_host, like, words, *row, vmap_method="sequential"
        )
        # Inside `shard_map`, the zeros say that the product varies as X does.
        return product.view(dtype)[..., 0] + jnp.zeros_like(X, shape=shape[:2])


def _block_product(A: Any, is_adjoint: bool, dtype: np.dtype) -> Callable:
    """The way to multiply a block by A that works, found while tracing.

    An error inside a callback is hard to read. And lacking a `matmat`, SciPy hands
    `matvec` columns of shape (n, 1), on which one written for vectors may fail or, as
    an FFT along the last axis does, be silently wrong.
    """
    name = "rmat" if is_adjoint else "mat"
    # Looked up at each product, since A may have been given other methods by then.
    by_block = functools.partial(_call_method, A, name + "mat")
    by_vectors = functools.partial(
        _each_column, functools.partial(_call_method, A, name + "vec")
    )
    probe = np.random.default_rng(0).random((A.shape[not is_adjoint], 1)).astype(dtype)
    expected = _attempt(by_vectors, probe)
    if isinstance(expected, Exception):
        if isinstance(_attempt(by_block, probe), Exception):
            raise _refusal(A, is_adjoint, expected) from expected
        return by_block
    narrowed("A product of this LinearOperator", expected)  # raises if out of range
    # SciPy would loop too, and `weights * x` on a column would make an n×n array.
    if getattr(A, f"_CustomLinearOperator__{name}mat_impl", by_block) is None:
        return by_vectors
    found = _attempt(by_block, probe)
    if isinstance(found, Exception) or found.shape != expected.shape:
        return by_vectors
    with np.errstate(invalid="ignore"):  # A may hold NaN or infinity
        # Zeros agree however they were made, and A may have other values later.
        agrees = abs(found - expected).max() < 1e-3 * abs(expected).max()
    return by_block if agrees else by_vectors


def _call_method(A: Any, name: str, x: np.ndarray) -> Any:
    return getattr(_up_to_date(A), name)(x)


def _up_to_date(A: Any) -> Any:
    """A without the adjoints that SciPy keeps, which are copies of old values."""
    if isinstance(A, tuple):
        return tuple(map(_up_to_date, A))
    if not (is_linear_operator(A) and type(A).__module__.startswith("scipy.")):
        return A
    fresh = copy.copy(A)
    if type(A).__name__ == "MatrixLinearOperator":
        fresh._rmatvec = fresh._rmatmat = lambda Y: (A.A.T @ Y.conj()).conj()
    else:  # a sum, product, power or transpose holds its parts here
        parts = {"args", "A"} & {*vars(A)}
        vars(fresh).update({name: _up_to_date(vars(A)[name]) for name in parts})
    return fresh


def _each_column(multiply: Callable, block: np.ndarray) -> np.ndarray:
    return np.stack([multiply(x) for x in np.ascontiguousarray(block.T)], axis=1)


def _attempt(multiply: Callable, block: np.ndarray) -> np.ndarray | Exception:
    try:
        return np.asarray(multiply(block.copy()))
    except Exception as error:  # the caller's code may raise anything
        return error


def _refusal(A: Any, is_adjoint: bool, error: Exception) -> Exception:
    if is_adjoint and isinstance(error, NotImplementedError):
        return TypeError(
            "This LinearOperator cannot multiply by its adjoint. Give it rmatvec or "
            "rmatmat; if it is Hermitian, pass rmatvec=matvec."
        )
    return ValueError(
        f"{'rmatvec' if is_adjoint else 'matvec'} of this LinearOperator of shape "
        f"{A.shape} fails on a vector of length {A.shape[not is_adjoint]}, with "
        f"{type(error).__name__}: {error}"
    )
