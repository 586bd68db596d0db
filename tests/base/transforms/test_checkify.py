"""No index is out of range, even where XLA would forgive it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.experimental.sparse import BCOO, BCSR

import jaxqlp
from tests.helpers import KEY, TALL, distance, product, with_spectrum

# Its last rows are empty, so that compressed rows start beyond the entries.
A = with_spectrum([5, 3, 2], TALL) * (np.arange(60) < 50)[:, None]


def checked(function, *arguments):
    with jax.numpy_dtype_promotion("standard"):  # with x64, checkify relies on it
        error, result = checkify.checkify(function, checkify.index_checks)(*arguments)
    assert error.get() is None
    return result


@pytest.mark.parametrize(
    "factor",
    [
        lambda A: jaxqlp.rqlp(KEY, A, 3),
        lambda A: jaxqlp.cpqr(A, 8, rtol=1e-4),
        lambda A: jaxqlp.rqlp(KEY, BCSR.fromdense(A, nse=2000), 3),
    ],
    ids=["rqlp", "cpqr", "sparse"],
)
def test_factorisations(factor):
    assert distance(product(checked(factor, A)), A) < 1e-5


@pytest.mark.parametrize("solver", [jaxqlp.eigsh, jaxqlp.svds])
def test_solvers(solver):
    G = np.kron(A.T @ A, np.diag(np.float32([1, 1, 0])))
    assert distance(checked(lambda G: solver(KEY, G, 6), G).reconstruct(), G) < 1e-5


def test_a_batch():
    batch = np.stack([A, 2 * A])
    f = checked(lambda A: jaxqlp.rqlp(KEY, A, 3), batch)
    assert distance(product(f), batch) < 1e-5
    Q, R, perm = checked(lambda A: jaxqlp.cpqr(A, 3), batch)
    assert distance(Q @ R, np.take_along_axis(batch, np.array(perm)[:, None], 2)) < 1e-5


@pytest.mark.parametrize("kind", ["padded BCOO", "Operator that indexes"])
def test_principal_components(kind):
    def reverse(X):
        return (A @ X)[jnp.arange(59, -1, -1)]

    is_sparse = kind == "padded BCOO"
    X = (
        BCOO.fromdense(A, nse=2100)
        if is_sparse
        else jaxqlp.Operator(reverse, TALL, "f4")
    )
    values = checked(lambda X: jaxqlp.pca(KEY, X, 3).singular_values, X)
    assert distance(values, np.linalg.svdvals(A - A.mean(axis=0))[:3]) < 1e-5
