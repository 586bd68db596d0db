"""Rank, scale and grading that break careless implementations."""

import chex
import jax
import numpy as np
import pytest
import scipy.linalg

import jaxqlp
from jaxqlp._algorithms.sketching.range_finder import Projection
from jaxqlp._operands.kinds.dense import Dense
from jaxqlp._operands.products import Products
from tests.helpers import (
    ALL,
    KEY,
    QLPS,
    RANDOMIZED,
    TALL,
    WIDE,
    assert_close,
    assert_exact,
    assert_well_formed,
    best_rank,
    distance,
    eps,
    low_rank_matrices,
    normal,
    optimised_jit,
    product,
    widen,
)


@pytest.mark.parametrize(
    ("shape", "dtype"), [(TALL, np.float32), (TALL, np.float64), (WIDE, np.complex64)]
)
@pytest.mark.parametrize("name", ALL)
def test_low_rank_input_is_reproduced(name, shape, dtype, k=8):
    for A in low_rank_matrices(shape, dtype):
        f = ALL[name](A, k)
        assert_exact(f, A)
        assert f[0].dtype == f[1].dtype == dtype


@pytest.mark.parametrize("name", ["rqlp", "cpqr"])
@pytest.mark.parametrize("value", [0, 1e-34])
def test_a_matrix_that_is_a_compile_time_constant(name, value):
    f = jax.jit(lambda: ALL[name](jax.numpy.full((5, 4), value, "f4"), 2))()
    assert_exact(f, np.full((5, 4), value, "f4"))


@pytest.mark.parametrize("name", ["rqlp", "lowrank"])
def test_optimised_code_keeps_the_guarantees(name):
    factor = optimised_jit(lambda A: ALL[name](A, 8))
    for A in low_rank_matrices(TALL, np.float32):
        for scale in (1, 1e-25, 1e35):
            assert_exact(factor(scale * A), scale * A)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ALL)
def test_scale_changes_only_the_triangle(name, dtype):
    A, info = normal(TALL, dtype), np.finfo(dtype)
    huge = 1e30 if dtype == np.float32 else 1e300
    first, triangle, last = ALL[name](A, 8)
    for s in (1 / huge, huge, float(info.max) / 16, float(info.tiny) * 2**14):
        f = ALL[name](A * dtype(s), 8)
        assert_well_formed(f)
        assert_close(
            (f[0], widen(f[1]) / s, f[2]), (first, triangle, last), 1e3 * eps(A)
        )


@pytest.mark.parametrize("name", ALL)
def test_full_width_is_exact(name):
    A = normal((100, 20), np.complex64)
    kahan = np.triu(np.full((100, 20), -0.6), 1) + np.eye(100, 20)
    kahan *= 0.8 ** np.arange(100)[:, None]
    for X in (A, A * (np.arange(20) > 0), kahan.astype(A.dtype)):
        assert_exact(ALL[name](X, 20), X)
    if name in QLPS:
        S = QLPS[name](A, 20).svd()[1]
        assert distance(S, scipy.linalg.svdvals(A)) < 100 * eps(A)


@pytest.mark.parametrize("name", ALL)
def test_single_rows_and_columns(name):
    row = np.array([[3, 4, 0]], np.float32)
    for A in (row, row.T):
        f = ALL[name](A, 1)
        assert_exact(f, A)
        if name in QLPS:
            assert distance(f.L, [[5]]) < 4 * eps(A)


@pytest.mark.parametrize("name", RANDOMIZED)
def test_oversampling_stops_at_the_smaller_side(name):
    A = normal((20, 2))
    f = RANDOMIZED[name](A, 2, p=10)
    chex.assert_shape(list(f), [(20, 2), (2, 2), (2, 2)])
    assert_exact(f, A)


@pytest.mark.parametrize("shape", [(50000, 16), (16, 50000), (2000, 600)])
def test_long_sums_of_equal_terms_stay_accurate(shape):
    m, n = shape
    signs = 0.7 * np.outer(np.sign(normal(m)), np.sign(normal(n)))
    blocks = np.kron(normal((4, 4)), np.ones((m // 4, n // 4)))
    both = optimised_jit(lambda A: (jaxqlp.rqlp(KEY, A, 16), jaxqlp.cpqr(A, 16)))
    for A in np.float32([np.full(shape, 0.3), signs, blocks]):
        for f in both(A):
            assert_exact(f, A)


@pytest.mark.x64
def test_reflectors_of_repeated_rows_stay_orthonormal():
    factor, rng = optimised_jit(lambda A: jaxqlp.cpqr(A, 68)), np.random.default_rng(0)
    for _ in range(100):
        rank = rng.integers(1, 3)
        A = rng.standard_normal((rank, 172))[rng.integers(rank, size=172)]
        assert_exact(factor(A), A)


@pytest.mark.parametrize("m", [118, 1000])
def test_repeated_complex_rows_leave_no_trace_in_q(m):
    factor, rng = optimised_jit(jaxqlp.cpqr), np.random.default_rng(0)
    for seed in range(100):
        rank = rng.integers(1, 4)
        core = normal((rank, rank), np.complex64, seed)
        A = core[rng.integers(rank, size=m)][:, rng.integers(rank, size=6)]
        f = factor(A)
        assert_exact(f, A)
        assert distance(widen(f.Q).conj().T @ widen(f.Q), np.eye(6)) <= 4 * eps(A)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [*((name, np.float64) for name in RANDOMIZED), ("rqlp", np.float32)],
)
def test_many_power_iterations_keep_small_singular_values(name, dtype):
    A = scipy.linalg.hilbert(100).astype(dtype)
    f = RANDOMIZED[name](A, 8, power_iters=10)
    error = distance(best_rank(product(f), 8), A)
    assert error <= 1.02 * distance(best_rank(A, 8), A)
    without = product(jaxqlp.rqlp(KEY, A, 8))
    assert error <= distance(best_rank(without, 8), A) + 10 * eps(A)


@pytest.mark.parametrize("name", RANDOMIZED)
def test_power_iterations_do_not_overflow(name):
    A = normal(TALL)
    small, large = (RANDOMIZED[name](s * A, 8, power_iters=6) for s in (1, 1e4))
    assert distance(large.l_values, 1e4 * small.l_values) < 1e-5


def test_a_row_whose_squares_underflow_is_not_stretched():
    @jax.jit
    def step(A):
        products = Products(Dense(A), jax.lax.Precision.HIGHEST)
        identity = jax.numpy.eye(2, dtype=np.float32)
        projection = Projection.of(identity, products.project(identity))
        return projection.power_step(products, shifted=True)[0]

    row = np.r_[1, np.full(399, 0.5)] / 11
    for ratio in np.geomspace(1e-18, 1e-20, 20):
        A = np.float32(2.0**127 * np.array([row, ratio * row]))
        assert abs(np.asarray(step(A))).max() <= 2.0**127


@pytest.mark.parametrize("name", ALL)
def test_bad_entries_stay_in_their_own_matrix(name, shape=TALL, k=8):
    batch = normal((2, 3, *shape))
    batch[0, 1, 7, 39], batch[1, 0, 0, 0] = np.nan, -np.inf
    batch[1, 1] = low_rank_matrices(shape, np.float32)[-2]  # takes the rare branches
    batch[1, 2] *= 1e-33
    fs = ALL[name](batch, k)
    for i in np.ndindex(2, 3):
        f, alone = type(fs)(*(np.asarray(X)[i] for X in fs)), ALL[name](batch[i], k)
        if np.isfinite(batch[i]).all():
            assert_well_formed(f)
            assert distance(product(f), product(alone)) < 100 * eps(batch)
        else:
            assert np.isnan(np.diag(f[1])).all() and np.isnan(np.diag(alone[1])).all()


@pytest.mark.parametrize("name", ALL)
def test_finite_input_does_not_trip_debug_nans(name):
    with jax.debug_nans(True):
        for A in low_rank_matrices(TALL, np.float32):
            assert_well_formed(ALL[name](A, 8))


@pytest.mark.parametrize(("m", "ell"), [(512, 16), (256, 32), (90, 90)])
def test_the_largest_blocks_that_lapack_gets_stay_orthonormal(m, ell):
    factor = optimised_jit(lambda A: jaxqlp.rqlp(KEY, A, ell, 0))
    rng = np.random.default_rng(0)
    for rank in (1, 2, 3) * 10:
        A = np.float32(rng.standard_normal((rank, 100))[rng.integers(rank, size=m)])
        assert_exact(factor(A), A)
