"""`add_rows` and `track`, beside the SVD of the matrix that they follow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxqlp
from tests.helpers import (
    KEY,
    assert_close,
    assert_exact,
    assert_well_formed,
    best_rank,
    central_difference,
    distance,
    normal,
    optimised_jit,
    product,
    quick,
    widen,
    with_spectrum,
)
from tests.remainders import truncation_derivative


def zeros(shape, k, dtype=np.float32):
    return jaxqlp.qlp(np.zeros(shape, dtype), k)


def placed(block, start, m):
    return np.pad(widen(block), [(start, m - start - len(block)), (0, 0)])


@pytest.mark.parametrize(
    ("shape", "h", "dtype"),
    [
        quick((640, 420), 16, np.float32),
        ((60, 40), 1, np.complex64),
        ((60, 20), 30, np.float64),
        quick((640, 30), 200, np.float32),
        *(((90, 70), 33, np.complex64), ((40, 300), 37, np.float64)),
    ],
)
def test_one_update_is_the_best(shape, h, dtype):
    (m, n), add = shape, optimised_jit(lambda f, B, i, c: f.add_rows(B, i, decay=c))
    block, A = normal((h, n), dtype, seed=1), normal(shape, dtype)
    for f in (
        jaxqlp.qlp(A, 8),
        jaxqlp.qlp(A * (np.arange(m) < 9)[:, None], 8),
        zeros(shape, 8, dtype),
    ):
        for start, decay, size in (
            (0, 1.0, 1),
            (m - h, 0.5, 1e-3),
            (3, 0.0, 1),
            (3, 1.0, 0),
        ):
            g = add(f, size * block, start, decay)
            assert_well_formed(g)
            total = decay * product(f) + placed(size * block, start, m)
            error, best = (
                np.linalg.norm(X - total) for X in (product(g), best_rank(total, 8))
            )
            assert error <= best + 100 * np.finfo(dtype).eps * np.linalg.norm(total)
    assert np.isnan(add(f, block, m - h + 1, 1.0).L).all()
    assert np.isnan(add(f, block, -1, 1.0).L).all()


def test_a_batch_grows_in_a_scan():
    batch = np.array([with_spectrum(np.arange(1, 6), (64, 40), seed=i) for i in (0, 5)])
    blocks = batch.reshape(2, 16, 4, 40).swapaxes(0, 1)

    def step(f, x):
        return f.add_rows(*x), None

    f, _ = lax.scan(step, zeros(batch.shape, 6), (blocks, 4 * np.arange(16)))
    for i, A in enumerate(batch):
        assert_exact(jaxqlp.QLP(*(X[i] for X in f)), A)


def test_ten_thousand_updates():
    basis, count = normal((4, 48)), 10_000
    rows = normal((count, 1, 4), seed=1) @ basis
    starts = np.arange(count) % 600

    @optimised_jit
    def follow(f, g):
        def step(carry, x):
            f = carry[0].add_rows(*x[:2], decay=0.99)
            return (f, jaxqlp.track(x[2], f, carry[1])), None

        return lax.scan(step, (f, g), (rows, starts, jax.random.split(KEY, count)))[0]

    expected, decay = np.zeros((600, 48)), float(np.float32(0.99))
    np.add.at(expected, starts, rows[:, 0] * decay ** np.arange(count)[::-1, None])
    f, g = follow(*[zeros((600, 48), 6)] * 2)
    assert_exact(f, expected)
    assert_exact(g, product(f))


def test_memory_grows_with_the_rows_and_not_with_their_square():
    def scratch(m, h):
        Q, L, P, block = (
            jax.ShapeDtypeStruct(x, "f4")
            for x in ((m, 16), (16, 16), (64, 16), (h, 64))
        )
        add = jax.jit(lambda f, block: f.add_rows(block, 7))
        program = add.lower(jaxqlp.QLP(Q, L, P), block).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert scratch(40_960, 5120) < 12 * scratch(4096, 512)
    assert scratch(409_600, 512) < 12 * 409_600 * 16 * 4


@pytest.mark.parametrize("h", [3, 40])
@pytest.mark.parametrize("shape", [(640, 420), (60, 40)])
def test_gradients_of_an_update(shape, h):
    (m, n), W = shape, normal(shape, seed=3)
    f = jaxqlp.qlp(with_spectrum(np.linspace(1, 0.5, 4), shape), 4)

    def loss(block, decay):
        return jnp.sum(W * f.add_rows(block, 5, decay=decay).reconstruct())

    gradient = optimised_jit(jax.grad(loss, (0, 1)))
    inside = normal((h, 4), seed=4) @ np.asarray(f.P).T / 10
    for size in (*10 ** np.arange(-2, -9, -0.5), 0):
        for base in (0, inside):
            block = np.float32(base + size * normal((h, n), seed=5))
            G = truncation_derivative(product(f) + placed(block, 5, m), 4)(W)
            of_block, of_decay = gradient(block, 1.0)
            assert distance(of_block, G[5 : 5 + h]) < 1e-3
            assert abs(of_decay - np.sum(G * product(f))) < 1e-3


@pytest.mark.parametrize("start", [0, 9])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_tall_block_has_first_and_second_derivatives(dtype, start):
    A, block = normal((50, 20), dtype), normal((36, 20), dtype, seed=1)
    dA, d_block = normal(A.shape, dtype, seed=2), normal(block.shape, dtype, seed=3)

    def updated(t):
        t = jnp.asarray(t).astype(dtype)
        return jaxqlp.qlp(A + t * dA, 4).add_rows(block + t * d_block, start)

    def derivative(function):
        return jax.jit(lambda t: jax.jvp(function, (t,), (1.0,))[1])

    first = derivative(updated)
    assert_close(first(0.0), central_difference(updated, 0.0, 1.0), 1e-6)
    assert_close(derivative(first)(0.0), central_difference(first, 0.0, 1.0), 1e-5)


@pytest.mark.parametrize("shape", [quick((640, 420)), (60, 40)])
def test_track_converges_and_finds_a_later_direction(shape):
    values = np.r_[4, 3, 2, 1, 0.2 / np.arange(1, 30)]
    before = with_spectrum(np.r_[0, values[1:]], shape)
    after, f = with_spectrum(values, shape), zeros(shape, 4)
    track = optimised_jit(
        lambda i, A, f: jaxqlp.track(jax.random.fold_in(KEY, i), A, f)
    )
    for A, steps in ((before, 20), (after, 4)):
        for i in range(steps):
            f = track(i, A, f)
            assert_well_formed(f)
        error, best = (np.linalg.norm(X - A) for X in (product(f), best_rank(A, 4)))
        assert error < 1.001 * best


@pytest.mark.parametrize("bad", [quick(np.nan), np.inf])
def test_track_recovers_from_a_matrix_that_is_not_finite(bad):
    A = with_spectrum([4, 3, 2, 1], (60, 40))
    f = jaxqlp.track(KEY, np.full_like(A, bad), jaxqlp.lowrank(KEY, A, 4))
    assert np.isnan(f.L).any()
    assert_exact(jaxqlp.track(KEY, A, f), A)


@pytest.mark.parametrize("name", ["rqlp", "erqlp", "lowrank", "svds", "eigsh"])
def test_a_start_that_is_not_finite_does_no_harm(name):
    X = with_spectrum([4, 3, 2, 1], (300, 40))
    A, start = X @ X.T, normal((300, 4))
    start[:, 0], start[5, 1] = np.nan, np.inf
    f = getattr(jaxqlp, name)(KEY, A, 4, start=start)
    assert distance(f.reconstruct(), A) < 1e-4


def test_track_needs_fresh_columns_for_an_orthogonal_direction():
    before, after = (np.diag(np.float32([1, 0.5, x] + [0] * 37)) for x in (0, 3))
    f = jaxqlp.qlp(before, 2)
    found = [jaxqlp.track(KEY, after, f, fresh=i).l_values for i in (0, 1)]
    np.testing.assert_allclose(found, [[1, 0.5], [3, 1]], rtol=1e-5)


def test_track_takes_two_products():
    A, widths = normal((60, 40)), []

    def times(M):
        def multiply(X):
            jax.debug.callback(lambda X: widths.append(X.shape[1]), X)
            return M @ X

        return multiply

    operator = jaxqlp.Operator(times(A), A.shape, A.dtype, times(A.T))
    jax.block_until_ready(jaxqlp.track(KEY, operator, zeros(A.shape, 4)))
    jax.effects_barrier()
    assert widths == [6, 6]


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda f: f.add_rows(np.ones((2, 5)), 0), ValueError, "4 columns"),
        (lambda f: f.add_rows(np.ones(4), 0), ValueError, r"row, pass block\[None\]"),
        (
            lambda _: jaxqlp.Stream.init(KEY, (6, 4), 1).add_rows(np.ones(4), 0),
            ValueError,
            r"row, pass block\[None\]",
        ),
        (lambda f: f.add_rows(np.ones((2, 4)), 5), ValueError, r"start \+ h <= 6"),
        (lambda f: f.add_rows(np.ones((3, 2, 4)), 0), ValueError, "their batch"),
        (lambda f: f.add_rows(np.ones((2, 4)), -1), ValueError, "start must"),
        (lambda f: f.add_rows(np.ones((2, 4)), 0, decay=-1), ValueError, "decay"),
        (lambda f: f.add_rows(1j * np.ones((2, 4)), 0), TypeError, "are real"),
        (
            lambda f: jaxqlp.track(KEY, np.ones((4, 6)), f),
            ValueError,
            "previous factors",
        ),
        (lambda f: jaxqlp.track(KEY, f, f.P), TypeError, "previous must be a QLP"),
        (lambda f: jaxqlp.track(KEY, f, f, fresh=-1), ValueError, "fresh"),
        (lambda f: jaxqlp.track(np.ones((6, 4)), f), TypeError, "needs a PRNG key"),
    ],
)
def test_errors(call, error, words):
    with pytest.raises(error, match=words):
        call(zeros((6, 4), 2))
