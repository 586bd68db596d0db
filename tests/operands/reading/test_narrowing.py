"""64-bit host data without x64 gives the right answer, or an error with the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import jaxqlp
from tests.counting import compilations
from tests.helpers import KEY, assert_close, distance, normal, product, quick

TIMES = 1.7e9 + np.arange(60.0)
TABLE = normal((60, 6), float)
RANDOM = np.random.default_rng(0).random((20_000, 2))


@pytest.fixture(autouse=True)
def _without_x64(_x64_where_needed):
    with jax.enable_x64(False):
        yield


def gaussian(length):
    return lambda x, y: jnp.exp(-jnp.sum((x - y) ** 2) / (2 * length**2))


@pytest.mark.parametrize(
    "points",
    [
        quick(TIMES),
        1.7e9 + np.arange(1e6),
        np.r_[0, TIMES],
        np.c_[TIMES, 1e5 * TABLE[:, 0]],
        1e5 + 1e-3 * np.arange(60.0)[:, None] + 1e7,
    ],
)
def test_points_that_would_merge_are_refused(points):
    with pytest.raises(ValueError, match=r"^X holds 64-bit .* Subtract an origin"):
        jaxqlp.Kernel(gaussian(2.0), points)


def test_so_are_those_of_y_of_a_pytree_and_of_a_traced_function():
    with pytest.raises(ValueError, match=r"^Y holds 64-bit"):
        jaxqlp.Kernel(gaussian(2.0), np.float32(TIMES), TIMES)
    with pytest.raises(ValueError, match=r"^X holds 64-bit"):
        jaxqlp.Kernel(lambda x, y: gaussian(2.0)(x[0], y[0]), (TIMES, jnp.arange(60)))

    def traced(points, length):
        return jax.eval_shape(lambda x: jaxqlp.Kernel(gaussian(x), points), length)

    for points in (TIMES, 1.7e9 + np.arange(1e6)):
        with pytest.raises(ValueError, match=r"^X holds 64-bit"):
            traced(points, 2.0)
        with pytest.raises(ValueError, match=r"^X holds 64-bit"):
            jax.jit(lambda x=points: jaxqlp.Kernel(gaussian(2.0), x))()
    for points in (1000 + RANDOM[:, :1], [59.9, 10.7] + RANDOM / 10):
        traced(points, 0.1)


def test_both_remedies_work():
    exact = np.exp(-((TIMES[:, None] - TIMES) ** 2) / 8)
    for points, x64 in ((TIMES - TIMES[0], False), (TIMES, True)):
        with jax.enable_x64(x64):
            f = jaxqlp.pivoted_cholesky(KEY, jaxqlp.Kernel(gaussian(2.0), points), 60)
        assert f.rank > 45 and distance(f.reconstruct(), exact) < 1e-4


@pytest.mark.parametrize(
    ("points", "length"),
    [
        (1000 + RANDOM[:, :1], 0.1),  # nearly half of them merge, to no effect
        ([59.9, 10.7] + RANDOM / 10, 0.01),
        (1.7e9 + 3600 * np.arange(500.0)[:, None], 1e5),
        (TIMES[:, None], 1e6),
    ],
)
def test_an_offset_that_the_function_hardly_sees_is_accepted(points, length):
    K = jaxqlp.Kernel(gaussian(length), points[:50], points)
    exact = np.exp(-((points[:50, None] - points) ** 2).sum(-1) / (2 * length**2))
    assert distance(K @ np.ones(len(points)), exact.sum(1)) < 1e-3


def test_ordinary_points_compile_nothing():
    noisy_constant = np.c_[TABLE, (1 + TABLE[:, 0]) - TABLE[:, 0]]
    saturated = np.tanh(30 * TABLE)
    with compilations() as compiled:
        for points in (
            RANDOM,
            normal((2, 5000), float),
            TABLE[:1],
            noisy_constant,
            saturated,
        ):
            jaxqlp.Kernel(gaussian(1.0), points)
    assert not compiled


@pytest.mark.parametrize(
    ("scale", "size"), [(1e60, "large"), (1e-60, "small"), (1e-39, "small")]
)
@pytest.mark.parametrize(
    "call",
    [
        lambda A: jaxqlp.rqlp(KEY, A, 2),
        lambda A: jaxqlp.cpqr(np.stack([TABLE, A])),
        lambda A: jaxqlp.rqlp(KEY, A * 1j, 2),
        lambda A: jaxqlp.rqlp(KEY, scipy.sparse.csr_array(A), 2),
        lambda A: jaxqlp.rqlp(KEY, aslinearoperator(A), 2),
        lambda A: jaxqlp.pca(KEY, A, 2),
        lambda A: jaxqlp.pca(KEY, np.c_[TABLE, A[:, 0]], 2, scale=True),
        lambda A: jaxqlp.pca(
            KEY, scipy.sparse.csr_array(np.c_[TABLE, A]), 2, scale=True
        ),
        lambda A: jaxqlp.Kernel(jnp.dot, A),
        lambda A: jaxqlp.Kernel(jnp.dot, TABLE) @ A[:, 0],
    ],
)
def test_values_out_of_range_are_refused(call, scale, size):
    with pytest.raises(ValueError, match=f"entries too {size} for"):
        call(scale * TABLE)


def test_entries_may_underflow_beside_larger_ones():
    A = np.eye(60)[::-1] @ np.exp(
        -((np.arange(60.0)[:, None] - [1, 2, 3, 4, 5, 6]) ** 2)
    )
    assert distance(product(jaxqlp.rqlp(KEY, A, 6)), A) < 1e-5
    assert not product(jaxqlp.rqlp(KEY, 0 * A, 6)).any()
    result = jaxqlp.pca(KEY, np.c_[TABLE - TABLE.mean(0), 1e-60 * TABLE] * 1e-25, 2)
    assert np.isfinite(result.transform(np.full(12, 1e-60))).all()


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("phase", [1, 1j])
def test_a_linear_operator_is_centred_before_it_is_narrowed(scale, phase):
    X = np.c_[TIMES, TABLE * [9, 7, 5, 3, 2, 1], np.full(60, 0.1)] * phase
    Z = (X - X.mean(0))[:, :-1] / (X.std(0)[:-1] if scale else 1)
    result = jaxqlp.pca(KEY, aslinearoperator(X), 3, scale=scale)
    assert_close(result.singular_values, np.linalg.svd(Z)[1][:3], 1e-5)
    for given in (X, aslinearoperator(X)):
        assert_close(result.transform(given), result.scores, 1e-5)
