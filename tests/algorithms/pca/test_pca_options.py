"""`pca` to a tolerance, without centring and with weights, against LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from sklearn import decomposition

import jaxqlp
from tests.helpers import KEY, assert_close, central_difference, normal, widen

M, N, K = 300, 130, 4
TABLE = np.maximum(normal((M, N)), 0) * np.linspace(1, 2, N, dtype="f4")  # small gaps
TABLE[:, 0] += 100
COUNTS = np.random.default_rng(0).integers(0, 4, M)
KINDS = {
    "dense": lambda X: X,
    "SciPy": scipy.sparse.csr_array,
    "BCOO": BCOO.fromdense,
    "Operator": lambda X: jaxqlp.Operator(lambda Z: jnp.dot(X, Z), X.shape, X.dtype),
}


def exact(X, rows=slice(None), center=True, scale=False):
    """Fitted to some rows, with the scores of all."""
    X = widen(X)
    deviations = X[rows].std(0) if scale else np.ones(X.shape[1])
    mean, divisors = X[rows].mean(0) * center, np.where(deviations > 0, deviations, 1)
    Z = (X - mean) / divisors
    _, S, Vh = scipy.linalg.svd(Z[rows], full_matrices=False)
    peaks = np.take_along_axis(Vh[:K], abs(Vh[:K]).argmax(1)[:, None], 1)
    Vh = Vh[:K] * abs(peaks) / peaks
    variances = S[:K] ** 2 / (len(Z[rows]) - 1), S[:K] ** 2 / np.sum(S**2)
    return Vh, Z @ Vh.conj().T, S[:K], *variances, mean, divisors


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_tolerance_gives_the_digits_that_the_default_lacks(dtype):
    X = normal((M, N), dtype) + 5
    assert_close(jaxqlp.pca(KEY, X, K, rtol=1e-12)[:7], exact(X), 1e-9)
    assert abs(jaxqlp.pca(KEY, X, K).components - exact(X)[0]).max() > 1e-4


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("center", "scale"), [(True, True), (False, False)])
def test_whole_weights_repeat_rows(kind, center, scale):
    X, options = KINDS[kind](TABLE), {"center": center, "scale": scale}
    result = jaxqlp.pca(KEY, X, K, weights=COUNTS, rtol=0.0, **options)
    assert_close(result[:7], exact(TABLE, np.arange(M).repeat(COUNTS), **options), 2e-3)
    assert_close(result.transform(X), result.scores, 1e-4)


@pytest.mark.parametrize("scale", [False, True])
def test_without_centring(scale):
    X = TABLE[:, :20].copy()
    X[:, 0], X[:, 1] = X[:, 0] - 100, 3
    result = jaxqlp.pca(KEY, X, K, center=False, scale=scale)
    assert_close(result[:7], exact(X, center=False, scale=scale), 1e-3)
    assert_close(result.transform(X), result.scores, 1e-5)


@pytest.mark.parametrize("kind", ["dense", "SciPy"])
@pytest.mark.parametrize("dtype_of_x", ["f4", "f8"])
def test_a_row_without_weight_has_no_effect_however_far_out(kind, dtype_of_x):
    X, weights = TABLE[:, :20].astype(dtype_of_x) + 1, np.arange(M) > 0
    X[0] = 1e12
    result = jaxqlp.pca(KEY, KINDS[kind](X), K, weights=weights)
    assert_close(result[2:7], exact(X, weights)[2:], 1e-4)


@pytest.mark.parametrize("kind", ["dense", "SciPy"])
def test_a_column_that_is_constant_where_there_is_weight(kind):
    X, weights = TABLE[:, :20].copy(), COUNTS * (np.arange(M) < 90)
    X[:, 3] = 0.7 * (np.arange(M) < 90)
    result = jaxqlp.pca(KEY, KINDS[kind](X), K, weights=weights, scale=True)
    expected = exact(X, np.arange(M).repeat(weights), scale=True)
    assert_close(result[2:7], expected[2:], 1e-4)


def test_probabilities_and_a_batch_of_weights():
    X = TABLE[:, :20]
    weights = np.stack([COUNTS, COUNTS / COUNTS.sum()])
    result = jaxqlp.pca(KEY, np.stack([X, X]), K, weights=weights)
    for ddof, variances in zip((1, 0), result.explained_variance, strict=True):
        covariance = np.cov(X.T, fweights=COUNTS, ddof=ddof)
        assert_close(variances, np.linalg.eigvalsh(covariance)[::-1][:K], 1e-5)


@pytest.mark.x64
def test_gradients_reach_the_data_and_the_weights():
    @jax.jit
    def loss(both):
        result = jaxqlp.pca(KEY, both[:, 1:], K, weights=both[:, 0], rtol=1e-13)
        return sum(jnp.sum(x**3) for x in result[:5])

    both = np.c_[1.0 + COUNTS, TABLE[:, 1:]]
    direction = normal(both.shape, np.float64)
    slope = np.vdot(jax.grad(loss)(both), direction)
    assert_close(slope, central_difference(loss, both, direction), 1e-6)


@pytest.mark.parametrize(
    ("kind", "dtype", "options"),
    [
        ("dense", np.float32, {"p": N}),
        ("dense", np.float32, {"power_iters": 8, "scale": True}),
        ("BCOO", np.float32, {"power_iters": 8, "center": False}),
        ("Operator", np.float64, {"rtol": 1e-13}),
    ],
)
def test_the_gradient_in_a_weight_of_zero_is_the_one_sided_one(kind, dtype, options):
    X = normal((M, 6), float) @ normal((6, 40), float, 1) + TABLE[:, 1:41]
    X, weights = X.astype(dtype), COUNTS.astype(dtype)
    weights[[0, 1, 9]], X[9] = 0, 1e6  # a row that is far out must not disturb the rest

    def loss(components, scores, variances, ratios):
        parts = components**4, scores[:5] ** 2 / 100, variances / 10, ratios
        return sum(x.sum() for x in parts)

    def ours(weights):
        r = jaxqlp.pca(KEY, KINDS[kind](jnp.asarray(X)), K, weights=weights, **options)
        return loss(r.components, r.scores, *r[3:5])

    def theirs(weights):
        mean = np.average(X, 0, weights)
        Z = X - mean * options.get("center", True)
        if options.get("scale"):
            Z /= np.average((X - mean) ** 2, 0, weights) ** 0.5
        values, V = np.linalg.eigh(Z.T * weights @ Z / (weights.sum() - 1))
        V, leading = V[:, -K:], values[-K:]
        return loss(V, Z @ V, leading, leading / values.sum())

    rows = np.delete(np.arange(20), 9)
    expected = [
        central_difference(theirs, widen(weights), e, 1e-4) for e in np.eye(M)[rows]
    ]
    assert_close(jax.grad(ours)(weights)[rows], np.array(expected), 1e-3)


def test_that_gradient_in_a_batch():
    def variance(weights, X):
        return jaxqlp.pca(KEY, X, 1, weights=weights).explained_variance.sum()

    X, weights = TABLE[:, :8], np.float32([COUNTS, COUNTS + 1])
    gradient = jax.jit(jax.grad(variance))
    found = gradient(weights, np.stack([X, X]))
    assert_close(found, gradient(weights + 1e-5, np.stack([X, X])), 1e-3)


@pytest.mark.parametrize("solver", ["arpack", "full", "covariance_eigh", "auto"])
@pytest.mark.parametrize("kind", ["dense", "SciPy"])
def test_the_estimators_exact_solvers(solver, kind):
    X = widen(TABLE)
    ours = jaxqlp.sklearn.PCA(K, svd_solver=solver, random_state=0).fit(KINDS[kind](X))
    theirs = decomposition.PCA(K, svd_solver="full").fit(X)
    assert_close(ours.components_, theirs.components_, 1e-10)


@pytest.mark.parametrize("solver", ["arpack", "full"])
def test_they_keep_the_digits_of_columns_in_small_units(solver):
    X = TABLE * np.float32(np.r_[1e5, np.ones(N - 1)])
    ours = jaxqlp.sklearn.PCA(K, svd_solver=solver, random_state=0).fit(X)
    assert np.allclose(ours.singular_values_, exact(X)[2], rtol=1e-5)


def test_full_width_keeps_those_digits_wherever_the_large_column_stands():
    for place in (0, 7, N - 1):
        X = TABLE * np.where(np.arange(N) == place, 1e6, 1).astype("f4")
        values = jaxqlp.pca(KEY, X, K, p=N).singular_values
        assert np.allclose(values, exact(X)[2], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 1e-3, "p": 3}, "without p and power_iters"),
        ({"weights": np.ones(N)}, "one for each sample"),
        ({"weights": -np.ones(M)}, "non-negative"),
        ({"weights": np.zeros(M)}, "not all zero"),
        ({"weights": np.full(M, np.nan)}, "finite"),
        ({"center": "yes"}, "center must be one of"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        jaxqlp.pca(KEY, TABLE, K, **options)
