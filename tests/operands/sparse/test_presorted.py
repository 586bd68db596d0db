"""A plain call on a large sparse matrix sorts it on the host, and changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jaxqlp
from jaxqlp._operands.conversion import as_operand
from jaxqlp._operands.sparse.partly_dense import PartlyDense
from jaxqlp._operands.sparse.presorted import Presorted
from tests.algorithms.pca import test_pca
from tests.helpers import KEY, assert_close, distance, eps, normal, optimised_jit, widen
from tests.operands.kinds.test_kinds import thinned, untidy_coo

SHAPE = (4200, 20)  # two panels of long columns
multiply = optimised_jit(lambda A, X, Y: (A._times(X, None), A._adjoint_times(Y, None)))


def check_products(given, A):
    arranged = as_operand(given)._sorted_on_host()
    assert isinstance(arranged, Presorted)
    X, Y = (1 + normal((side, 3), arranged.dtype) / 99 for side in A.shape[::-1])
    exact = widen(A) @ X, widen(A).conj().T @ Y
    for found, expected in zip(multiply(arranged, X, Y), exact, strict=True):
        assert distance(found, expected) < 30 * eps(X)
    norms = np.linalg.norm(widen(A), axis=0)
    assert np.allclose(arranged._column_norms(), norms, rtol=30 * eps(X), atol=0)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_every_format(dtype):
    A = thinned(SHAPE, dtype)
    A[:9], A[-9:], A[:, [0, 7, -1]] = 0, 0, 0
    spare = np.count_nonzero(A) + 99
    for given in (
        scipy.sparse.csc_array(A),
        BCOO.from_scipy_sparse(untidy_coo(A)),
        BCOO.fromdense(A, nse=spare),
        BCSR.fromdense(A, nse=spare),
    ):
        check_products(given, A)
    check_products(scipy.sparse.csr_array(A.T), A.T)


def test_duplicates_in_compressed_rows_of_any_dtype():
    rows = scipy.sparse.csr_array(thinned(SHAPE) != 0)
    indices, starts = rows.indices.repeat(2), 2 * rows.indptr
    for dtype, value, total in ((bool, 1, 1), ("int8", 99, 198), ("bfloat16", 1, 2)):
        stored = jnp.full(len(indices), value, dtype), indices, starts
        check_products(BCSR(stored, shape=SHAPE), total * rows.toarray().astype("f4"))


def test_columns_of_any_size():
    A = thinned(SHAPE) * np.geomspace(1e-25, 1e25, SHAPE[1], dtype="f4")
    check_products(scipy.sparse.csr_array(A), A)


def test_a_million_equal_terms():
    A = np.full((10**6, 2), 0.3, "f4")
    A[::2, 0] = A[1::2, 1] = 0
    check_products(scipy.sparse.csr_array(A), A)
    A = np.vstack([A.T, np.zeros((1, len(A)), "f4")])
    check_products(scipy.sparse.csr_array(A), A)


def test_indices_out_of_range_are_left_to_the_general_product():
    rows = scipy.sparse.csr_array(thinned(SHAPE))
    for name, place, value in (
        ("indices", 5, 20),
        ("indptr", 9, 10**8),
        ("indptr", -1, 0),
    ):
        arrays = {"indices": rows.indices.copy(), "indptr": rows.indptr.copy()}
        arrays[name][place] = value
        operand = as_operand(BCSR((rows.data, *arrays.values()), shape=SHAPE))
        assert operand._sorted_on_host() is operand


def test_another_pattern_with_as_much_storage_shares_the_program():
    first, second = (thinned(SHAPE, seed=seed) for seed in range(2))
    stored = [BCOO.fromdense(A, nse=30_000) for A in (first, second)]
    assert_close(jaxqlp.rqlp(KEY, stored[0], 5), jaxqlp.rqlp(KEY, first, 5), 1e-4)
    with jax.no_tracing():
        found = jaxqlp.rqlp(KEY, stored[1], 5)
    assert_close(found, jaxqlp.rqlp(KEY, second, 5), 1e-4)


def test_results_stay_on_the_devices_of_their_arguments():
    A, device = BCSR.fromdense(thinned(SHAPE)), jax.devices()[1]
    f = jaxqlp.rqlp(KEY, jax.device_put(A, device), 5)
    assert f.Q.devices() == {device}
    everywhere = jax.NamedSharding(jax.make_mesh((4,), ("x",)), jax.P())
    assert_close(jaxqlp.rqlp(jax.device_put(KEY, everywhere), A, 5), f, 1e-4)


def test_pca_with_timestamps_and_constant_columns():
    X = widen(thinned(SHAPE))
    X[:, 1:9] += X[:, :1] * np.arange(8) + X[:, 9:10] * np.arange(8) ** 0.5
    X[:, 1:9] *= normal((SHAPE[0], 8), seed=3) > -0.5
    X[:, -1], X[:, -2] = 1.7e9 + 9e3 * normal(SHAPE, seed=2)[:, 0], 1.7e9
    X[:, -3], X[5, -3] = 1e6, 0
    X = X.astype(np.float32)
    table = scipy.sparse.csr_array(X)
    assert isinstance(as_operand(table)._sorted_on_host(), PartlyDense)
    result = jaxqlp.pca(KEY, table, test_pca.K, scale=True)
    test_pca.assert_like_scikit_learn(result, X, scale=True)
    test_pca.assert_transform_gives_the_scores(result, table)
    assert np.array_equal(table.toarray(), X)


@pytest.mark.xfail(
    jax.__version_info__ >= (0, 12), reason="XLA transposes Q in two copies"
)
@pytest.mark.parametrize("power_iters", [0, 2])
def test_scratch_memory_is_little_more_than_one_block(power_iters):
    A = scipy.sparse.random_array((400_000, 9000), density=2e-5, dtype="f4", rng=0)
    factor = jax.jit(lambda A: jaxqlp.rqlp(KEY, A, 19, power_iters=power_iters))
    program = factor.lower(as_operand(A)._sorted_on_host()).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1.4 * 400_000 * 24 * 4
