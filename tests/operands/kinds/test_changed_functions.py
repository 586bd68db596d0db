"""A function that is used again, after what it closes over has changed."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.tree_util import Partial
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jaxqlp
from tests.counting import compilations
from tests.helpers import KEY, distance, normal, product, quick

A = normal((12, 3)) @ normal((3, 8), seed=1)


def formed(operator):
    return product(jaxqlp.rqlp(KEY, operator, 3))


def holder():
    held = SimpleNamespace(host=A.copy())

    def scale_to(value):
        held.number, held.count, held.array = float(value), value, jnp.array(value * A)
        held.host[...] = value * A

    return held, scale_to


KINDS = {
    "number": lambda held: (lambda X: held.number * (A @ X), None),
    "count": lambda held: (lambda X: sum([A @ X] * held.count), None),
    "array": lambda held: (lambda X: held.array @ X, lambda Y: held.array.T @ Y),
    "host": lambda held: (lambda X: held.host @ X, None),
    "pytree": lambda held: (Partial(lambda A, X: held.number * A @ X, A), None),
    "no column": lambda held: (lambda X: (held.array @ X).squeeze(), None),
}


@pytest.mark.parametrize("kind", [quick("number"), *list(KINDS)[1:]])
def test_a_new_operator_sees_new_values(kind):
    held, scale_to = holder()
    matmat, rmatmat = KINDS[kind](held)
    for value in (1, 2, 1):
        scale_to(value)
        operator = jaxqlp.Operator(matmat, A.shape, A.dtype, rmatmat)
        assert distance(formed(operator), value * A) < 1e-5


def streamed(operator):
    return product(jaxqlp.Stream.init(KEY, A.shape, 3, dtype="f4").add(operator).qlp())


def with_means(operator):
    result = jaxqlp.pca(KEY, operator, 3)
    return result.inverse_transform(result.scores)


@pytest.mark.parametrize(
    ("kind", "form"),
    [(kind, formed) for kind in list(KINDS)[:-1]]
    + [("number", streamed), ("number", with_means), ("array", jax.jit(with_means))],
)
def test_an_operator_keeps_the_values_that_it_was_made_with(kind, form):
    held, scale_to = holder()
    matmat, rmatmat = KINDS[kind](held)
    operators = []
    for value in (1, 2):
        scale_to(value)
        operators.append(jaxqlp.Operator(matmat, A.shape, A.dtype, rmatmat))
    for value, operator in enumerate(operators, 1):
        assert distance(form(operator), value * A) < 1e-4


@pytest.mark.parametrize("kind", list(KINDS)[:-1])
def test_the_same_values_compile_nothing(kind):
    held, scale_to = holder()
    matmat, rmatmat = KINDS[kind](held)
    scale_to(3)
    formed(jaxqlp.Operator(matmat, A.shape, A.dtype, rmatmat))
    with compilations() as compiled:
        formed(jaxqlp.Operator(matmat, A.shape, A.dtype, rmatmat))
    assert not compiled


def test_a_callback_still_gets_whole_blocks():
    def on_host(M):
        def times(X):
            like = jax.ShapeDtypeStruct((len(M), X.shape[1]), X.dtype)
            return jax.pure_callback(lambda X: M @ np.asarray(X), like, X)

        return times

    operator = jaxqlp.Operator(on_host(A), A.shape, A.dtype, on_host(A.T))
    assert distance(formed(operator), A) < 1e-5


class Weights(LinearOperator):
    """A diagonal matrix, whose product is wrong for a column of shape (n, 1)."""

    def __init__(self):
        super().__init__(np.float32, (3, 3))
        self.weights = np.zeros(3, np.float32)

    def _matvec(self, x):
        return self.weights * x[..., ::-1].ravel()[::-1]

    _rmatvec = _matvec


def test_a_linear_operator_is_read_as_it_is_now():
    operator = Weights()
    assert not formed(operator).any()
    operator.weights = np.float32([1, 2, 3])
    assert distance(formed(operator), np.diag([1, 2, 3])) < 1e-5
    operator.matvec = operator.rmatvec = operator.matmat = operator.rmatmat = (
        np.negative
    )
    assert distance(formed(operator), -np.eye(3)) < 1e-5


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
def test_a_linear_operator_of_a_matrix_that_changes(kind, dtype):
    B = normal((12, 3), dtype) @ normal((3, 8), dtype, seed=1)
    matrix = kind(B)
    operator = aslinearoperator(matrix)
    combined = (operator + operator).T
    for value in (1, 2):
        assert distance(formed(operator), value * B) < 1e-5
        assert distance(formed(combined), 2 * value * B.T) < 1e-5
        matrix *= 2
    operator.A = kind(3 * B)
    assert distance(formed(operator), 3 * B) < 1e-5
