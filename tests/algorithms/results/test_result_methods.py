"""`QLP`'s methods against dense NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqlp
from tests.helpers import (
    KEY,
    TALL,
    WIDE,
    assert_close,
    assert_orthonormal,
    assert_well_formed,
    best_rank,
    distance,
    normal,
    optimised_jit,
    product,
    widen,
    with_spectrum,
)

TOLERANCE = 100 * np.finfo(np.float32).eps


@functools.cache
def factorisation(kind):
    if kind == "complex":
        return jaxqlp.rqlp(KEY, normal(WIDE, np.complex64), 8)
    if kind == "unmerged":
        return jaxqlp.brqlp(KEY, normal(TALL), 8, b=5, merge=False)
    if kind == "deficient":
        return jaxqlp.rqlp(KEY, with_spectrum([3, 2, 2, 1], TALL), 8)
    scale = {"real": 1, "huge": 1e30, "tiny": 1e-30, "zero": 0}[kind]
    return jaxqlp.rqlp(KEY, scale * normal(TALL), 8)


@pytest.fixture(
    params=["real", "complex", "unmerged", "deficient", "huge", "tiny", "zero"]
)
def f(request):
    return factorisation(request.param)


def test_products(f):
    M = product(f)
    m, n = M.shape
    assert distance(f.reconstruct(), M) < TOLERANCE
    assert np.array_equal(f.l_values, np.diag(f.L).real)
    for x in (normal(n), normal((2, n, 3), np.complex64)):
        assert distance(f @ x, M @ x) < TOLERANCE
    for x in (normal(m), normal((2, 3, m))):
        assert_close([x @ f, jnp.asarray(x) @ f], [x @ M] * 2, TOLERANCE)


def test_truncate_is_the_best_approximation(f):
    g = f.truncate(5)
    assert g.L.shape == (5, 5)
    assert_well_formed(g)
    assert distance(product(g), best_rank(product(f), 5)) < 10 * TOLERANCE


def test_svd(f):
    U, S, Vh = map(np.asarray, f.svd())
    assert_orthonormal(U)
    assert_orthonormal(Vh.T)
    assert S.dtype == np.float32
    assert distance(S, np.linalg.svdvals(product(f))[: len(S)]) < TOLERANCE
    assert distance((U * S) @ Vh, product(f)) < TOLERANCE


def test_factors(f):
    for split in ("balanced", "left", "right"):
        left, right = map(widen, f.factors(split))
        assert distance(left @ right, product(f)) < TOLERANCE
    left, right = map(widen, f.factors())
    assert distance(left.conj().T @ left, right @ right.conj().T) < TOLERANCE
    assert np.array_equal(f.factors("right")[0], f.Q)
    assert np.array_equal(f.factors("left")[1], f.P.conj().T)


def test_solve_is_the_minimum_norm_solution(f):
    M = product(f)
    b = normal(len(M))
    assert distance(f.solve(b), np.linalg.pinv(M, rtol=1e-5) @ b) < 10 * TOLERANCE


@pytest.mark.parametrize("kind", ["real", "complex", "deficient"])
def test_solve_with_cutoff_and_ridge(kind):
    f = factorisation(kind)
    M, b = product(f), normal((len(f.Q), 3))
    assert distance(f.solve(b, rtol=0.6), np.linalg.pinv(M, rtol=0.6) @ b) < 1e-4
    normal_matrix = M.conj().T @ M + 7 * np.eye(M.shape[1])
    expected = np.linalg.solve(normal_matrix, M.conj().T @ b)
    assert distance(f.solve(b, ridge=7), expected) < TOLERANCE


def test_methods_accept_batches():
    members = [factorisation(kind) for kind in ("real", "unmerged")]
    batch = jaxqlp.QLP(*map(jnp.stack, zip(*members, strict=True)))
    x, b = normal(40), normal((60, 3))

    def everything(f):
        small = f.truncate(5).reconstruct()
        return f.l_values, small, f.svd(), f.factors(), f @ x, b.T @ f, f.solve(b)

    together = everything(batch)
    for i, f in enumerate(members):
        assert_close(jax.tree.map(lambda X, i=i: X[i], together), everything(f), 1e-4)


def test_nan_reaches_every_method():
    f = jaxqlp.rqlp(KEY, np.full(TALL, np.nan, np.float32), 8)
    for X in (f.truncate(5).l_values, f.svd()[1], f.factors()[0], f.solve(normal(60))):
        assert np.isnan(X).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.truncate(14), "k=14 exceeds the 13 columns"),
        (lambda f: f.factors("both"), "split must be one of"),
        (lambda f: f @ np.ones(60), r"needs \(40,\)"),
        (lambda f: np.ones((2, 40)) @ f, r"\(\.\.\., j, 60\)"),
        (lambda f: f.solve(np.ones(40)), r"b has shape \(40,\)"),
        (lambda f: f.solve(np.ones(60), ridge=-1), "ridge=-1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(factorisation("real"))


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_signs_of_the_svd_do_not_depend_on_the_key(dtype):
    A = with_spectrum(0.5 ** np.arange(8), TALL if dtype == np.float32 else WIDE, dtype)
    _, _, Vh = np.linalg.svd(widen(A))
    peaks = np.take_along_axis(Vh, abs(Vh).argmax(axis=1)[:, None], axis=1)
    for key in jax.random.split(KEY, 4):
        found = np.asarray(jaxqlp.rqlp(key, A, 8).svd()[2])
        assert distance(found[:8], (Vh / np.sign(peaks))[:8]) < 1e-3


def test_of_equal_peaks_the_first_is_positive():
    A = np.float32(np.outer(normal(60), np.tile([-1, 1], 20)))
    for key in jax.random.split(KEY, 8):
        assert jaxqlp.rqlp(key, A, 8).svd()[2][0, 0] > 0


def test_a_tie_survives_the_rounding_of_any_key():
    A = np.float32(np.outer(normal(60), np.tile([-1, 1], 20)))
    first = optimised_jit(lambda key, A: jaxqlp.rqlp(key, A, 8).svd()[2][0, 0])
    assert all(first(key, A) > 0 for key in jax.random.split(KEY, 40))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_tie_is_wider_than_the_promised_rounding(dtype):
    def first(spread):
        row = np.array([[spread - 1, 1 + spread]], dtype)
        return jaxqlp.qlp(row).svd()[2][0, 0]

    assert first(100 * np.finfo(dtype).eps) > 0 > first(1000 * np.finfo(dtype).eps)


def test_solve_at_the_ends_of_the_range():
    for s, b, ridge in [
        (1e38, 1e38, 0),
        (1e-37, 1e-37, 0),
        (1e-30, 1, 1),
        (1e19, 1e19, 1e38),
    ]:
        f = jaxqlp.qlp(np.float32(s * np.eye(2)))
        x = f.solve(np.full(2, b, np.float32), ridge=ridge)
        assert distance(x, np.full(2, s * b / (s * s + ridge))) < TOLERANCE
