"""`pca` against scikit-learn's exact solver in float64, on awkward tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from scipy.sparse.linalg import aslinearoperator
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

import jaxqlp
from tests.helpers import (
    KEY,
    TALL,
    assert_close,
    assert_orthonormal,
    central_difference,
    distance,
    normal,
    widen,
    with_spectrum,
)

K = 4
TABLE = (normal(TALL) * 0.8 ** np.arange(40) + np.arange(40)).astype(np.float32)


def with_timestamps(dtype):
    X = TABLE.astype(dtype)
    X[:, -1] = 1.7e9 + np.random.default_rng(0).uniform(0, 86400, len(X))
    X[:, -2], X[:, -3] = 1.7e9 + 0.1, 0
    return X


def assert_like_scikit_learn(result, X, scale):
    X = widen(X)
    shifted = X - X[0]  # so that the reference sees constant columns as constant
    scaler = StandardScaler(with_std=scale).fit(shifted)
    exact = PCA(K, svd_solver="full").fit(table := scaler.transform(shifted))
    for j in range(K):  # one by one, or a huge first component would hide the rest
        assert distance(result.components[j], exact.components_[j]) < 2e-4
        assert distance(result.scores[:, j], exact.transform(table)[:, j]) < 2e-4
    for name in ("singular_values", "explained_variance", "explained_variance_ratio"):
        assert np.allclose(getattr(result, name), getattr(exact, name + "_"), 1e-4, 0)
    assert np.allclose(result.mean, X.mean(axis=0), rtol=1e-6, atol=1e-6)
    assert np.allclose(result.scale, scaler.scale_ if scale else 1, rtol=1e-5)


def assert_transform_gives_the_scores(result, X):
    for rows in (slice(None), slice(7, 8)):
        error = widen(result.transform(X[rows])) - widen(result.scores)[rows]
        assert np.all(abs(error) < 1e-4 * np.std(widen(result.scores), axis=0))


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("dtype_on_host", [np.float32, np.float64])
def test_timestamps_and_constant_columns(dtype_on_host, scale):
    X = with_timestamps(dtype_on_host)
    result = jaxqlp.pca(KEY, X, K, scale=scale)
    assert_like_scikit_learn(result, X, scale)
    assert_transform_gives_the_scores(result, X)


def test_sparse_table_with_timestamps():
    X = with_timestamps(np.float64)
    X[:, :30] *= normal((60, 30), seed=1) > 0
    result = jaxqlp.pca(KEY, scipy.sparse.csr_array(X), K, scale=True)
    assert_like_scikit_learn(result, X, scale=True)
    assert_transform_gives_the_scores(result, scipy.sparse.csr_array(X))


@pytest.mark.parametrize(
    ("hold", "integer", "base"),
    [
        (jnp.asarray, "int32", 1_700_000_000),
        (jnp.asarray, "int32", -(2**31)),
        (jnp.asarray, "uint32", 2**32 - 60),
        (BCOO.fromdense, "int32", 1_700_000_000),
        (np.asarray, "int32", 1_700_000_000),
    ],
)
def test_integers_with_more_digits_than_float32(hold, integer, base):
    X = (base + np.random.default_rng(0).integers(0, 60, (60, 8))).astype(integer)
    result = jaxqlp.pca(KEY, hold(X), K, scale=True)
    assert_like_scikit_learn(result, X, scale=True)
    assert distance(result.transform(hold(X)), result.scores) < 1e-5
    values = jaxqlp.rqlp(KEY, jaxqlp.centered(hold(X)), K).svd()[1]
    assert distance(values, np.linalg.svdvals(X - X.mean(axis=0))) < 1e-5


@pytest.mark.x64
def test_integers_with_more_digits_than_float64():
    steps = np.random.default_rng(0).integers(0, 60, (60, 8))
    expected = np.linalg.svdvals(steps - steps.mean(axis=0))[:K]
    for hold in (jnp.asarray, np.asarray):
        result = jaxqlp.pca(KEY, hold(17 * 10**17 + steps), K)
        assert distance(result.singular_values, expected) < 1e-12
        assert (
            distance(result.transform(hold(17 * 10**17 + steps)), result.scores) < 1e-12
        )


@pytest.mark.x64
def test_int32_on_the_host_stays_in_float32():
    X = (17 * 10**8 + np.random.default_rng(0).integers(0, 60, (60, 8))).astype("i4")
    result = jaxqlp.pca(KEY, X, K, scale=True)
    assert all(field.dtype == np.float32 for field in result)
    assert_like_scikit_learn(result, X, scale=True)


def test_operator():
    X = widen(TABLE - np.arange(40, dtype="f4") + np.float32(1e-3))
    X[:, -1] = 1.7e9
    X[:, 10:-1] += normal((60, 29), seed=1)
    result = jaxqlp.pca(KEY, aslinearoperator(X), K, scale=True)
    assert_like_scikit_learn(result, X, scale=True)


def test_a_wide_operators_total_variance_is_estimated():
    X = with_spectrum(1 / np.arange(1, 21), (20, 1100))
    operator = jaxqlp.Operator(jnp.asarray(X).__matmul__, X.shape, X.dtype)
    exact = PCA(K, svd_solver="full").fit(X).explained_variance_ratio_
    assert np.allclose(
        jaxqlp.pca(KEY, operator, K).explained_variance_ratio, exact, 0.02
    )


@pytest.mark.parametrize("size", [1e-30, 1e25])
def test_extreme_scales(size):
    X = (TABLE - np.arange(40, dtype="f4")) * np.float32(size)
    result, exact = jaxqlp.pca(KEY, X, K), PCA(K, svd_solver="full").fit(widen(X))
    assert distance(result.scores, exact.transform(widen(X))) < 1e-4
    assert np.allclose(
        result.explained_variance_ratio, exact.explained_variance_ratio_, 1e-4
    )


@pytest.mark.parametrize("scale", [False, True])
def test_rank_below_k(scale):
    for X, share in ((with_spectrum([3, 2], TALL), 1), (np.full(TALL, 0.1, "f4"), 0)):
        result = jaxqlp.pca(KEY, X, K, scale=scale)
        assert_orthonormal(result.components.T)
        assert float(result.explained_variance_ratio.sum()) == pytest.approx(
            share, 1e-5
        )
        assert distance(result.inverse_transform(result.scores), X) < 1e-5


def test_transform_takes_rows_frames_and_batches():
    result = jaxqlp.pca(KEY, pd.DataFrame(TABLE), K)
    for row in (TABLE[7], TABLE[7].tolist(), pd.DataFrame(TABLE).iloc[7]):
        assert distance(result.transform(row), result.scores[7]) < 1e-5
    assert result.inverse_transform(result.scores[7]).shape == (40,)
    twice = np.stack([TABLE] * 2)
    assert distance(result.transform(twice)[1], result.scores) < 1e-5
    both = jax.tree.map(lambda x: np.stack([x, x]), result)
    assert distance(both.transform(widen(twice)), both.scores) < 1e-5
    with pytest.raises(ValueError, match=r"need \(2, samples, 40\)"):
        both.transform(TABLE)
    with pytest.raises(ValueError, match=r"need \(..., samples, 40\)"):
        result.transform(widen(TABLE)[:, 1:])

    spoiled = widen(TABLE)
    spoiled[0, 0] = np.nan
    assert distance(result.transform(spoiled)[1:], result.scores[1:]) < 1e-5


@pytest.mark.x64
def test_complex_values_and_derivatives():
    def analyse(X):
        result = jaxqlp.pca(KEY, X, 2, scale=True)
        return result[:-1], result.transform(X[:3] * 2)

    differentiate = jax.jit(lambda X, dX: jax.jvp(analyse, (X,), (dX,)))
    X, step = (normal((12, 5), complex, seed) for seed in range(2))
    X[:, 0], step[:, 0] = 7, 1
    ((components, scores, values, *_), _), found = differentiate(X, step)
    table = (X - X.mean(axis=0)) / np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    assert distance(values, np.linalg.svdvals(table)[:2]) < 1e-12
    assert distance(scores, table @ widen(components).conj().T) < 1e-12
    expected = central_difference(lambda X: differentiate(X, step)[0], X, step)
    assert_close(found, expected, 1e-6)


def test_traces_under_sharding_and_reverse_mode():
    def round_trip(X):
        result = jaxqlp.pca(KEY, X, K, scale=True)
        return result, result.inverse_transform(result.transform(X))

    mesh = jax.make_mesh((2, 2), ("x", "y"))
    X = jax.device_put(TABLE, NamedSharding(mesh, P("x", "y")))
    result, restored = jax.eval_shape(round_trip, X)
    assert result.scores.sharding.spec == P("x", None)
    assert result.components.sharding.spec == P(None, "y")
    assert restored.sharding.spec == P("x", "y")

    gradient, spec = jax.grad(lambda X: round_trip(X)[1].sum()), P("x", "y")
    per_shard = jax.shard_map(gradient, mesh=mesh, in_specs=spec, out_specs=spec)
    assert jax.eval_shape(per_shard, X).shape == TALL


def test_bad_arguments():
    with pytest.raises(ValueError, match="1 sample"):
        jaxqlp.pca(KEY, TABLE[:1], 1)
    with pytest.raises(ValueError, match="k=41 exceeds"):
        jaxqlp.pca(KEY, TABLE, 41)
    with pytest.raises(ValueError, match="scale must be one of False, True"):
        jaxqlp.pca(KEY, TABLE, K, scale="yes")
