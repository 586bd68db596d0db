"""The methods of `PivotedCholesky`, against closed forms and exact arithmetic."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax.scipy.sparse.linalg import cg

import jaxqlp
from tests.helpers import (
    KEY,
    assert_close,
    distance,
    eps,
    normal,
    optimised_jit,
    quick,
    widen,
    with_spectrum,
)
from tests.kernel_functions import gaussian, gaussian_matrix, points


def of(F):
    return jaxqlp.PivotedCholesky(F, None, None, None)


def by_svd(F, b, ridge):
    """The solution, Fᴴ times it, and the log-determinant, without any cancellation."""
    roots = np.broadcast_to(widen(ridge), len(F))[:, None] ** 0.5
    U, s, Vh = np.linalg.svd(widen(F) / roots)
    parts, squares = U.conj().T @ (b / roots), np.pad(s**2, (0, len(F) - len(s)))
    parts /= 1 + squares[:, None]
    z = Vh.conj().T @ (s[:, None] * parts[: len(s)])
    return U @ parts / roots, z, np.sum(np.log1p(squares) + 2 * np.log(roots[:, 0]))


@pytest.mark.parametrize("dtype", [quick(np.float32), np.complex64])
@pytest.mark.parametrize("n", [40, 700])
@pytest.mark.parametrize("is_uneven", [False, True])
def test_solve_and_logdet_at_any_ridge(dtype, n, is_uneven):
    """With 40 rows F is square, so that even a tiny ridge leaves a benign matrix."""
    F, b = with_spectrum(np.linspace(1, 0.2, 40), (n, 40), dtype), normal((n, 2), dtype)
    F = F * np.logspace(0, -3 * (n > 40), 40, dtype="f4")
    shape = np.logspace(0, 3, n, dtype="f4") if is_uneven else np.float32(1)
    both = optimised_jit(lambda F, r: (of(F).solve(b, r), of(F).logdet(r)))
    for ridge in np.logspace(6, -10 if n == 40 else -30, 19, dtype="f4"):
        (x, logdet), expected = both(F, ridge * shape), by_svd(F, b, ridge * shape)
        assert distance(x, expected[0]) < 100 * eps(F)
        assert abs(float(logdet) - expected[2]) < 10 * eps(F) * n * (
            7 + abs(np.log(ridge))
        )


def test_a_right_side_in_the_range_leaves_a_small_residual():
    X = points(1000)
    f = jaxqlp.pivoted_cholesky(KEY, jaxqlp.Kernel(gaussian(0.5), X), 60)
    F, b = widen(f.factor), np.asarray(f @ normal(1000))
    for ridge in (1e-2, 1e-4, 1e-6, 1e-8):
        x = widen(f.solve(b, ridge))
        bound = 10 * eps(X) * np.linalg.norm(F, 2) ** 2 * np.linalg.norm(x)
        assert np.linalg.norm(F @ (F.T @ x) + ridge * x - b) < bound


@pytest.mark.parametrize("n", [20, 500])
def test_gradients_at_a_tiny_ridge(n):
    F, b = np.zeros((n, 24), "f4"), normal((n, 1))
    F[:, :20] = with_spectrum(np.linspace(30, 5, 20), (n, 20))
    F = F[:, : min(n, 24)]

    @optimised_jit
    def gradients(F, ridge):
        fit = jax.grad(lambda F, r: jnp.sum(b * of(F).solve(b, r)), (0, 1))
        return fit(F, ridge), jax.grad(lambda F, r: of(F).logdet(r), (0, 1))(F, ridge)

    U, s, Vh = np.linalg.svd(widen(F), full_matrices=False)
    for ridge in np.logspace(0, -8, 5, dtype="f4"):
        x, z, _ = by_svd(F, b, ridge)
        trace = np.sum(1 / (s**2 + ridge)) + (n - len(s)) / float(ridge)
        expected = (
            (-2 * x @ z.T, -np.sum(x * x)),
            (2 * U * (s / (s**2 + ridge)) @ Vh, trace),
        )
        assert_close(gradients(F, ridge), expected, 1e-4)


@pytest.mark.parametrize(("n", "tiny"), [(300, 3), (8, 8)])
def test_a_ridge_that_is_tiny_in_some_rows_and_huge_in_others(n, tiny):
    F = with_spectrum(np.linspace(9, 3, 8), (n, 8))
    both = optimised_jit(jax.value_and_grad(of(F).logdet))
    for small in np.logspace(-2, -12, 6):
        ridge = np.where(np.arange(n) < tiny, small, 0.1).astype("f4")
        ridge[tiny + 1 : tiny + 2] = 3e38  # a row that is masked out
        M = widen(F) @ widen(F).T + np.diag(ridge)
        logdet, slopes = both(ridge)
        assert np.isclose(logdet, np.linalg.slogdet(M)[1], 1e-5)
        assert np.allclose(slopes, np.linalg.inv(M).diagonal(), 1e-4, 1e-30)


def test_batches_broadcast():
    F, b = normal((2, 3, 20, 4)), normal((5, 1, 3, 20, 2), np.complex64)
    f, K = of(F), widen(F) @ widen(F).mT
    for ridge in (2, 1 + points(20)[:, 0], 1 + points(3)[:, :1], 1 + F[..., 0] ** 2):
        M = K + np.broadcast_to(ridge, (2, 3, 20))[..., None] * np.eye(20)
        assert distance(f.solve(b, ridge), np.linalg.solve(M, b)) < 1e-5
        assert distance(f.logdet(ridge), np.linalg.slogdet(M)[1]) < 1e-5
    v = b[0, 0, 0, :, 0]
    assert distance(f.solve(v, ridge), np.linalg.solve(M, v)) < 1e-5
    assert_close([f @ b, v @ f, f.reconstruct()], [K @ b, v @ K, K], 1e-5)


def test_it_is_a_matrix_to_the_rest_of_the_library():
    f = of(F := normal((30, 4), np.complex64))
    K = F @ F.conj().T
    assert distance(jaxqlp.LowRank.of(f).reconstruct(), K) < 1e-5
    assert distance(jaxqlp.lowrank(KEY, f, 4).reconstruct(), K) < 1e-5


@pytest.mark.x64
def test_it_preconditions_conjugate_gradients_in_jax_and_lineax():
    X, y, ridge = points(500, dtype=float), normal(500, float), 1e-3
    K = jaxqlp.Kernel(gaussian(0.15), X)
    f = jaxqlp.pivoted_cholesky(KEY, K, 120)
    expected = np.linalg.solve(gaussian_matrix(0.15, X) + ridge * np.eye(500), y)

    def times(x):
        return K @ x + ridge * x

    def operator(function):
        shape = jax.ShapeDtypeStruct(y.shape, y.dtype)
        return lx.FunctionLinearOperator(function, shape, lx.positive_semidefinite_tag)

    assert distance(cg(times, y, tol=0, maxiter=25)[0], expected) > 0.1
    for M in (lambda b: f.solve(b, ridge), f.preconditioner(ridge)):
        assert distance(cg(times, y, tol=0, maxiter=25, M=M)[0], expected) < 1e-8
        options = {"preconditioner": operator(M)}
        found = lx.linear_solve(operator(times), y, lx.CG(1e-7, 1e-7), options=options)
        assert distance(found.value, expected) < 1e-8 and found.stats["num_steps"] < 30


@pytest.mark.x64
def test_a_gradient_passes_through_preconditioned_conjugate_gradients():
    X, y = points(200, dtype=float), normal(200, float)

    def fit(length):
        K = jaxqlp.Kernel(gaussian(length), X)
        M = jaxqlp.pivoted_cholesky(KEY, K, 40).preconditioner(0.1)
        return y @ cg(lambda x: K @ x + 0.1 * x, y, tol=1e-12, M=M)[0]

    low, high = (
        y @ np.linalg.solve(gaussian_matrix(0.2 + h, X) + 0.1 * np.eye(200), y)
        for h in (-1e-6, 1e-6)
    )
    assert np.isclose(jax.jit(jax.grad(fit))(0.2), (high - low) / 2e-6, 1e-6)


@pytest.mark.parametrize("ridge", [0.0, -1.0, np.nan, np.r_[np.ones(7), -1e-9]])
def test_a_traced_ridge_that_is_not_positive_gives_nan(ridge):
    f = of(normal((8, 8)))
    results = jax.jit(lambda r: (f.solve(np.ones(8), r), f.logdet(r)))(
        np.float32(ridge)
    )
    assert all(np.isnan(x).all() for x in results)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("ridge", "error", "message"),
    [
        (0, ValueError, "ridge must be positive"),
        (jnp.float32(-1), ValueError, "ridge must be positive.*holds -1"),
        (np.r_[np.ones(7), np.nan], ValueError, "holds nan"),
        (1e-60, ValueError, "range of float32"),
        (1j, TypeError, "must be real"),
        (np.ones(3), ValueError, r"needs a scalar, or \(8,\)"),
        (np.ones((8, 1)), ValueError, "ridge has shape"),
    ],
)
def test_a_bad_ridge_is_named(ridge, error, message):
    f = of(normal((8, 3)))
    for call in (f.logdet, f.preconditioner, lambda ridge: f.solve(np.ones(8), ridge)):
        with pytest.raises(error, match=message):
            call(ridge)
    with pytest.raises(ValueError, match=r"b has shape \(3,\)"):
        f.solve(np.ones(3), 1.0)
