"""Gradients at every scale, and with rows or columns in different units.

Each function gives one output that scales as A does, and one that does not scale.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqlp
from tests.algorithms.qlp.test_qr import lapack_qr
from tests.algorithms.test_truncation_gradients import as_sparse, gradient
from tests.helpers import (
    KEY,
    central_difference,
    distance,
    normal,
    optimised_jit,
    quick,
    widen,
    with_spectrum,
)

pytestmark = pytest.mark.x64
K, THIN, LARGE, SQUARE = 3, (40, 5), (150, 90), (90, 90)
TOLERANCE = 0.04


def parts(f):
    return f.reconstruct(), f.Q @ f.Q.T


def by_cpqr(A, k=None):
    Q, R, perm = jaxqlp.cpqr(A, k)
    return (Q @ R)[:, jnp.argsort(perm)], Q


def by_svd(A):
    U, S, _ = jaxqlp.qlp(A).svd()
    return S, U


def by_factors(A):
    f = jaxqlp.qlp(A)
    return jnp.matmul(*f.factors()), f.solve(A[::-1], rtol=0)


def by_stream(A):
    return parts(jaxqlp.Stream.init(KEY, A.shape, K, dtype=A.dtype).add(A).qlp())


def by_pca(A):
    fit = jaxqlp.pca(KEY, A, K)
    return fit.scores @ fit.components, fit.components


def by_scaled_pca(A):
    fit = jaxqlp.pca(KEY, A, K, scale=True)
    return fit.scale, fit.scores @ fit.components


def by_ratios(A):
    fit = jaxqlp.pca(KEY, A, K)
    return fit.singular_values, jnp.log(fit.explained_variance_ratio)


def by_svds(A):
    f = jaxqlp.svds(KEY, A, K)
    return f.reconstruct(), f.U


def by_eigsh(A):
    f = jaxqlp.eigsh(KEY, A / 2 + A.T / 2, K)
    return f.reconstruct(), f.vectors


def by_cholesky(A):
    f = jaxqlp.pivoted_cholesky(KEY, A / 2 + A.T / 2, K, pivoting="greedy")
    return f.reconstruct(), f.error


def by_interpolative(A):
    columns, X = jaxqlp.interpolative(KEY, A, K)
    return A[:, columns] @ X, X


def by_cur(A):
    """U scales as 1/A, so a loss on C U R would need the square of the scale."""
    columns, U, _ = jaxqlp.cur(KEY, A, K)
    return A[:, columns], A[:, columns] @ U


def by_estimate(A):
    error = jaxqlp.estimate_error(KEY, A, jaxqlp.qlp(A, 1))
    return error, jnp.log(error)


def of(function, *arguments, **options):
    return lambda A: parts(function(KEY, A, *arguments, **options))


# With each, the greatest ratio between the units of columns, and then of rows.
# A sketch adds columns up, so its value too loses the small ones.
FUNCTIONS = {
    "qr": (lambda A: jaxqlp.qr(A)[::-1], THIN, 1e12, 1e5),
    "qr, tall": (lambda A: jaxqlp.qr(A)[::-1], (600, 20), 1e12, 1e12),
    "qr, wide": (lambda A: jaxqlp.qr(A)[::-1], (5, 9), 1e12, 1e5),
    "cpqr": (by_cpqr, THIN, 1e12, 1e5),
    "cpqr, stopped": (lambda A: by_cpqr(A, K), LARGE, 1e12, 1e6),
    "qlp, stopped": (lambda A: parts(jaxqlp.qlp(A, K)), LARGE, 1e12, 1e6),
    "truncate": (lambda A: parts(jaxqlp.qlp(A).truncate(K)), THIN, 1e12, 1e5),
    "svd": (by_svd, THIN, 1e12, 1e5),
    "factors and solve": (by_factors, THIN, 1e12, 1e5),
    "add_rows": (lambda A: parts(jaxqlp.qlp(A, K).add_rows(A[:4], 2)), THIN, 1e4, 1e4),
    "rqlp": (of(jaxqlp.rqlp, K), LARGE, 1e4, 1e4),
    "rqlp, sparse": (lambda A: of(jaxqlp.rqlp, K)(as_sparse(A)), LARGE, 1e4, 1e4),
    "rqlp, iterated": (of(jaxqlp.rqlp, K, power_iters=2), LARGE, 1e4, 1e4),
    "erqlp": (of(jaxqlp.erqlp, K), LARGE, 1e4, 1e4),
    "erqlp, whole": (of(jaxqlp.erqlp, K), THIN, 1e12, 1e5),
    "brqlp": (of(jaxqlp.brqlp, K, b=4), LARGE, 1e4, 1e4),
    "adaptive_rqlp": (
        lambda A: parts(jaxqlp.adaptive_rqlp(KEY, A, 0, K, 16).qlp),
        *(LARGE, 1e4, 1e4),
    ),
    "lowrank": (of(jaxqlp.lowrank, K), LARGE, 1e4, 1e4),
    "lowrank, whole": (of(jaxqlp.lowrank, K), THIN, 1e12, 1e6),
    "lowrank, whole and wide": (of(jaxqlp.lowrank, K), THIN[::-1], 1e6, 1e12),
    "lowrank, Gram": (of(jaxqlp.lowrank, 40), LARGE, 10, 10),
    "lowrank, purified": (of(jaxqlp.lowrank, 90, p=10), (200, 150), 100, 100),
    "Stream": (by_stream, LARGE, 1e4, 1e4),
    "pca": (by_pca, LARGE, 1e4, 1e4),
    "pca, whole": (by_pca, THIN, 1e12, 1e4),
    "pca, scaled": (by_scaled_pca, LARGE, 1e12, 1e4),
    "pca's ratios": (by_ratios, THIN, 1e4, 1e4),
    "svds": (by_svds, LARGE, 1e6, 1e6),
    "eigsh": (by_eigsh, SQUARE, 1e3, 1e3),
    "pivoted_cholesky": (by_cholesky, SQUARE, 1e6, 1e6),
    "interpolative": (by_interpolative, LARGE, 1e6, 1e6),
    "cur": (by_cur, LARGE, 1e3, 1e3),
    "estimate_error": (by_estimate, LARGE, 1e4, 1e4),
}


def matrix(shape):
    rest = np.arange(1, min(shape) - 2) ** -0.5
    A = with_spectrum(np.r_[3, 2.2, 1.6, rest], shape, np.float64)
    return A @ A.T if shape == SQUARE else A


def scales(A, name):
    """From entries near the least normal number to a norm near the greatest."""
    # At high rank the gaps are narrow, and flushing a few entries shows in them.
    delicate = "Stream", "pca, scaled", "lowrank, Gram", "lowrank, purified"
    least = -34 if name in delicate else -36
    tiny = [10.0**e / np.sqrt(np.mean(A**2)) for e in (least, -32, -30, -20, -13)]
    return tiny + [10.0**e / np.linalg.norm(A) for e in (13, 20, 30, 33, 37)]


def units(size, ratio):
    """One large, first or not; one small; and graded in no order."""
    graded = np.random.default_rng(0).permutation(np.geomspace(1, ratio, size))
    single = [np.where(np.arange(size) == i, ratio, 1) for i in (0, 2)]
    return [*single, 1 / single[1], graded]


@pytest.mark.parametrize("name", [quick(n) if n == "qr" else n for n in FUNCTIONS])
def test_any_scale_and_unequal_units(name):
    function, shape, *ratios = FUNCTIONS[name]
    A, evaluate = matrix(shape), jax.jit(function)
    weights = [1 + normal(y.shape, np.float64) for y in jax.eval_shape(function, A)]

    @jax.jit
    def gradients(A):
        first, second = (jnp.asarray(W, A.dtype) for W in weights)
        pull_back = jax.vjp(function, A)[1]
        return pull_back((first, 0 * second))[0], pull_back((0 * first, second))[0]

    at_one = gradients(np.float32(A))
    for s in scales(A, name):
        scaling, invariant = gradients(np.float32(s * A))
        assert distance(scaling, at_one[0]) < TOLERANCE, s
        if s < 1e34:  # beyond that, the entries of this one are subnormal
            assert distance(s * widen(invariant), at_one[1]) < TOLERANCE, s

    columns = [d[None] for d in units(shape[1], ratios[0])]
    rows = [d[:, None] for d in units(shape[0], ratios[1])]
    for D in [d * d.T for d in np.sqrt(rows)] if shape == SQUARE else columns + rows:
        X = np.float32(A * D)
        found, expected = gradients(X), gradients(widen(X))
        assert max(map(distance, found, expected)) < TOLERANCE, D.ravel()[:3]
        # Double precision is itself checked, on a step in the same units.
        step = A[::-1] * D
        change = central_difference(evaluate, widen(X), step, 1e-7)[1]
        slope, size = (np.sum(f(expected[1] * step)) for f in (np.real, np.abs))
        assert abs(slope - np.sum(weights[1] * change)) < 1e-2 * size, D.ravel()[:3]


@pytest.mark.parametrize("name", ["qr", "cpqr"])
def test_a_large_column_leaves_the_others_their_gradient(name):
    A, W = normal(THIN) * np.float32([1e6, 1, 1, 1, 1]), normal(THIN, seed=1)
    order = np.asarray(jaxqlp.cpqr(A).perm) if name == "cpqr" else np.arange(5)
    found = optimised_jit(
        lambda A: gradient(lambda A: getattr(jaxqlp, name)(A)[0], A, W)
    )
    G, D = found(A), widen(normal(THIN, seed=2))
    for column in np.eye(5):
        step = D * column * abs(A).max(axis=0)
        dQ = central_difference(lambda A: lapack_qr(A[:, order])[0], widen(A), step)
        assert np.isclose(np.vdot(G, step), np.vdot(W, dQ), rtol=1e-4)


@functools.cache
def lowranks_gradient(k):
    def product(A):
        return jaxqlp.lowrank(KEY, A, k).reconstruct()

    return optimised_jit(lambda A, W: gradient(product, A, W))


@pytest.mark.parametrize("k", [16, 64])
def test_a_large_lowrank_at_the_ends_of_the_range(k):
    shape, values = (640, 512), np.arange(1.0, 513)
    W = normal(shape, seed=1)
    for A in (with_spectrum(values**-e, shape) for e in (0.2, 1)):
        expected = lowranks_gradient(k)(A, W)
        for s in np.float32([1e-32, 1e-30, 1e37]):
            assert distance(lowranks_gradient(k)(s * A, W), expected) < 2e-3, s


def test_members_of_a_batch_are_rescaled_each_by_itself():
    A, W = np.float32(matrix(LARGE)), normal(LARGE, seed=1)
    batch, keys = A * np.float32([1e-33, 1, 1e36])[:, None, None], jax.random.split(KEY)

    def loss(A, key=KEY, start=None):
        f = jaxqlp.rqlp(key, A, K, power_iters=1, start=start)
        return jnp.sum(f.reconstruct().reshape(-1, *LARGE) * W[None])

    def shared(A):
        return jax.vmap(loss, (None, 0))(A, keys).sum()

    def with_one_start(batch):
        return jax.vmap(lambda A: loss(A, start=W[:90, :2]))(batch).sum()

    expected = jax.jit(jax.grad(loss))(A)
    for whole in (jax.grad(loss), jax.vmap(jax.grad(loss))):
        assert max(distance(G, expected) for G in jax.jit(whole)(batch)) < 1e-3
    # Members that share an input are not rescaled, and must not be half so.
    for function, X in ((shared, A), (with_one_start, np.stack([A, 2 * A]))):
        found = jax.jit(jax.grad(function))
        assert distance(found(np.float32(1e20) * X), found(X)) < 1e-3


def test_a_second_derivative_is_not_rescaled():
    A, W = np.float32(matrix(LARGE)), normal(LARGE, seed=1)

    def first(A):
        return gradient(lambda A: jaxqlp.rqlp(KEY, A, K).reconstruct(), A, W)

    second = jax.jit(lambda A: (jax.jvp(first, (A,), (W,))[1], gradient(first, A, W)))
    expected = second(A)[0]
    for s in np.float32([2**-30, 2**30]):
        assert max(distance(s * H, expected) for H in second(s * A)) < 1e-3
