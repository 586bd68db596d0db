"""`interpolative` and `cur`, against SciPy and against least squares in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg.interpolative as scipy_id
import scipy.sparse
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from scipy.spatial.distance import cdist
from skimage import color, data

import jaxqlp
from tests.helpers import (
    KEY,
    TALL,
    assert_close,
    central_difference,
    distance,
    normal,
    widen,
    with_spectrum,
)

K = 6
SLOW = with_spectrum(0.8 ** np.arange(40), TALL)
RANK_3 = with_spectrum([3, 2, 1], TALL)


def interpolated(A, k=K):
    columns, X = jaxqlp.interpolative(KEY, A, k)
    assert len(set(columns.tolist())) == k
    assert np.array_equal(np.asarray(X)[:, columns], np.eye(k))
    return widen(A)[:, columns] @ widen(X)


def crossed(A):
    columns, U, rows = map(np.asarray, jaxqlp.cur(KEY, A, K))
    assert len(set(columns)) == len(set(rows)) == K
    return widen(A)[:, columns] @ widen(U) @ widen(A)[rows]


def realistic_matrices():
    distances = cdist(*[np.random.default_rng(0).random((256, 3))] * 2)
    return {
        "camera": data.camera()[::2, ::2],
        "astronaut": color.rgb2gray(data.astronaut())[::2, ::2],
        "gaussian kernel": np.exp(-(distances**2)),
        "exponential kernel": np.exp(-distances),
    }


def test_error_is_within_a_tenth_of_scipys():
    for name, A in realistic_matrices().items():
        order, T = scipy_id.interp_decomp(A.astype(float), 30, rand=False)
        theirs = scipy_id.reconstruct_matrix_from_id(widen(A)[:, order[:30]], order, T)
        ours = interpolated(A.astype(np.float32), 30)
        assert distance(ours, A) <= 1.1 * distance(theirs, A), name


@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
def test_factors_are_the_least_squares_fits(scale):
    A = SLOW * np.float32(scale)
    (columns, X), (same, U, rows) = (
        jaxqlp.interpolative(KEY, A, K),
        jaxqlp.cur(KEY, A, K),
    )
    fit = np.linalg.pinv(widen(A)[:, columns]) @ widen(A)
    assert np.array_equal(columns, same)
    assert_close((X, U), (fit, fit @ np.linalg.pinv(widen(A)[rows])), 1e-5)


@pytest.mark.parametrize("approximate", [interpolated, crossed])
def test_rank_below_k(approximate):
    repeated = np.repeat(normal((60, 2)), 20, axis=1)
    graded = RANK_3 * np.logspace(0, -12, 40, dtype=np.float32)
    for A in (RANK_3, repeated, graded, np.ones(TALL, "f4"), np.zeros(TALL, "f4")):
        assert distance(approximate(A), A) < 1e-5
        assert abs(jaxqlp.interpolative(KEY, A, K).X).max() < 2


def test_a_huge_column_does_not_hide_the_others():
    A = RANK_3.copy()
    A[:, 0] = 1.7e9 + 1e4 * normal(60)
    assert distance(interpolated(A)[:, 1:], A[:, 1:]) < 1e-4
    assert distance(crossed(A), A) < 1e-6


def test_cur_stays_accurate_when_its_columns_are_nearly_dependent():
    for decay in (0.1, 0.03, 0.01):
        A = with_spectrum(decay ** np.arange(10), TALL)
        columns, U, rows = map(np.asarray, jaxqlp.cur(KEY, A, K))
        assert distance(A[:, columns] @ U @ A[rows], A) < 5e-4  # in float32


def test_nan_shows_in_the_result():
    A = SLOW.copy()
    A[3, 17] = np.nan
    assert np.isnan(jaxqlp.interpolative(KEY, A, K).X).any()
    assert np.isnan(jaxqlp.cur(KEY, A, K).U).any()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_one_bad_entry_spoils_the_whole_fit_of_its_matrix_only(bad):
    batch = np.stack([RANK_3, RANK_3])
    batch[0, 3, 17] = bad
    columns, X = map(np.asarray, jaxqlp.interpolative(KEY, batch, K))
    assert np.isnan(X[0]).all()
    assert distance(RANK_3[:, columns[1]] @ X[1], RANK_3) < 1e-5
    assert np.isnan(jaxqlp.cur(KEY, batch[0], K).U).all()


def test_sparse_gives_the_dense_result():
    assert_close(
        jaxqlp.cur(KEY, scipy.sparse.csr_array(SLOW), K), jaxqlp.cur(KEY, SLOW, K), 1e-4
    )


@pytest.mark.x64
def test_derivative_matches_finite_differences_at_any_rank():
    def factors(left):
        A = left @ normal((8, 12), complex, 1)
        return jaxqlp.interpolative(KEY, A, 4).X, jaxqlp.cur(KEY, A, 4).U

    differentiate = jax.jit(lambda x, dx: jax.jvp(factors, (x,), (dx,)))
    for rank in (8, 2):
        left, step = (
            normal((14, 8), complex, s) * (np.arange(8) < rank) for s in (2, 3)
        )
        (X, _), found = differentiate(left, step)
        expected = central_difference(
            lambda x, dx=step: differentiate(x, dx)[0], left, step
        )
        if rank == 8:
            assert_close(found, expected, 1e-6)
        else:  # the spare columns are chosen by rounding error, and U is zero there
            live = np.ix_(range(rank), range(rank))
            assert distance(found[1][live], expected[1][live]) < 1e-6
            assert np.isfinite(found[0]).all() and np.isfinite(X).all()


@pytest.mark.parametrize("function", [jaxqlp.interpolative, jaxqlp.cur])
def test_traces_under_sharding_and_reverse_mode(function):
    mesh = jax.make_mesh((2, 2), ("x", "y"))
    batch = jax.device_put(np.stack([SLOW] * 2), NamedSharding(mesh, P("x", None, "y")))
    middle = jax.eval_shape(lambda A: function(KEY, A, K)[1], batch)
    assert middle.sharding.spec == P("x", None, "y" if middle.shape[2] > K else None)

    gradient = jax.grad(lambda A: jnp.sum(function(KEY, A, K)[1]))
    per_shard = jax.shard_map(gradient, mesh=mesh, in_specs=P("x"), out_specs=P("x"))
    A = jax.device_put(SLOW, NamedSharding(mesh, P("x")))
    assert jax.eval_shape(per_shard, A).shape == TALL


@pytest.mark.parametrize("function", [jaxqlp.interpolative, jaxqlp.cur])
def test_bad_arguments(function):
    with pytest.raises(ValueError, match="k=41 exceeds"):
        function(KEY, SLOW, 41)
    with pytest.raises(ValueError, match="power_iters must be at least 0"):
        function(KEY, SLOW, K, power_iters=-1)
    with pytest.raises(TypeError, match="swapped"):
        function(SLOW, KEY, K)
