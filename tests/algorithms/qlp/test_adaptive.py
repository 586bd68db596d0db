"""The rank that `adaptive_rqlp` finds, and `estimate_error`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.tree_util import Partial
from skimage import data

import jaxqlp
from jaxqlp import gallery
from tests.helpers import (
    KEY,
    TALL,
    assert_close,
    assert_well_formed,
    central_difference,
    distance,
    normal,
    product,
    widen,
    with_spectrum,
)


def check(result, A, rtol):
    rank, (Q, L, P) = int(result.rank), map(np.asarray, result.qlp)
    squares = scipy.linalg.svdvals(widen(A) / abs(A).max()) ** 2
    optimal = np.sum(np.cumsum(squares[::-1]) > rtol**2 * squares.sum())
    error = distance(product(result.qlp), A)
    assert result.converged and error <= rtol and rank <= 1.15 * optimal + 2
    assert np.isclose(result.error, error, rtol=0.25, atol=20 * np.finfo(L.dtype).eps)
    assert not (Q[:, rank:].any() or P[:, rank:].any() or L[rank:].any())
    assert_well_formed(jaxqlp.QLP(Q[:, :rank], L[:rank, :rank], P[:, :rank]))


@pytest.mark.parametrize(("dtype", "finest"), [(np.float32, 1e-5), (np.float64, 1e-11)])
def test_meets_the_tolerance_at_nearly_the_best_rank(dtype, finest):
    n = 300
    matrices = [gallery.heat(n), gallery.phillips(n), gallery.pds(KEY, n)]
    matrices += [gallery.eds(KEY, n), data.camera()[:n, :n], data.grass()[:n, :n]]
    for A in matrices:
        A = np.asarray(A, dtype)
        for rtol in (0.2, 0.03, 1e-3, finest):
            check(jaxqlp.adaptive_rqlp(KEY, A, rtol, n), A, rtol)


def test_each_matrix_of_a_batch_has_its_own_rank():
    shape = (50, 70)
    batch = np.stack(
        [
            with_spectrum(0.5 ** np.arange(50), shape, np.complex64),
            with_spectrum(0.85 ** np.arange(50), shape, np.complex64) * 1e30,
            with_spectrum([1, 1, 1], shape, np.complex64) * 1e-30,
            normal(shape, np.complex64),
            np.zeros(shape, np.complex64),
            np.full(shape, np.nan, np.complex64),
        ]
    )
    results = jax.tree.map(np.asarray, jaxqlp.adaptive_rqlp(KEY, batch, 0.01, 35, b=7))
    *good, full, zero, bad = (
        jax.tree.map(lambda X, i=i: X[i], results) for i in range(6)
    )
    for result, A in zip(good, batch[:3], strict=True):
        check(result, A, 0.01)
    assert (full.rank, full.converged) == (35, False)
    assert np.isclose(full.error, distance(product(full.qlp), batch[3]), rtol=0.1)
    assert (zero.rank, zero.error, zero.converged) == (0, 0, True)
    assert not any(X.any() for X in zero.qlp)
    assert np.isnan(bad.qlp.L[0, 0]) and not bad.converged


def test_stops_multiplying_once_the_tolerance_is_met():
    columns = []

    def on_host(A, X):
        columns.append(X.shape[1])
        return np.asarray(A) @ np.asarray(X)

    def matmat(A, X):
        return jax.pure_callback(on_host, X, A, X)

    A = with_spectrum(np.ones(10), (200, 200))
    wrapped = jaxqlp.Operator(
        Partial(matmat, A), A.shape, A.dtype, Partial(matmat, A.T)
    )
    result = jax.jit(lambda A: jaxqlp.adaptive_rqlp(KEY, A, 1e-3, 200))(wrapped)
    assert result.rank == 10 and columns == [64, 32, 32, 32, 32]


@pytest.mark.parametrize(
    ("shape", "dtype"), [((30, 24), np.float64), ((9, 14), np.complex128)]
)
def test_derivative_at_the_rank_found(shape, dtype):
    def outputs(A):
        result = jaxqlp.adaptive_rqlp(KEY, A, 0.2, 8, b=4)
        return *result.qlp, result.error

    A = with_spectrum(0.7 ** np.arange(min(shape)), shape, dtype)
    direction = normal(shape, dtype, seed=3)
    both = jax.jit(lambda A: jax.jvp(outputs, (A,), (direction,)))
    assert_close(
        both(A)[1], central_difference(lambda A: both(A)[0], A, direction), 1e-6
    )


def test_gradient_through_exact_and_repeated_singular_values():
    X, Y, W = np.eye(20, 3, dtype="f4"), np.eye(3, 15, dtype="f4"), normal((20, 15))

    def loss(X, Y):
        return jnp.vdot(W, jaxqlp.adaptive_rqlp(KEY, X @ Y, 1e-3, 8).qlp.reconstruct())

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    assert_close(gradient(X, Y), (W @ Y.T, X.T @ W), 1e-4)
    assert np.isfinite(gradient(0 * X, Y)[0]).all()


def test_estimate_error_is_reliable():
    f = jaxqlp.rqlp(KEY, normal(TALL), 8)
    keys = jax.random.split(KEY, 2000)
    estimate = jax.jit(jax.vmap(jaxqlp.estimate_error, (0, None, None)))
    for values, within in (([1.0], 2), (np.ones(25), 1.2)):
        A = (product(f) + with_spectrum(values, TALL, seed=4)).astype(np.float32)
        ratios = np.asarray(estimate(keys, A, f)) / np.linalg.norm(values)
        assert abs(np.mean(ratios**2) - 1) < 0.03
        assert np.mean((ratios < within) & (ratios > 1 / within)) > 0.995


def test_estimate_error_with_the_factorisations_own_key():
    for scale in (1, 1e-30, 1e30):
        A = scale * normal(TALL)
        f = jaxqlp.rqlp(KEY, A, 8)
        true = np.linalg.norm(widen(A) - product(f))
        assert 0.8 < float(jaxqlp.estimate_error(KEY, A, f, probes=13)) / true < 1.2


def test_bad_arguments():
    A = normal(TALL)
    with pytest.raises(ValueError, match="max_rank=41 exceeds"):
        jaxqlp.adaptive_rqlp(KEY, A, 0.1, 41)
    with pytest.raises(ValueError, match="rtol must be zero or positive"):
        jaxqlp.adaptive_rqlp(KEY, A, -0.1, 4)
    with pytest.raises(ValueError, match=r"shape \(60, 40\), but A's is \(40, 60\)"):
        jaxqlp.estimate_error(KEY, A.T, jaxqlp.rqlp(KEY, A, 8))
    with pytest.raises(TypeError, match="must be a QLP"):
        jaxqlp.estimate_error(KEY, A, A)
