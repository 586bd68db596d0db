"""`centered` against centring by hand in float64."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxqlp
from jaxqlp._operands.centered import column_moments
from tests.helpers import KEY, distance, normal, product, widen
from tests.operands.kinds.test_kinds import operator, thinned, untidy_coo

M, N = 20000, 60
TIMES = 1.7e9 + np.random.default_rng(0).uniform(0, 86400, M)
KINDS = {"dense": np.asarray, "CSR": scipy.sparse.csr_array}


def table(last, dtype=np.float32):
    X = normal((M, N), np.float64) * 0.8 ** np.arange(N)
    X[:, 10:] *= normal((M, N - 10), seed=1) > 1.5
    X[:, -1] = last
    return X.astype(dtype)


def check_values(A, X):
    X = widen(X) - widen(X)[0]
    expected = np.linalg.svdvals(X - X.mean(axis=0))[:5]
    found = np.linalg.svdvals(widen(jaxqlp.lowrank(KEY, jaxqlp.centered(A), 5).L))
    assert np.allclose(found, expected, rtol=2e-3, atol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_a_large_mean_leaves_the_other_components_alone(kind):
    for last in (TIMES, 1.7e9, -3e30):
        check_values(KINDS[kind](table(last)), table(last))


def test_a_nearly_full_sparse_column_is_shifted_too():
    X = table(np.where(np.arange(M) == 7, 0, 1e6))
    X[np.argmin(X[:, 10] != 0), 10] = 0.1  # as many entries as above: no new program
    check_values(scipy.sparse.csr_array(X), X)


@pytest.mark.parametrize("kind", [*KINDS.values(), pd.DataFrame])
def test_wide_host_data_is_shifted_before_it_is_narrowed(kind):
    X = table(1.7e9 + (TIMES - 1.7e9) / 1e4, np.float64)  # spread below float32's step
    with jax.enable_x64(False):
        check_values(kind(X), X)


def test_moments_and_scaling_of_every_kind():
    X = thinned((700, 6), np.complex64) * np.float32([1, 1e-25, 1e25, 1, 0, 0])
    X[:, 3] += 1e6
    X[:, 4] = 0.3
    means = widen(X).mean(axis=0)
    norms = np.linalg.norm(widen(X) - means, axis=0) * [1, 1, 1, 1, 0, 0]
    factors = np.float32(1 / np.where(norms > 0, norms, 1))

    @jax.jit
    def measure(A):
        return *column_moments(A), jaxqlp.rqlp(KEY, A.scaled(factors), 6)

    for kind in (np.asarray, lambda X: BCOO.from_scipy_sparse(untidy_coo(X))):
        *moments, f = measure(jaxqlp.centered(kind(X)))
        assert np.allclose(moments, [means, norms], rtol=1e-5, atol=0)
        assert distance(product(f), (widen(X) - means) * factors) < 1e-5
    found, unknown = jax.jit(column_moments)(jaxqlp.centered(operator(X)))
    assert np.allclose(found, means, rtol=1e-5, atol=0) and unknown is None
