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

from jaxqlp._operands.matrix_free import Operator


def is_linear_operator(A: Any) -> bool:
    """Whether A is a SciPy `LinearOperator`. Whoever holds one has imported SciPy's."""
    scipy = sys.modules.get("scipy.sparse.linalg")
    return scipy is not None and isinstance(A, scipy.LinearOperator)


def as_host_operator(A: Any) -> Operator:
    """Wrap a SciPy `LinearOperator`."""
    dtype = A.dtype
    if dtype is None:  # a subclass need not declare it
        dtype = A.matvec(np.zeros(A.shape[1])).dtype
    return Operator(_HostProduct(A, False), A.shape, dtype, _HostProduct(A, True))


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

    def __call__(self, X: Array) -> Array:
        A, dtype = self.A, X.dtype
        wide = np.result_type(dtype, A.dtype or dtype)
        multiply = self.multiply or _block_product(A, self.is_adjoint, wide)
        self.multiply = multiply

        def on_host(words: Any) -> np.ndarray:
            block = np.array(words, order="C").view(dtype)[..., 0]
            product = multiply(block.astype(wide, copy=False))
            product = np.asarray(product).astype(dtype, order="C", casting="same_kind")
            return product[..., None].view(np.uint32)

        # Blocks travel as 32-bit words, because a callback's thread does not see
        # `with jax.enable_x64()`, and would narrow 64-bit floats.
        words = X[..., None].view(np.uint32)
        shape = (A.shape[self.is_adjoint], *words.shape[1:])
        like = jax.ShapeDtypeStruct(shape, words.dtype)
        product = jax.pure_callback(on_host, like, words, vmap_method="sequential")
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
