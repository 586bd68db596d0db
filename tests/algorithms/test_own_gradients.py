"""Derivatives beside finite differences, from full rank to exact low rank.

A single sketch has a derivative of its own, which in most directions changes over a
step as short as the remainder, and is checked there only while rounding allows such
a step. Two things stay well conditioned: the whole product
along (I + tG) A (I + tH), which keeps the remainder small, and in any direction what
depends only on the k leading values or columns. Differences are in double precision.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqlp
from tests.algorithms.test_truncation_gradients import HOLDERS
from tests.helpers import KEY, best_rank, central_difference, normal, quick, widen
from tests.remainders import sweep

pytestmark = pytest.mark.x64
f32, f64, c64, c128 = np.float32, np.float64, np.complex64, np.complex128
SMALL, WIDE, LARGE, K = (120, 80), (80, 120), (900, 100), 5
TOLERANCE = 0.04


def sketched(function, **options):
    def outputs(A, hold):
        f = function(hold(A), **options)
        return f.reconstruct(), f.svd()[1][:K]

    return outputs


def streamed(A):
    return jaxqlp.Stream.init(KEY, A.shape, K, dtype=A.dtype).add(A).qlp()


def by_cpqr(A, _):
    Q, R, perm = jaxqlp.cpqr(A, K)
    return (Q @ R)[:, jnp.argsort(perm)], (Q, R[:, :K])


def by_interpolative(A, hold):
    columns, X = jaxqlp.interpolative(KEY, hold(A), K)
    return A[:, columns] @ X, X


def by_cur(A, hold):
    columns, U, rows = jaxqlp.cur(KEY, hold(A), K)
    return A[:, columns] @ U @ A[rows], U


def by_estimate(A, hold):
    ones = [jnp.ones((n, 1), A.dtype) / n**0.5 for n in (len(A), 1, A.shape[1])]
    return (jaxqlp.estimate_error(KEY, hold(A), jaxqlp.QLP(*ones)),) * 2


# Each gives the product, and something that is well conditioned in any direction.
FUNCTIONS = {
    "rqlp": sketched(lambda A: jaxqlp.rqlp(KEY, A, K)),
    "sparse sketch": sketched(lambda A: jaxqlp.rqlp(KEY, A, K, sketch="sparse")),
    "one iteration": sketched(lambda A: jaxqlp.rqlp(KEY, A, K, power_iters=1)),
    "erqlp": sketched(lambda A: jaxqlp.erqlp(KEY, A, K)),
    "brqlp": sketched(lambda A: jaxqlp.brqlp(KEY, A, K, b=4)),
    "unmerged": sketched(lambda A: jaxqlp.brqlp(KEY, A, K, b=5, merge=False)),
    "lowrank": sketched(lambda A: jaxqlp.lowrank(KEY, A, K, power_iters=0)),
    "adaptive_rqlp": sketched(lambda A: jaxqlp.adaptive_rqlp(KEY, A, 0, K, 16).qlp),
    "Stream": sketched(streamed),
    "qlp": sketched(lambda A: jaxqlp.qlp(A, 2 * K)),
    "cpqr": by_cpqr,
    "interpolative": by_interpolative,
    "cur": by_cur,
    "estimate_error": by_estimate,
}


def flat(tree):
    return np.concatenate([widen(X).ravel() for X in jax.tree.leaves(tree)])


def derivative_checker(function, shape, dtype):
    """`errors(i, A, D, expected)`, of output i's derivative along D in both modes."""
    outputs = jax.eval_shape(function, jax.ShapeDtypeStruct(shape, dtype))

    @jax.jit
    def both_modes(A, D, weights):
        linear = jax.linearize(function, A)[1]
        return linear(D), jax.linear_transpose(linear, A)(weights)[0]

    def errors(i, A, D, expected):
        # With the expected tangent as the weights, the pairing cannot cancel.
        weights = list(jax.tree.map(lambda y: np.zeros(y.shape, y.dtype), outputs))
        weights[i] = jax.tree.map(
            lambda y, dy: dy.conj().astype(y.dtype), outputs[i], expected
        )
        tangents, G = both_modes(A, D.astype(dtype), tuple(weights))
        size = np.linalg.norm(flat(expected))
        forward = np.linalg.norm(flat(tangents[i]) - flat(expected)) / size
        return forward, abs(np.sum(widen(G) * D).real / size**2 - 1)

    return errors


def keeping_the_rank(A, G, H, t):
    X = A + t * (G @ A)
    return X + t * (X @ H)


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "holder"),
    [
        quick("rqlp", SMALL, f32, "dense"),
        ("rqlp", WIDE, c128, "sparse"),
        ("sparse sketch", (40, 800), f64, "dense"),
        ("one iteration", SMALL, f64, "operator"),
        ("erqlp", LARGE, c64, "dense"),
        ("brqlp", SMALL, f32, "operator"),
        ("unmerged", WIDE, f64, "dense"),
        ("lowrank", SMALL, f32, "dense"),
        ("adaptive_rqlp", SMALL, f32, "dense"),
        ("Stream", LARGE, f32, "dense"),
        ("qlp", LARGE, f32, "dense"),
        ("cpqr", WIDE, c128, "dense"),
        ("interpolative", SMALL, f32, "sparse"),
        ("cur", WIDE, c128, "dense"),
        ("estimate_error", SMALL, f32, "operator"),
    ],
)
def test_a_factorisation_against_its_own_differences(name, shape, dtype, holder):
    def function(A):
        return FUNCTIONS[name](A, HOLDERS[holder])

    wide = np.result_type(dtype, f64)
    errors, evaluate = derivative_checker(function, shape, dtype), jax.jit(function)
    G, H = (normal((n, n), wide, n) / n**0.5 for n in shape)
    D = normal(shape, wide, seed=1) / sum(shape) ** 0.5
    eps = np.finfo(dtype).eps

    def check(i, case, D, path, h):
        expected = central_difference(lambda t: evaluate(path(t))[i], 0, 1, h)
        assert np.max(errors(i, case.A, D, expected)) < TOLERANCE, (i, case)

    for case in sweep(shape, dtype, K):
        A = widen(case.A)
        if name == "cur" and case.sigma_k < eps**0.5:
            continue  # it leaves out one of its columns, and that choice jumps
        check(0, case, G @ A + A @ H, partial(keeping_the_rank, A, G, H), 1e-6)
        anyhow = partial(lambda A, t: A + t * D, A)
        if name != "Stream":  # its values take the remainder's error to first order
            check(1, case, D, anyhow, 1e-4 * case.sigma_k)
        if (least := case.values[20]) > max(1e4 * eps, 1e-8):
            check(0, case, D, anyhow, 1e-4 * least)


def methods(f, A):
    U, S, Vh = f.svd()
    left, right = f.factors()
    return (
        (f @ A[0], A[:, 0] @ f),
        jnp.log(f.l_values).sum(),
        (U, S, Vh),
        (left @ left.conj().T, right.conj().T @ right),
        jnp.matmul(*f.factors("left")) + jnp.matmul(*f.factors("right")),
        f.truncate(3).reconstruct(),
        f.solve(np.ones(len(A)), rtol=0),
    )


def methods_by_numpy(A):
    U, S, Vh = np.linalg.svd(A, full_matrices=False)
    U, S, Vh = U[:, :K], S[:K], Vh[:K]
    phases = np.sign(Vh[np.arange(K), abs(Vh).argmax(axis=1)])
    best = (U * S) @ Vh
    return (
        (best @ A[0], A[:, 0] @ best),
        np.log(S).sum(),
        (U * phases, S, Vh / phases[:, None]),
        ((U * S) @ U.conj().T, (Vh.conj().T * S) @ Vh),
        2 * best,
        best_rank(A, 3),
        Vh.conj().T @ (U.conj().sum(axis=0) / S),
    )


def components(A):
    fit = jaxqlp.pca(KEY, A, K)
    maps = fit.transform(A[:3] * 2), fit.inverse_transform(np.ones(K, A.dtype))
    return fit.components, fit.scores, *fit[2:5], *maps


def components_by_numpy(A):
    mean = A.mean(axis=0)
    U, S, Vh = methods_by_numpy(A - mean)[2]
    variances = S**2 / (len(A) - 1), S**2 / np.linalg.norm(A - mean) ** 2
    maps = (A[:3] * 2 - mean) @ Vh.conj().T, Vh.sum(axis=0) + mean
    return Vh, U * S, S, *variances, *maps


RESULTS = {
    "lowrank": (lambda A: methods(jaxqlp.lowrank(KEY, A, K), A), methods_by_numpy),
    "pca": (components, components_by_numpy),
    "svds": (lambda A: jaxqlp.svds(KEY, A, K)[:3], lambda A: methods_by_numpy(A)[2]),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("lowrank", f32), ("lowrank", c128), ("pca", f32), ("svds", f64)],
)
def test_each_part_of_a_result_against_differences_of_lapacks_svd(name, dtype):
    function, by_numpy = RESULTS[name]

    def promoting(A):
        with jax.numpy_dtype_promotion("standard"):
            return function(A)

    errors = derivative_checker(promoting, SMALL, dtype)
    D = widen(normal(SMALL, dtype, seed=1)) / sum(SMALL) ** 0.5
    for case in sweep(SMALL, dtype, K):
        if case.remainder <= 0.0101:
            h = 1e-4 * case.sigma_k
            tangents = central_difference(by_numpy, widen(case.A), D, h)
            for i, tangent in enumerate(tangents):
                assert np.max(errors(i, case.A, D, tangent)) < TOLERANCE, (i, case)
