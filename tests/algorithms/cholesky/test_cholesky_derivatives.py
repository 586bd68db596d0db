"""Derivatives of `pivoted_cholesky`, with its pivots fixed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import solve_triangular

import jaxqlp
from tests.helpers import (
    KEY,
    assert_close,
    central_difference,
    distance,
    normal,
    optimised_jit,
    quick,
)
from tests.kernel_functions import gaussian, points

pytestmark = pytest.mark.x64


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(("rank", "k"), [(30, 8), (5, 8)])
@pytest.mark.parametrize("pivoting", ["random", "greedy"])
def test_two_derivatives_of_every_result(dtype, rank, k, pivoting):
    G, dG, b = (normal((30, rank), dtype, seed) for seed in range(3))

    @jax.jit
    def results(G):
        f = jaxqlp.pivoted_cholesky(KEY, G @ G.conj().T, k, pivoting=pivoting)
        ridge = 0.1 + abs(G[:, 0]) ** 2
        solved = f.solve(b * G, ridge), f.solve(b, ridge[0])
        return (
            f.factor,
            f.error + abs(G[0, 0]),
            *solved,
            f.logdet(ridge),
            f.logdet(ridge[0]),
        )

    @jax.jit
    def gradient(G):
        return jax.grad(lambda G: sum(jnp.sum(jnp.sin(x).real) for x in results(G)))(G)

    tangents = jax.jvp(results, (G,), (dG,))[1]
    assert_close(tangents, central_difference(results, G, dG), 1e-6)
    slope = sum(
        np.sum(np.cos(x) * dx).real for x, dx in zip(results(G), tangents, strict=True)
    )
    assert np.isclose(np.sum(gradient(G) * dG).real, slope, 1e-9)
    second = jax.jvp(gradient, (G,), (dG,))[1]
    assert distance(second, central_difference(gradient, G, dG)) < 1e-5


def textbook_likelihood(X, length, noise, y, pivots):
    """By `jnp.linalg`, from the columns of the pivots that are not −1."""
    is_taken, identity = (pivots >= 0).astype(X.dtype), jnp.eye(len(pivots))
    C = jax.vmap(jax.vmap(gaussian(length), (None, 0)), (0, None))(X, X[pivots])
    both = jnp.outer(is_taken, is_taken)
    L = jnp.linalg.cholesky(both * C[pivots] + (1 - both) * identity)
    F = solve_triangular(L, (C * is_taken[None]).T, lower=True).T
    M = F @ F.T + noise * jnp.eye(len(X))
    return y @ jnp.linalg.solve(M, y) + jnp.linalg.slogdet(M)[1]


@pytest.mark.parametrize("pivoting", ["random", "greedy"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_likelihood_at_every_length_scale(dtype, pivoting):
    X, noise = points(600, dtype=dtype), dtype(0.05)
    y = np.sin(4 * X[:, 0]) * X[:, 1] + normal(600, dtype) / 10

    def likelihood(X, length, noise):
        K = jaxqlp.Kernel(gaussian(length), X)
        f = jaxqlp.pivoted_cholesky(KEY, K, 100, pivoting=pivoting)
        return y @ f.solve(y, noise) + f.logdet(noise), f

    gradient = optimised_jit(jax.grad(likelihood, (0, 1, 2), has_aux=True))
    reference = jax.jit(jax.grad(textbook_likelihood, (0, 1, 2)))
    for length in np.logspace(-2, 3, 16, dtype=dtype):
        found, f = gradient(X, length, noise)
        expected = reference(*map(np.float64, (X, length, noise, y)), f.pivots)
        errors = [distance(*pair) for pair in zip(found, expected, strict=True)]
        assert max(errors[1:]) < (1e-2 if dtype == np.float32 else 1e-4)
        assert errors[0] < (5e-2 if dtype == np.float32 else 1e-4)
    assert f.rank < 10


@pytest.mark.parametrize("scale", [quick(1.0), 0.0])
def test_repeated_points_and_a_zero_kernel(scale):
    X, y = points(4, dtype=float)[np.arange(40) % 4], normal(40, float)

    def likelihood(length, is_exact):
        def function(x, y):
            return scale * gaussian(length)(x, y)

        if is_exact:
            M = jax.vmap(jax.vmap(function, (None, 0)), (0, None))(X, X) + jnp.eye(40)
            return y @ jnp.linalg.solve(M, y) + jnp.linalg.slogdet(M)[1]
        f = jaxqlp.pivoted_cholesky(KEY, jaxqlp.Kernel(function, X), 10)
        return y @ f.solve(y, 1.0) + f.logdet(1.0) + f.error

    gradient = jax.jit(jax.value_and_grad(likelihood), static_argnums=1)
    assert_close(gradient(0.4, False), gradient(0.4, True), 1e-9)
