"""The Gaussian sketch, the sparse sketch and warm starts."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats

import jaxqlp
from jaxqlp._operands.kinds.sketches import SparseSketch, gaussian
from tests.helpers import (
    KEY,
    TALL,
    assert_close,
    assert_exact,
    distance,
    normal,
    optimised_jit,
    product,
    with_spectrum,
)


def test_the_sketch_is_gaussian_and_nested():
    omega = np.asarray(gaussian(KEY, 2000, 50))
    assert scipy.stats.kstest(omega.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(omega.T) - np.eye(50)).max() < 5 / np.sqrt(2000)
    assert np.array_equal(gaussian(KEY, 2000, 7), omega[:, :7])


@pytest.mark.parametrize("n", [768, 1001, 5003])
def test_the_fast_sparse_product_is_that_of_its_matrix(n):
    A, omega = normal((9, n)), SparseSketch.draw(KEY, n, 8, np.dtype("float32"))
    fast, dense = jax.jit(lambda s: (s.right_multiply(A), s.dense()))(omega)
    assert distance(fast, A @ np.asarray(dense)) < 1e-6


def test_sparse_sketch_is_as_good_on_coherent_input():
    n, k, ell = 2000, 50, 60
    keys, j = jax.random.split(KEY, 200), np.arange(k)
    draw = jax.vmap(lambda key: SparseSketch.draw(key, n, ell, np.dtype("f4")).dense())
    sketches = np.asarray(optimised_jit(draw)(keys)), normal((200, n, ell))
    heavy = [j, n - 1 - j, 700 + j, 16 * j, 39 * j, 256 * (j % 7) + j // 7]
    diagonals = [np.where(np.isin(np.arange(n), h), 1, 1e-3) for h in heavy]
    for d in [*diagonals, 1 / np.arange(1, n + 1)]:  # the error on diag(d), in NumPy
        means = []
        for omega in sketches:
            Y = d[:, None] * omega
            Z = d[:, None] * Y
            captured = np.linalg.trace(np.linalg.solve(Y.mT @ Y, Z.mT @ Z))
            means.append(np.sqrt(d @ d - captured).mean())
        assert means[0] <= 1.1 * means[1]


def test_sparse_sketch_end_to_end():
    A = np.tile(normal((30, 8)), 128)  # periodic columns
    for scale in (1, 1e-33, 1e35):
        assert_exact(jaxqlp.rqlp(KEY, scale * A, 8, sketch="sparse"), scale * A)
    A = normal(A.shape)
    f = jaxqlp.rqlp(KEY, A, 8, sketch="sparse")
    assert distance(f.Q, jaxqlp.rqlp(KEY, A, 8).Q) > 0.1
    assert_close(
        jaxqlp.rqlp(KEY, scipy.sparse.csr_array(A), 8, sketch="sparse"), f, 1e-4
    )


def test_start_replaces_the_first_columns():
    A, start = normal(TALL), normal((40, 4), seed=1)
    Q = np.asarray(jaxqlp.rqlp(KEY, A, 8, start=1e30 * start).Q)
    Y = A @ np.hstack([start, gaussian(KEY, 40, 13)[:, 4:]])
    assert distance(Q @ (Q.T @ Y), Y) < 1e-5


def test_warm_starts_track_a_drifting_matrix():
    A, drift = with_spectrum(1 / np.arange(1, 41), TALL), 2e-4 * normal(TALL, seed=5)
    warm = jaxqlp.rqlp(KEY, A, 8)
    for step, key in enumerate(jax.random.split(KEY, 6)):
        current = A + step * drift
        warm, cold = (jaxqlp.rqlp(key, current, 8, start=s) for s in (warm.P, None))
        assert distance(product(warm), current) < 0.85 * distance(
            product(cold), current
        )


@pytest.mark.parametrize("name", ["rqlp", "erqlp"])
def test_a_start_of_full_width_finds_a_direction_that_is_new(name):
    A, function = np.zeros(TALL, "f4"), getattr(jaxqlp, name)
    A[:40, :25] = normal((40, 25))
    f = function(KEY, A, 8)
    A[40:, 25:] = 10
    A = jax.device_put(A)
    with jax.transfer_guard("disallow"):
        for _ in range(2):
            f = function(KEY, A, 8, start=f.P)
    assert f.svd()[1][0] == pytest.approx(10 * (20 * 15) ** 0.5, rel=0.01)
