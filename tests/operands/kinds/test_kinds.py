"""Matrices that are never dense give the dense result."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from jax.tree_util import Partial

import jaxqlp
from tests.counting import compilations
from tests.helpers import (
    KEY,
    RANDOMIZED,
    TALL,
    WIDE,
    assert_close,
    distance,
    normal,
    product,
    with_spectrum,
)


def thinned(shape, dtype=np.float32, seed=0):
    return normal(shape, dtype, seed) * (normal(shape, seed=seed + 9) > 0.5)


def operator(A):
    return jaxqlp.Operator(Partial(jnp.matmul, A), A.shape, A.dtype)


def untidy_coo(A):
    """Every entry in two halves, in no order."""
    coo = scipy.sparse.coo_array(A / 2)
    order = np.random.default_rng(0).permutation(2 * coo.nnz) % coo.nnz
    return scipy.sparse.coo_array(
        (coo.data[order], (coo.row[order], coo.col[order])), A.shape
    )


@pytest.mark.parametrize(("shape", "dtype"), [(TALL, np.float32), (WIDE, np.complex64)])
def test_every_kind_gives_the_dense_result(shape, dtype):
    A = thinned(shape, dtype)
    expected = jaxqlp.rqlp(KEY, A, 8, power_iters=1)
    for kind in (
        BCOO.fromdense,
        BCSR.fromdense,
        lambda A: BCOO.fromdense(A, nse=A.size, n_dense=0),  # padded
        lambda A: BCOO.fromdense(A, n_dense=1),
        scipy.sparse.csr_array,
        scipy.sparse.csc_matrix,
        scipy.sparse.lil_array,
        untidy_coo,
        operator,
        lambda A: jaxqlp.Operator(
            lambda X: A @ X, shape, dtype, lambda Y: A.conj().T @ Y
        ),
    ):
        assert_close(jaxqlp.rqlp(KEY, kind(A), 8, power_iters=1), expected, 1e-4)


@pytest.mark.parametrize("name", ["erqlp", "brqlp", "lowrank", "adaptive_rqlp"])
def test_every_function_takes_them(name):
    def factor(A):
        if name == "adaptive_rqlp":
            return jaxqlp.adaptive_rqlp(KEY, A, 0.7, 20).qlp.reconstruct()
        return RANDOMIZED[name](A, 8).reconstruct()

    A, factor = thinned(TALL), jax.jit(factor)
    expected = factor(A - A.mean(axis=0))
    for kind in (BCOO.fromdense, operator):
        assert distance(factor(jaxqlp.centered(kind(A))), expected) < 1e-4


def test_batched_empty_tiny_and_integer_sparse_matrices():
    factor = jax.jit(lambda A: jaxqlp.rqlp(KEY, A, 8).L)
    batch = np.stack([thinned(TALL), 1e-35 * thinned(TALL, seed=1)])
    for sparse in (BCOO.fromdense(batch, n_batch=1), BCOO.fromdense(batch)):
        assert_close(list(factor(sparse)), list(factor(batch)), 1e-4)
    assert not np.any(jaxqlp.rqlp(KEY, scipy.sparse.csr_array(TALL, dtype="f4"), 8).L)
    counts = (thinned(TALL) > 0).astype(np.int8)
    assert distance(factor(BCOO.fromdense(counts)), factor(counts)) < 1e-4


def test_many_entries_are_taken_in_chunks_without_densifying():
    A = scipy.sparse.random_array((40000, 30000), density=4e-4, dtype="f4", rng=0)
    compiled = (
        jax.jit(lambda A: jaxqlp.rqlp(KEY, A, 5))
        .lower(B := BCOO.from_scipy_sparse(A))
        .compile()
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 40e6
    Q, L, P = map(np.asarray, compiled(B))
    assert distance(L @ P.T, (A.T @ Q).T) < 1e-5


def test_centring_survives_a_large_mean():
    A = (with_spectrum([30, 20, 10], TALL) + 1000).astype(np.float32)
    expected = A.astype(float) - A.astype(float).mean(axis=0)
    assert (
        distance(product(jaxqlp.lowrank(KEY, jaxqlp.centered(A), 3)), expected) < 2e-3
    )


@pytest.mark.x64
def test_gradients_reach_sparse_values_and_parameters():
    A, W = thinned((12, 10), np.float64), normal((12, 10), np.float64, seed=1)
    sparse = BCOO.fromdense(A)

    def gradient(wrap, x):
        def loss(x):
            f = jaxqlp.rqlp(KEY, wrap(x), 3, 2, power_iters=1)
            return jnp.vdot(W, f.reconstruct())

        return jax.jit(jax.grad(loss))(x)

    dense = gradient(lambda A: A, A)
    values = gradient(lambda x: BCOO((x, sparse.indices), shape=A.shape), sparse.data)
    assert distance(values, np.asarray(dense)[A != 0]) < 1e-12
    for wrap in (
        operator,
        lambda A: jaxqlp.Operator(lambda X: A @ X, A.shape, A.dtype),
    ):
        assert distance(gradient(wrap, A), dense) < 1e-12


def test_new_parameters_of_an_operator_compile_nothing():
    @dataclasses.dataclass
    class Unhashable:
        def __call__(self, A, X):
            return A @ X

    multiply, counts = Unhashable(), []
    for seed in range(2):
        A = normal(TALL, seed=seed)
        with compilations() as compiled:
            wrapped = jaxqlp.Operator(Partial(call, multiply, A), TALL, A.dtype)
            found = jaxqlp.rqlp(KEY, wrapped, 8)
        assert_close(found, jaxqlp.rqlp(KEY, A, 8), 1e-4)
        counts.append(len(compiled))
    assert counts[0] > counts[1] == 0


def call(function, *arguments):
    return function(*arguments)


@pytest.mark.quick
def test_errors_name_the_cause():
    A = normal(TALL)
    for bad, error, message in [
        (
            jaxqlp.Operator(lambda X: X, TALL, "f4"),
            ValueError,
            r"matmat.*returned \(40, 8\)",
        ),
        (
            jaxqlp.Operator(lambda X: A @ X, TALL, "f4", lambda Y: Y),
            ValueError,
            "rmatmat",
        ),
        (
            jaxqlp.Operator(lambda X: (1j * A) @ (X + 0j), TALL, "f4"),
            TypeError,
            "complex dtype",
        ),
    ]:
        with jax.numpy_dtype_promotion("standard"), pytest.raises(error, match=message):
            jaxqlp.rqlp(KEY, bad, 3)
    with pytest.raises(TypeError, match="must be functions"):
        jaxqlp.Operator(A, TALL, A.dtype)
    with pytest.raises(ValueError, match=r"shape must be \(m, n\)"):
        jaxqlp.Operator(abs, (2, 3, 4), A.dtype)
    for function in (jaxqlp.cpqr, jaxqlp.qlp):
        for kind in (operator, BCOO.fromdense, scipy.sparse.csr_array, jaxqlp.centered):
            with pytest.raises(TypeError, match="needs the entries"):
                function(kind(A))


def test_a_boolean_entry_is_true_however_often_it_is_stored():
    places = np.array([0, 0, 0, 1], np.int32)
    coo = scipy.sparse.coo_array((np.ones(4, bool), (places, places)))
    csr = scipy.sparse.csr_array((coo.data, places, [0, 3, 4]))
    for A in (coo, csr, BCOO((coo.data, np.c_[places, places]), shape=(2, 2))):
        assert distance(product(jaxqlp.rqlp(KEY, A, 2)), coo.toarray()) < 1e-6
    assert csr.nnz == 4  # the user's matrix is left as it was


@pytest.mark.x64
@pytest.mark.parametrize("name", ["lowrank", "svds", "eigsh"])
def test_derivatives_reach_what_an_operator_closes_over(name):
    A, dA = normal((2, 130, 130), np.float64)
    A, dA, order = A + A.T, dA + dA.T, np.arange(130)

    def derivatives(wrap):
        @jax.jit
        def loss(A, order):
            f = getattr(jaxqlp, name)(KEY, wrap(A, order), 3)
            return jnp.sum(f.reconstruct() ** 3)

        return jax.jvp(lambda A: jax.grad(loss)(A, order), (A,), (dA,))

    def closure(A, order):
        rmatmat = (lambda Y: A.T @ Y) if name == "svds" else None
        return jaxqlp.Operator(lambda X: A @ X[order], A.shape, A.dtype, rmatmat)

    assert_close(derivatives(closure), derivatives(lambda A, _: A), 1e-8)
