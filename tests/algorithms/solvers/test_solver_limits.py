"""The solvers near rounding error: long runs, narrow gaps and misleading starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.tree_util import Partial

import jaxqlp
from jaxqlp._algorithms.solvers.progress import Progress
from tests.algorithms.solvers.test_solvers import Counting, hermitian
from tests.helpers import KEY, normal, optimised_jit, widen, with_spectrum


def scale_rows(d, X):
    return d[:, None] * X


def diagonal(d):
    product = Partial(scale_rows, d)
    return jaxqlp.Operator(product, 2 * d.shape, d.dtype, rmatmat=product)


@optimised_jit
def smallest_ten(d):
    f = jaxqlp.eigsh(KEY, diagonal(d), 10, which="smallest")
    return f, f.error_bounds(diagonal(d))


def test_a_long_run_keeps_its_accuracy():
    d = np.logspace(-4, 0, 1000, dtype="f4")
    f, bounds = smallest_ten(d)
    assert f.converged and np.allclose(f.values, d[:10], rtol=1e-3, atol=0)
    assert np.all(bounds < f.values / 10)


def test_bounds_show_converged_values_that_have_no_right_digit():
    d = np.r_[np.geomspace(1e-12, 1e-9, 6), np.linspace(0.01, 1, 994)].astype("f4")
    f, bounds = smallest_ten(d)
    assert f.converged and np.all(abs(f.values - d[:10]) <= bounds)
    assert (bounds < abs(f.values)).tolist() == [False] * 6 + [True] * 4


def test_the_second_value_of_a_long_path():
    n = 5000
    steps = scipy.sparse.eye(n - 1, n, dtype="f4") - scipy.sparse.eye(n - 1, n, 1, "f4")
    A = scipy.sparse.csr_array(steps.T @ steps)
    f = jaxqlp.eigsh(KEY, A, 4, which="smallest")
    exact = 4 * np.sin(np.pi * np.arange(4) / (2 * n)) ** 2
    assert f.converged and np.all(abs(f.values - exact) <= f.error_bounds(A))
    assert f.values[1] < f.error_bounds(A)[1]


@pytest.mark.parametrize("solver", [jaxqlp.eigsh, jaxqlp.svds])
def test_bounds_are_the_absolute_residuals_in_a_batch_at_any_scale(solver):
    values, scales = 0.1 ** np.arange(12), np.array([1, 1e-25, 1e25, 0], "f4")
    is_square = solver is jaxqlp.eigsh
    A = hermitian(values, "c8") if is_square else with_spectrum(values, (15, 12), "c8")
    A = scales[:, None, None] * A
    f = solver(KEY, A, 12)
    S = widen(f.values if is_square else f.S)
    bounds = f.error_bounds(A)
    exact = np.linalg.eigvalsh(widen(A))[:, ::-1] if is_square else svdvals(A)
    assert np.all(abs(S[..., None] - exact[:, None]).min(-1) <= bounds)
    assert np.all(bounds <= 1e-5 * scales[:, None])
    assert np.all(bounds[:3, -3:] > abs(S[:3, -3:]) / 10)
    # Against 2 A, each residual is as long as its value.
    doubled = jax.jit(jax.vmap(type(f).error_bounds))(f, 2 * A)
    assert np.allclose(doubled[:, :3], S[:, :3], rtol=1e-3, atol=0)
    for other in (A[0], A[..., :-1], A.real):
        with pytest.raises(ValueError, match="the matrix that was solved"):
            f.error_bounds(other)


def svdvals(A):
    return np.linalg.svd(widen(A), compute_uv=False)


def gradient_of_form(values, Q, W, chosen):
    """Of ⟨W, V Vᵀ⟩ for V = Q[:, chosen], by perturbation theory."""
    V, rest = Q[:, chosen], Q[:, ~chosen]
    gaps = values[None, chosen] - values[~chosen, None]
    G = rest @ (rest.T @ (W + W.T) @ V / gaps) @ V.T
    return (G + G.T) / 2


def relative_error(ours, exact):
    return np.linalg.norm(ours - exact) / np.linalg.norm(exact)


def test_gradients_across_gaps_below_rtol_are_as_good_as_a_full_solvers():
    A, W = hermitian(np.logspace(0, 4, 400)), normal((400, 400), seed=1)

    @optimised_jit
    def gradient(A, chosen):
        def form(A):
            f = jaxqlp.eigsh(KEY, A, 12, which="smallest")
            return jnp.vdot(W, (f.vectors * chosen[None]) @ f.vectors.T), f.converged

        return jax.grad(form, has_aux=True)(A)

    for count in (12, 6):  # the cut, and a gap among the wanted values
        chosen = np.arange(400) < count
        ours, converged = gradient(A, chosen[:12].astype("f4"))
        exact = gradient_of_form(*scipy.linalg.eigh(widen(A)), W, chosen)
        assert converged and relative_error(ours, exact) < 0.05


def test_singular_vectors_across_a_gap_near_rtol():
    values = np.r_[1, 1 - 1e-5 - np.linspace(0, 1, 399) ** 2.5 * 0.9]
    A, W = with_spectrum(values, (420, 400)), normal((400, 400), seed=1)

    def form(A):
        f = jaxqlp.svds(KEY, A, 1)
        return jnp.vdot(W, f.Vh.T @ f.Vh), f.converged

    ours, converged = optimised_jit(jax.grad(form, has_aux=True))(A)
    squares, V = scipy.linalg.eigh(widen(A).T @ widen(A))
    exact = 2 * widen(A) @ gradient_of_form(squares, V, W, np.arange(400) == 399)
    assert converged and relative_error(ours, exact) < 0.05


@pytest.mark.parametrize("solver", [jaxqlp.eigsh, jaxqlp.svds])
@pytest.mark.parametrize("n", [5000, 100_000])
def test_a_start_hides_no_value_beyond_the_margin(solver, n):
    start, given = np.eye(n, 5, dtype="f4"), 1 + 1e-3 * np.arange(5.0)[::-1]

    @optimised_jit
    def solve(key, d):
        f = solver(key, diagonal(d), 5, start=start)
        return f.values if solver is jaxqlp.eigsh else f.S, f.converged

    for hidden, top, keys in ((1.2, 0.98, 1), (1.055, 0.99, 8 if n == 5000 else 1)):
        d = np.r_[given, hidden, np.linspace(top, 0, n - 6)].astype("f4")
        for key in jax.random.split(KEY, keys):
            values, converged = solve(key, d)
            assert converged and np.allclose(values, np.r_[hidden, given[:4]], 1e-5)


class Noisy(Counting):
    def _matmat(self, X):
        noise = normal(X.shape, seed=self.columns) * np.linalg.norm(X, axis=0)
        return (super()._matmat(X) + 5e-5 * noise).astype("f4")


def test_a_run_ends_when_it_stagnates():
    d = np.logspace(-3.5, 0, 300, dtype="f4")
    A = Noisy(scipy.sparse.diags_array(d))
    f = jaxqlp.eigsh(KEY, A, 10, which="smallest")
    assert not f.converged and abs(f.values - d[:10]).max() < 1e-3  # the noise's norm
    assert A.columns < 800 * 40  # cycles of 40 products; 10,000 are allowed


def test_slow_progress_in_either_values_or_residuals_is_not_stagnation():
    @jax.jit
    def first_stagnation(scores, excesses):
        def step(progress, x):
            progress = progress.after(x[0][None], x[1], jnp.float32(1e-6))
            return progress, progress.has_stagnated

        flags = jax.lax.scan(step, Progress.none(1, scores[0]), (scores, excesses))[1]
        return jnp.where(flags.any(), flags.argmax(), -1)

    t = np.arange(1, 10_001, dtype="f4")
    assert first_stagnation(1e-8 * t, 1 + 0 * t) == -1
    assert first_stagnation(0 * t, t**-0.25) == -1
    assert 1500 < first_stagnation(0 * t, 1 / np.minimum(t, 1000)) <= 2001


def test_error_bounds_do_not_underflow():
    A = np.float32(8e-34) * np.diag(np.linspace(1, 2, 60, dtype=np.float32))
    exact = np.float64(np.diag(A))[::-1][:3]
    pairs, triplets = jaxqlp.eigsh(KEY, A, 3), jaxqlp.svds(KEY, A, 3)
    for f, values in ((pairs, pairs.values), (triplets, triplets.S)):
        bounds = np.float64(f.error_bounds(A))
        assert (abs(np.float64(values) - exact) <= bounds).all()
        assert ((bounds > 0) & (bounds < 1e-4 * exact)).all()
