"""`pivoted_cholesky` against LAPACK, the law of its pivots, and hard kernels."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import jaxqlp
from jaxqlp._algorithms.cholesky import rounds as cholesky_rounds
from jaxqlp._algorithms.cholesky.sampling import weighted_draws
from tests.helpers import (
    KEY,
    assert_close,
    distance,
    eps,
    normal,
    optimised_jit,
    quick,
    widen,
)
from tests.kernel_functions import gaussian, gaussian_matrix, points

PIVOTINGS = pytest.mark.parametrize("pivoting", ["random", "greedy"])


def gram(G):
    return G @ G.conj().T


def assert_nystrom(f, K, tolerance):
    """F is the Cholesky factor of K's columns at the pivots, and zero beyond them."""
    r, F, K = int(f.rank), widen(f.factor), widen(K)
    S = np.asarray(f.pivots[:r])
    assert len(set(S)) == r and (S >= 0).all() and (f.pivots[r:] == -1).all()
    assert not F[:, r:].any() and not np.triu(F[S], 1).any()
    assert (F[S].diagonal().real > 0).all()
    assert r == 0 or distance(F @ F[S].conj().T, K[:, S]) <= tolerance
    assert abs(float(f.error) - (1 - np.sum(abs(F) ** 2) / K.trace().real)) <= tolerance


@pytest.mark.parametrize(
    "dtype", [quick(np.float32), np.float64, np.complex64, np.complex128]
)
def test_greedy_pivots_are_lapacks(dtype):
    K = gram(normal((150, 150), dtype) * dtype(0.97) ** np.arange(150, dtype="f4"))
    [pstrf] = scipy.linalg.get_lapack_funcs(["pstrf"], [widen(K)])
    L, order, *_ = pstrf(widen(K), lower=True)
    f = optimised_jit(lambda K: jaxqlp.pivoted_cholesky(KEY, K, 60, pivoting="greedy"))(
        K
    )
    assert f.pivots.tolist() == (order[:60] - 1).tolist()
    assert distance(np.asarray(f.factor)[order - 1], np.tril(L)[:, :60]) < 100 * eps(K)


def law_of_single_draws(K, k):
    """The probability of each sequence of pivots, if each is drawn after the last."""
    law = {}
    for S in itertools.permutations(range(len(K)), k):
        R, law[S] = K, 1.0
        for s in S:
            law[S] *= R[s, s] / R.trace()
            R = R - np.outer(R[s], R[s]) / R[s, s]
    return law


@pytest.mark.parametrize("width", [1, 2, quick(3)])
def test_random_pivots_have_the_law_of_single_draws(width, monkeypatch):
    monkeypatch.setattr(cholesky_rounds, "_block_width", lambda _: width)
    jax.clear_caches()
    X, sizes = np.array([[0, 0.2, 0.45, 1.5, 1.8]]).T, np.array([1, 2, 1, 0.7, 1.2])
    K, count = gaussian_matrix(0.6, X) * np.outer(sizes, sizes), 100_000
    draw = jax.vmap(lambda key: jaxqlp.pivoted_cholesky(key, np.float32(K), 3).pivots)
    seen = Counter(
        map(tuple, optimised_jit(draw)(jax.random.split(KEY, count)).tolist())
    )
    jax.clear_caches()
    law = law_of_single_draws(K, 3)
    assert set(seen) <= set(law) and min(law.values()) * count > 5
    expected = count * np.array([*law.values()])
    assert scipy.stats.chisquare([seen[S] for S in law], expected).pvalue > 1e-3


def test_many_rounds_leave_the_errors_of_single_draws():
    X = np.vstack([0.05 * points(250), points(50, seed=1)])
    K, rng = gaussian_matrix(0.1, X), np.random.default_rng(0)

    def single_draws():
        F, d = np.zeros((300, 40)), np.ones(300)
        for j in range(40):
            s = rng.choice(300, p=d / d.sum())
            F[:, j] = (K[s] - F @ F[s]) / d[s] ** 0.5
            d = np.maximum(d - F[:, j] ** 2, 0)
        return d.mean()

    kernel = jaxqlp.Kernel(gaussian(0.1), X)
    errors = jax.vmap(lambda key: jaxqlp.pivoted_cholesky(key, kernel, 40).error)
    found = errors(jax.random.split(KEY, 1000))
    assert scipy.stats.ks_2samp(found, [single_draws() for _ in found]).pvalue > 1e-3


def test_draws_follow_their_weights_among_millions():
    weights = np.full(3_000_001, 1e-7, np.float32)
    weights[:1_000_000], weights[0], weights[-1] = 0, 1, 0.1
    draws = np.asarray(
        weighted_draws(weights, jax.random.uniform(KEY, (2, 5000), "f4"))
    )
    assert (weights[draws] > 0).all()
    seen = np.histogram(draws, [0, 1, 2_000_000, 3_000_000, 3_000_001])[0]
    assert (
        scipy.stats.chisquare(seen, np.array([10, 1, 1, 1]) / 13 * 5000).pvalue > 1e-3
    )


@PIVOTINGS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_length_scale(dtype, pivoting):
    X = points(1500, dtype=dtype)
    factor = optimised_jit(
        lambda K: jaxqlp.pivoted_cholesky(KEY, K, 150, pivoting=pivoting)
    )
    for length in np.logspace(-4, 4, 17, dtype=dtype):
        f = factor(jaxqlp.Kernel(gaussian(length), X))
        assert_nystrom(f, gaussian_matrix(float(length), X), 100 * eps(X))
        assert f.rank == 150 or f.error < 200 * eps(X)
    assert f.rank <= 3


@PIVOTINGS
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
def test_the_rank_is_the_true_one(dtype, pivoting):
    @optimised_jit
    def factor(K):
        call = jax.vmap(
            lambda key: jaxqlp.pivoted_cholesky(key, K, 100, pivoting=pivoting)
        )
        return call(jax.random.split(KEY, 8))

    for r in (1, 2, 7, 33, 99, 100):
        repeated = points(r, 6)[np.arange(400) % r]
        sizes = np.logspace(-6, 6, 400)[:, None]
        G = normal((400, r), dtype)
        for K in (gram(G), gram(widen(G) * sizes), gaussian_matrix(0.3, repeated)):
            f = factor(K.astype(dtype))
            assert (f.rank == r).all() and (f.error < 2000 * eps(G)).all()
            assert_nystrom(jax.tree.map(lambda x: x[0], f), K, 2000 * eps(G))


@PIVOTINGS
@pytest.mark.parametrize("length", [0.1, 0.3, 1])
def test_entries_with_few_good_digits_give_no_pivots_of_noise(length, pivoting):
    def expanded(x, y):  # far from the origin, it loses three digits
        return jnp.exp((2 * x @ y - x @ x - y @ y) / (2 * length**2))

    A = gaussian_matrix(length, X := points(1500))
    for K in (jaxqlp.Kernel(expanded, X + 10), jnp.asarray(A, jnp.bfloat16)):
        for key in jax.random.split(KEY, 4):
            f = jaxqlp.pivoted_cholesky(key, K, 200, pivoting=pivoting)
            assert f.error < 0.01 and distance(f.reconstruct(), A) < 0.02


def test_a_diagonal_that_rounding_made_negative_does_no_harm():
    K = np.float32(gaussian_matrix(0.2, points(60)))
    K -= K[:, :1] * K[:1]  # a posterior's covariance, with one point known
    K[0, 0] = -1e-8
    f = jaxqlp.pivoted_cholesky(KEY, K, 60)
    assert f.error < 1e-5 and distance(f.reconstruct(), K) < 1e-4


@PIVOTINGS
def test_a_batch_of_hard_members(pivoting):
    K = np.float32(gaussian_matrix(0.2, points(90)))
    bad, worse = K.copy(), K.copy()
    bad[5, 5], worse[7], worse[:, 7] = np.nan, np.inf, np.inf
    worse[7, 7] = 1  # so that only a column shows it
    batch = np.stack(
        [
            K,
            2.0**100 * K,
            2.0**-100 * K,
            0 * K + 1,
            np.eye(90, dtype="f4"),
            0 * K,
            bad,
            worse,
        ]
    )
    f = jaxqlp.pivoted_cholesky(KEY, batch.reshape(2, 4, 90, 90), 40, pivoting=pivoting)
    members = [jax.tree.map(lambda x, i=i: x[i // 4, i % 4], f) for i in range(8)]
    for member, A in zip(members[:5], batch, strict=False):
        assert_nystrom(member, A, 100 * eps(K))
    assert f.rank.ravel()[:6].tolist() == [40, 40, 40, 1, 40, 0]
    alone = jaxqlp.pivoted_cholesky(KEY, K, 40, pivoting=pivoting)
    assert all((member.pivots == alone.pivots).all() for member in members[:3])
    assert not members[5].factor.any() and members[5].error == 0
    assert all(np.isnan(x.factor).all() and np.isnan(x.error) for x in members[6:])


@PIVOTINGS
@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: jnp.sum((x - y) ** 2),  # its diagonal is zero
        lambda x, y: 1 + jnp.sum((x - y) ** 2),
        lambda x, y: 1 + (x[0] - y[0]),  # its residual's diagonal is small
        lambda x, y: -gaussian(0.3)(x, y),
        lambda x, y: x[0] * y[0] - x[1] * y[1],  # its trace is about zero
        lambda x, y: jnp.tanh(4 * x @ y - 2),
        lambda x, y: (abs(x[0] - y[0]) < 0.2).astype(x.dtype),
        lambda x, y: 1 - jnp.sum(abs(x - y)) ** 3,
    ],
)
def test_an_indefinite_kernel_has_a_large_error(function, pivoting):
    K = jaxqlp.Kernel(function, points(300))
    for rtol in (None, 1e-3):
        f = jaxqlp.pivoted_cholesky(KEY, K, 30, rtol=rtol, pivoting=pivoting)
        assert 0.05 < f.error <= 1 and np.isfinite(f.factor).all()


@PIVOTINGS
def test_rtol_stops_at_the_first_rank_that_meets_it(pivoting):
    K = jaxqlp.Kernel(gaussian(0.15), X := points(800))
    factor = jax.jit(
        lambda t: jaxqlp.pivoted_cholesky(KEY, K, 100, rtol=t, pivoting=pivoting)
    )
    whole = factor(0.0)
    errors = 1 - np.cumsum([0, *np.sum(widen(whole.factor) ** 2, axis=0)]) / 800
    for rtol in (2, 1, 0.9, 0.5, 0.1, 0.03, 0.01, 1e-3):
        f = factor(float(rtol))
        assert int(f.rank) == np.argmax(errors <= rtol) and f.error <= rtol
        assert (f.pivots[: f.rank] == whole.pivots[: f.rank]).all()
        assert_nystrom(f, gaussian_matrix(0.15, X), 100 * eps(X))


@pytest.mark.parametrize(("n", "k"), [(1, 1), (2, 1), (5, 5), (70, 70), (500, 450)])
def test_up_to_full_rank(n, k):
    K = gram(normal((n, 2 * n), np.complex64))
    f = jaxqlp.pivoted_cholesky(KEY, K, k)
    assert f.rank == k
    assert_nystrom(f, K, 100 * eps(K))


def test_a_kernel_an_array_and_factors_agree():
    G = normal((60, 5))
    kinds = (
        jaxqlp.Kernel(jnp.dot, G),
        jaxqlp.Kernel(jnp.dot, G, G),
        jaxqlp.LowRank(G, G.T),
    )
    expected = jaxqlp.pivoted_cholesky(KEY, gram(G), 4)
    for K in kinds:
        assert_close(jaxqlp.pivoted_cholesky(KEY, K, 4), expected, 1e-5)


def test_it_reads_about_k_columns():
    calls = []

    def counted(x, y):
        def host(x, y):
            calls.append(np.broadcast(x, y).size)
            return np.exp(-(((x - y) / 0.002) ** 2))

        return jax.pure_callback(host, x, x, y, vmap_method="broadcast_all")

    n, k = 20_000, 100
    f = jaxqlp.pivoted_cholesky(KEY, jaxqlp.Kernel(counted, points(n)[:, 0]), k)
    assert f.rank == k and sum(calls) < 1.2 * n * k


def test_memory_is_linear_with_the_gradient_too():
    def loss(length, X):
        f = jaxqlp.pivoted_cholesky(KEY, jaxqlp.Kernel(gaussian(length), X), 100)
        return X[:, 0] @ f.solve(X[:, 0], 0.1) + f.logdet(0.1)

    X, one = jax.ShapeDtypeStruct((200_000, 30), "f4"), np.float32(1)
    compiled = jax.jit(jax.grad(loss, (0, 1))).lower(one, X).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 16 * 200_000 * 100 * 4


@pytest.mark.quick
@pytest.mark.parametrize(
    ("K", "options", "error", "message"),
    [
        (np.ones((4, 3)), {}, ValueError, "K must be square"),
        (
            jaxqlp.Kernel(jnp.dot, points(4), points(3)),
            {},
            ValueError,
            "must be square",
        ),
        (np.ones(4), {}, ValueError, "K must have at least 2 dimensions"),
        (jaxqlp.Operator(jnp.flip, (4, 4), "f4"), {}, TypeError, "needs the entries"),
        (np.eye(4), {"k": 5}, ValueError, "k=5 exceeds"),
        (np.eye(4), {"rtol": -1}, ValueError, "rtol must be"),
        (np.eye(4), {"pivoting": "best"}, ValueError, "'random', 'greedy'"),
    ],
)
def test_errors_name_their_cause(K, options, error, message):
    with pytest.raises(error, match=message):
        jaxqlp.pivoted_cholesky(KEY, K, **{"k": 2} | options)
