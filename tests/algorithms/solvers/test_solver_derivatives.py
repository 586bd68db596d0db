"""The solvers' derivatives, against full factorisations and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from jax.tree_util import Partial

import jaxqlp
from tests.algorithms.solvers.test_solvers import hermitian
from tests.helpers import (
    KEY,
    assert_close,
    central_difference,
    normal,
    with_spectrum,
)

pytestmark = pytest.mark.x64
M, N, K = 130, 120, 4  # just too large to be solved whole
REST = np.linspace(1, -1.2, N - K)


def signed(V):
    peaks = jnp.take_along_axis(V, abs(V).argmax(0)[None], 0)
    return peaks.conj() / abs(peaks).astype(V.dtype)


def full_eigh(A, which="largest"):
    values, V = jnp.linalg.eigh(A)
    scores = {"largest": values, "smallest": -values, "magnitude": abs(values)}[which]
    best = jnp.argsort(-scores)[:K]
    return values[best], V[:, best] * signed(V[:, best])


def full_svd(A):
    U, S, Vh = jnp.linalg.svd(A, full_matrices=False)
    phases = signed(Vh[:K].conj().T)
    return U[:, :K] * phases, S[:K], Vh[:K] * phases.conj().T


def best_part(A):
    """By LAPACK, for finite differences."""
    U, S, Vh = np.linalg.svd(A, full_matrices=False)
    return (U[:, :K] * S[:K]) @ Vh[:K]


def loss_of(function):
    def loss(A):
        leaves = enumerate(jax.tree.leaves(function(A)))
        return sum(
            jnp.vdot(normal(x.shape, x.dtype, i), x + x**2).real for i, x in leaves
        )

    return loss


def derivatives(function):
    """Forward, reverse, and forward over reverse."""

    @jax.jit
    def along(A, dA):
        forward = jax.jvp(function, (A,), (dA,))[1]
        return forward, jax.jvp(jax.grad(loss_of(function)), (A,), (dA,))

    return along


@pytest.mark.parametrize(
    ("which", "dtype"),
    [("largest", np.complex128), ("smallest", np.float64), ("magnitude", np.float64)],
)
def test_eigsh_matches_eigh(which, dtype):
    A, dA = hermitian(np.r_[3, -2.5, 2, 1.5, REST], dtype), normal((N, N), dtype, 1)
    ours = derivatives(lambda A: jaxqlp.eigsh(KEY, A, K, which=which)[:2])
    assert_close(ours(A, dA), derivatives(lambda A: full_eigh(A, which))(A, dA), 1e-8)


@pytest.mark.parametrize(
    ("shape", "dtype"), [((M, N), np.complex128), ((K, 9), np.float64)]
)
def test_svds_matches_svd(shape, dtype):
    A, dA = normal(shape, dtype), normal(shape, dtype, 1)
    ours = derivatives(lambda A: jaxqlp.svds(KEY, A, K)[:3])
    assert_close(ours(A, dA), derivatives(full_svd)(A, dA), 1e-8)


@pytest.mark.parametrize("solver", [jaxqlp.eigsh, jaxqlp.svds])
def test_the_product_is_exact_at_repeated_values(solver):
    A, dA = hermitian(np.r_[3, 2, 2, 2, REST], np.float64), normal((N, N), np.float64)
    dA += dA.T

    def product(A):
        return solver(KEY, A, K).reconstruct()

    gradient = jax.jit(jax.grad(loss_of(product)))
    forward, (first, second) = derivatives(product)(A, dA)
    assert_close(forward, central_difference(best_part, A, dA), 1e-6)
    slope = central_difference(loss_of(best_part), A, dA)
    assert_close(np.vdot(first, dA), slope, 1e-6)
    assert_close(second, central_difference(gradient, A, dA, 1e-5), 1e-5)
    twice = jax.grad(lambda A: jnp.vdot(gradient(A), dA))(A)
    assert_close(twice, second, 1e-8)


@pytest.mark.parametrize("solver", [jaxqlp.eigsh, jaxqlp.svds])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ties_across_the_cut_leave_gradients_modest(solver, dtype):
    gradient = jax.jit(jax.grad(loss_of(lambda A: solver(KEY, A, K)[:2])))
    tied = np.r_[3, 2, 2, 2, 2, 2, REST[2:]]
    for values in (tied, np.ones(N), np.zeros(N), np.arange(N) < 2):
        assert abs(gradient(hermitian(values, dtype))).max() < 100


def test_a_product_of_low_rank_is_exact_along_its_factors():
    X, Y = normal((M, 2), np.float64), normal((2, N), np.float64)
    ours = jax.grad(loss_of(lambda X: jaxqlp.svds(KEY, X @ Y, K).reconstruct()))
    assert_close(jax.jit(ours)(X), jax.grad(loss_of(lambda X: X @ Y))(X), 1e-9)


@pytest.mark.parametrize("scale", [1.0, 1e-25, 1e25])
def test_single_precision_at_any_scale(scale):
    A = with_spectrum(np.r_[4, 3, 2, 1.5, abs(REST)], (M, N))
    ours = jax.jit(jax.grad(loss_of(lambda A: jaxqlp.svds(KEY, A, K).Vh)))
    exact = jax.grad(loss_of(lambda A: full_svd(A)[2]))(A.astype(float))
    assert_close(ours(A * np.float32(scale)), exact / scale, 1e-3)


@pytest.mark.parametrize("kind", ["sparse", "operator"])
def test_gradients_reach_an_operands_arrays(kind):
    A = hermitian(np.r_[4, 3, 2, 1.5, REST], np.float64)
    places = np.argwhere(np.ones_like(A))

    def solved(A):
        if kind == "sparse":
            return jaxqlp.eigsh(KEY, BCOO((A.ravel(), places), shape=A.shape), K)[:2]
        operator = jaxqlp.Operator(Partial(jnp.matmul, A), A.shape, A.dtype)
        return jaxqlp.eigsh(KEY, operator, K)[:2]

    ours, exact = (jax.jit(jax.grad(loss_of(f)))(A) for f in (solved, full_eigh))
    assert_close(ours, exact, 1e-8)


@pytest.mark.parametrize("solver", [jaxqlp.eigsh, jaxqlp.svds])
def test_values_alone_need_no_solve(solver):
    def solves(field):
        gradient = jax.grad(lambda A: getattr(solver(KEY, A, K), field).sum())
        return "custom_linear_solve" in jax.jit(gradient).lower(np.eye(N)).as_text(
            debug_info=True
        )

    values, vectors = ("values", "vectors") if solver is jaxqlp.eigsh else "SU"
    assert solves(vectors) and not solves(values)
