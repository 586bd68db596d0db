"""Sums, products and truncations of factors, beside those of the formed matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqlp
from jaxqlp import LowRank
from tests.helpers import (
    ALL,
    KEY,
    assert_close,
    assert_well_formed,
    best_rank,
    central_difference,
    distance,
    eps,
    normal,
    optimised_jit,
    product,
    quick,
    widen,
    with_spectrum,
)
from tests.remainders import truncation_derivative


def pair(m, r, n, dtype=np.float32, seed=0, batch=()):
    left, right = (
        normal((*batch, m, r), dtype, seed),
        normal((*batch, r, n), dtype, seed + 50),
    )
    return LowRank(left, right)


def dense(a):
    return widen(a.left) @ widen(a.right)


@pytest.mark.quick
def test_arithmetic_is_that_of_the_matrices():
    a, b = pair(30, 3, 20), pair(30, 5, 20, np.complex64, 1, batch=(2,))
    f, scales = jaxqlp.qlp(normal((30, 20)), 4), normal((2, 1, 1))
    A, B, F = dense(a), dense(b), product(f)
    for found, expected, rank in [
        *((a + b, A + B, 8), (a - b, A - B, 8), (-a, -A, 3), (sum([a, a]), 2 * A, 6)),
        *((0.9 * a, 0.9 * A, 3), (a / 4, A / 4, 3), (np.float32(2) * a, 2 * A, 3)),
        *((a * jnp.float32(2), 2 * A, 3), (jnp.float32(2) * a, 2 * A, 3)),
        *((a @ b.mT, A @ B.mT, 3), (b @ a.T, B @ A.T, 3), (f @ a.T, F @ A.T, 3)),
        *(
            (a + f, A + F, 7),
            (f + a, A + F, 7),
            (f - a, F - A, 7),
            (a.T @ f, A.T @ F, 3),
        ),
    ]:
        assert isinstance(found, LowRank) and found.rank == rank
        assert distance(found.reconstruct(), expected) < 1e-6
    with jax.numpy_rank_promotion("allow"):
        assert distance((scales * a)[1].reconstruct(), scales[1] * A) < 1e-6
    narrow = a.astype(jnp.bfloat16)
    assert {
        (x).dtype.name for x in (narrow + narrow, 0.5 * narrow, narrow @ narrow.T)
    } == {"bfloat16"}


@pytest.mark.quick
def test_a_result_has_the_arithmetic_of_its_matrix():
    A, B = normal((6, 6)), normal((6, 6), seed=1)
    f, g = jaxqlp.qlp(A), jaxqlp.cpqr(B)
    for found, expected in [
        *((f + f, 2 * A), (f + g, A + B), (g - f, B - A), (sum([f, g]), A + B)),
        *((2 * f, 2 * A), (g * 2, 2 * B), (0.9 * f, 0.9 * A), (f / 4, A / 4), (-g, -B)),
        *((np.float32(2) * g, 2 * B), (jnp.float32(2) * f, 2 * A)),
        *((f @ f, A @ A), (f @ g, A @ B), (g @ f, B @ A)),
        (jax.jit(lambda c, f: c * f + f)(2.0, f), 3 * A),
    ]:
        assert isinstance(found, LowRank)
        assert distance(found.reconstruct(), expected) < 1e-5
    with pytest.raises(TypeError, match="indices"):
        2 * jaxqlp.CUR(*f)


@pytest.mark.quick
def test_a_qlp_is_still_a_tuple():
    Q, L, P = f = jaxqlp.qlp(normal((6, 4)))
    assert Q is f[0] and f[1:] == (L, P)
    assert len(f + (1,)) == len((1,) + f) == 4  # noqa: RUF005


@pytest.mark.parametrize(
    "dtypes",
    [
        quick(("int32", "float32")),
        quick(("float32", "complex64")),
        *(("complex64", "float32"), ("uint8", "uint8"), ("bool", "float32")),
        *(("float16", "complex64"), ("bfloat16", "float32"), ("float32", "int8")),
    ],
    ids=str,
)
def test_neither_factor_is_cast_to_the_dtype_of_the_other(dtypes):
    def factor(x, dtype):
        return jnp.asarray(np.multiply(x, 1 + 2j if "complex" in dtype else 1), dtype)

    left = factor([[1, 0], [100, 1]], dtypes[0])
    right = factor([[0.5, 11.501], [2.5, 0.25]], dtypes[1])
    A = np.complex128(left) @ np.complex128(right)
    a, W = LowRank(left, right), jaxqlp.FactoredWeight(left, right, None, "rc")
    eye = jnp.eye(2, dtype="float16")
    with jax.numpy_dtype_promotion("standard"):
        through_model = jaxqlp.factored(lambda W, x: x @ W)
        for found, expected in [
            *((a, A), (2 * a, 2 * A), (-a, -A), (a / 4, A / 4), (a - 2 * a, -A)),
            *((a + a, 2 * A), (a @ a, A @ A), (a.truncate(2), A), (W, A)),
        ]:
            assert distance(found.reconstruct(), expected) < 1e-6
        for x in (a, W):
            for found in (eye @ x, x @ eye, x[jnp.arange(2)], through_model(x, eye)):
                assert found.dtype == x.dtype and distance(found, A) < 1e-6


def test_a_real_correction_keeps_a_complex_base():
    base, a = normal((6, 4), np.complex64), pair(6, 2, 4)
    W = jaxqlp.CorrectedWeight(base, a)
    for found in (W.reconstruct(), np.eye(6, dtype="c8") @ W):
        assert distance(found, base + dense(a)) < 1e-6


def test_a_qlp_may_have_a_real_l_between_complex_factors():
    A = with_spectrum([3, 2, 1], (9, 7), np.complex64)
    U, S, Vh = np.linalg.svd(A)
    f = jaxqlp.QLP(U[:, :4], np.diag(S[:4]), Vh[:4].conj().T)
    assert distance(f.truncate(3).reconstruct(), A) < 1e-5
    assert distance(np.matmul(*f.factors()), A) < 1e-5
    assert distance(A @ f.solve(A, rtol=1e-4), A) < 1e-5
    twice = np.vstack([2 * A[:2], A[2:]])
    assert distance(f.add_rows(A[:2], 0).reconstruct(), twice) < 1e-5


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda a: a + a.T, ValueError, r"\(30, 20\) and \(20, 30\) cannot be added"),
        (lambda a: a @ a, ValueError, "cannot be multiplied"),
        (
            lambda _: pair(3, 1, 3, batch=(2,)) + pair(3, 1, 3, batch=(3,)),
            ValueError,
            "broadcast",
        ),
        (lambda a: a + np.ones((30, 20)), TypeError, "reconstruct"),
        (lambda a: a.astype(int), TypeError, "reconstruct"),
        (lambda a: a.astype("c8").astype("f4"), TypeError, "reconstruct"),
        (lambda a: a * a, TypeError, "Use @"),
        (lambda a: a * np.ones(3), TypeError, "only by a scalar"),
        (lambda a: a.truncate(4), ValueError, "k <= 3"),
        (lambda _: pair(2, 5, 9).truncate(3), ValueError, r"min\(m, n\) = 2"),
        (lambda a: LowRank(a.left, a.left).truncate(1), ValueError, r"\(..., r, n\)"),
        (lambda a: LowRank.of(a.left), TypeError, "jaxqlp.lowrank"),
        (lambda a: LowRank.of(jaxqlp.CUR(*[a.left] * 3)), TypeError, "indices"),
        (
            lambda a: jaxqlp.rqlp(KEY, jaxqlp.Interpolative(0, 0), 1),
            TypeError,
            "indices",
        ),
    ],
)
def test_errors(call, error, words):
    with pytest.raises(error, match=words):
        call(pair(30, 3, 20))


@pytest.mark.parametrize(
    ("m", "r", "n", "dtype"),
    [
        quick(640, 24, 420, np.float32),
        *((60, 24, 40, np.complex64), (900, 120, 700, np.float64)),
        *((10, 24, 40, np.float32), (40, 24, 10, np.complex64)),
    ],
)
def test_truncation_is_the_best(m, r, n, dtype):
    k, (X, Y) = r // 3, jax.tree.leaves(pair(m, r, n, dtype))
    grades = np.logspace(0, -15, r).astype(dtype)
    twice = np.arange(r) % (r // 2)
    truncate = optimised_jit(lambda a: a.truncate(k))
    for left, right in [
        *((X, Y), (X * grades, Y), (X * grades, Y / grades[:, None])),
        *((1e30 * X, 1e-30 * Y), (1e-15 * X, 1e-15 * Y), (1e15 * X, 1e15 * Y)),
        *((X[:, twice], Y), (X[:, twice], Y[twice]), (X[:, twice % 2], Y), (X, 0 * Y)),
    ]:
        f, A = truncate(a := LowRank(left, right)), dense(a)
        assert_well_formed(f)
        values = np.linalg.svdvals(A)
        error, rounding = (
            np.linalg.norm(product(f) - A),
            100 * eps(X) * np.linalg.norm(A),
        )
        assert error <= np.linalg.norm(values[k:]) + rounding
        assert np.linalg.norm(widen(f.l_values) - values[:k]) <= rounding


def test_truncation_of_a_batch():
    a = pair(60, 8, 40, batch=(3,))
    a.left[1, 0, 0] = np.nan
    f = LowRank(a.left, a.right[0]).truncate(3)
    assert np.isnan(f.L[1]).any()
    for i in (0, 2):
        assert distance(product(f)[i], best_rank(a.left[i] @ a.right[0], 3)) < 1e-5


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((640, 420), np.float32), ((60, 40), np.float32), ((60, 40), np.complex128)],
)
def test_gradients_as_two_terms_come_to_cancel(shape, dtype):
    (m, n), W = shape, normal(shape, dtype, seed=9)
    c, a, noise = (pair(m, 4, n, dtype, seed) for seed in range(3))

    @optimised_jit
    def gradients(c, a, b):
        _, pull = jax.vjp(
            lambda c, a, b: (c + a - b).truncate(4).reconstruct(), c, a, b
        )
        return pull(W.conj())

    for size in (*10 ** np.arange(-1, np.log10(eps(W)) - 1, -0.5), 0):
        b = jax.tree.map(lambda x, y, s=size: (x + s * y).astype(dtype), a, noise)
        G = truncation_derivative(dense(c) + dense(a) - dense(b), 4)(W).conj()
        for found, x, sign in zip(
            gradients(c, a, b), (c, a, b), (1, 1, -1), strict=True
        ):
            expected = LowRank(sign * G @ x.right.T, sign * x.left.T @ G)
            assert_close(found, expected, 1e-3 if dtype == np.float32 else 1e-8)


def test_a_minus_a():
    a, W = pair(640, 4, 420), normal((640, 420))

    def loss(a):
        return jnp.sum(W * (a - a).truncate(4).reconstruct())

    f, gradient = optimised_jit(lambda a: ((a - a).truncate(4), jax.grad(loss)(a)))(a)
    assert_well_formed(f)
    assert f.l_values[0] < 100 * eps(W) * np.linalg.norm(dense(a))
    assert np.linalg.norm(gradient.left) < 1e-4 * np.linalg.norm(W @ a.right.T)
    assert np.linalg.norm(gradient.right) < 1e-4 * np.linalg.norm(a.left.T @ W)


@pytest.mark.parametrize(("m", "dtype"), [(60, np.complex128), (5, np.float64)])
def test_each_factor_has_first_and_second_derivatives(m, dtype):
    a, d = pair(m, 8, 40, dtype), pair(m, 8, 40, dtype, seed=1)

    def factors(t):
        moved = jax.tree.map(lambda x, y: x + jnp.asarray(t).astype(dtype) * y, a, d)
        return moved.truncate(3)

    def derivative(function):
        return jax.jit(lambda t: jax.jvp(function, (t,), (1.0,))[1])

    first = derivative(factors)
    assert_close(first(0.0), central_difference(factors, 0.0, 1.0), 1e-6)
    assert_close(derivative(first)(0.0), central_difference(first, 0.0, 1.0), 1e-5)


def test_every_result_stands_for_its_matrix():
    A = with_spectrum([3, 2, 1], (40, 40), np.complex64)
    H = A @ A.conj().T
    for f, expected in [
        *((jaxqlp.qlp(A, 3), A), (jaxqlp.cpqr(A, 3), A), (jaxqlp.svds(KEY, A, 3), A)),
        *((jaxqlp.eigsh(KEY, H, 3), H), (jaxqlp.adaptive_rqlp(KEY, A, 1e-3, 5), A)),
        (jaxqlp.pca(KEY, A + 1, 3, scale=True), A + 1),
    ]:
        for result in (f, jax.device_get(f)):
            assert distance(LowRank.of(result).reconstruct(), expected) < 1e-5
        assert distance(product(jaxqlp.rqlp(KEY, f, 4)), expected) < 1e-5


def skeleton(name):
    return lambda A, k: getattr(jaxqlp, name)(KEY, A, k)[0]


USES = {
    **{
        name: lambda A, k, f=f: LowRank.of(f(A, k)).reconstruct()
        for name, f in ALL.items()
    },
    "qr": lambda A, k: jaxqlp.qr(A)[1][:k],
    "adaptive_rqlp": lambda A, k: jaxqlp.adaptive_rqlp(
        KEY, A, 0.1, k
    ).qlp.reconstruct(),
    "eigsh": lambda A, k: jaxqlp.eigsh(KEY, A, k).values,
    "svds": lambda A, k: jaxqlp.svds(KEY, A, k).S,
    "pca": lambda A, k: (f := jaxqlp.pca(KEY, A, k, scale=True), f.transform(A))[1],
    "centered": lambda A, k: jaxqlp.rqlp(KEY, jaxqlp.centered(A), k).reconstruct(),
    "interpolative": skeleton("interpolative"),
    "cur": skeleton("cur"),
    "Stream": lambda A, k: jaxqlp.Stream.init(KEY, A.shape, k).add(A).Y,
}


@pytest.mark.parametrize("name", USES)
def test_factors_are_an_input_inside_jit(name):
    X = normal((60, 12)) * np.logspace(0, -1, 12, dtype=np.float32)
    use = jax.jit(lambda A: USES[name](A, 3))
    assert distance(use(LowRank(X, X.T)), use(X @ X.T)) < 1e-3


def test_nothing_forms_the_matrix():
    side = 100_000

    def loss(a):
        b = (0.9 * a + a @ a - a).truncate(4)
        b = b.add_rows(a.right, 7)
        return jaxqlp.track(KEY, a + b, b).L.sum()

    a = LowRank(*(jax.ShapeDtypeStruct(x, "f4") for x in ((side, 4), (4, side))))
    assert f"{side}x{side}x" not in jax.jit(jax.grad(loss)).lower(a).as_text()
