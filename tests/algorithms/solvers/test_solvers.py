"""`eigsh` and `svds` against LAPACK, above all on spectra that mislead Lanczos."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import LinearOperator

import jaxqlp
from tests.helpers import (
    KEY,
    assert_close,
    assert_orthonormal,
    distance,
    eps,
    normal,
    optimised_jit,
    widen,
    with_spectrum,
)

M, N, K = 300, 240, 20  # too large to be solved whole
FLAT = np.linspace(1, 0, N)


def then(leading, rest=0.5 * FLAT):
    return np.r_[leading, rest][:N]


SPECTRA = {
    "flat": FLAT,
    "steep": 0.3 ** np.arange(N),
    "more copies than the block": then([1.0] * 19, 0.98 * FLAT),
    "copies across the cut": then([1.0] * 3 + [0.9] * 40, 0.85 * FLAT),
    "two repeated values": then([1.0] * 9 + [0.52] * 10),
    "tight cluster": then(1 - 1e-7 * np.arange(18), 0.95 * FLAT),
    "loose cluster": then(1 - 2e-5 * np.arange(18), 0.95 * FLAT),
    "rank below k": then([3, 2, 1], 0 * FLAT),
    "projector": then([1.0] * 12, 0 * FLAT),
    "identity": np.ones(N),
    "zero": np.zeros(N),
}


def hermitian(values, dtype=np.float32, seed=0):
    n = len(values)
    Q = np.linalg.qr(widen(normal((n, n), dtype, seed)))[0]
    A = (Q * values) @ Q.conj().T
    return ((A + A.conj().T) / 2).astype(dtype)


def default_rtol(A):
    return 1e-5 if np.finfo(A.dtype).bits == 32 else 1e-12


def assert_signed(V):
    peaks = np.take_along_axis(widen(V), abs(widen(V)).argmax(0)[None], 0)
    assert np.allclose(peaks, abs(peaks))


def assert_eigenpairs(f, A, which="largest"):
    exact, V, rtol = scipy.linalg.eigvalsh(widen(A)), widen(f.vectors), default_rtol(A)
    norm = abs(exact).max()
    scores = {"largest": exact, "smallest": -exact, "magnitude": abs(exact)}[which]
    wanted = exact[np.argsort(-scores)][: V.shape[1]]
    assert f.converged and f.vectors.dtype == A.dtype and not np.any(f.coupling)
    assert abs(widen(f.values) - wanted).max() <= 2 * rtol * norm
    residuals = np.linalg.norm(
        (widen(A) @ V - V * widen(f.values)) / (norm or 1), axis=0
    )
    assert residuals.max() <= rtol + 4 * eps(A)
    assert np.allclose(f.residuals, residuals, rtol=0.1, atol=16 * eps(A))
    assert_orthonormal(f.vectors)


def assert_triplets(f, A):
    exact, rtol = scipy.linalg.svdvals(widen(A)), default_rtol(A)
    U, S, V, unit = widen(f.U), widen(f.S), widen(f.Vh).conj().T, exact[0] or 1
    assert f.converged and f.U.dtype == A.dtype and not np.any(f.coupling)
    assert abs(S - exact[: len(S)]).max() <= 2 * rtol * exact[0]
    both = np.vstack([widen(A) @ V - U * S, widen(A).conj().T @ U - V * S])
    residuals = np.linalg.norm(both / unit, axis=0)
    assert residuals.max() <= rtol + 4 * eps(A)
    assert np.allclose(f.residuals, residuals, rtol=0.1, atol=16 * eps(A))
    assert_orthonormal(f.U)
    assert_orthonormal(f.Vh.T)


eigsh = optimised_jit(lambda A, key=KEY: jaxqlp.eigsh(key, A, K))
svds = optimised_jit(lambda A, key=KEY: jaxqlp.svds(key, A, K))


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_hard_spectra(name, dtype):
    values = SPECTRA[name]
    for A in (hermitian(values, dtype), np.diag(values).astype(dtype)):
        assert_eigenpairs(eigsh(A), A)
    diagonal = (np.eye(M, N) * values).astype(dtype)
    for A in (with_spectrum(values, (M, N), dtype), diagonal):
        assert_triplets(svds(A), A)


def test_signs_are_those_of_svd():
    assert_signed(eigsh(hermitian(FLAT)).vectors)
    A = with_spectrum(FLAT, (M, N))
    assert_signed(svds(A).Vh.T)
    assert_close(svds(A, jax.random.key(1))[:3], svds(A)[:3], 1e-2)


@pytest.mark.parametrize("which", ["largest", "smallest", "magnitude"])
def test_each_end_of_an_indefinite_matrix(which):
    hidden = then([1, 0.999, 0.998, 0.997, 0.996, -1.001], -0.99 * FLAT)
    for values in (np.linspace(-1, 0.98, N), hidden, -1 - FLAT, then([-1] * 12)):
        A = hermitian(values)
        assert_eigenpairs(jaxqlp.eigsh(KEY, A, 3, which=which), A, which)


@pytest.mark.parametrize(("which", "sign"), [("smallest", 1), ("largest", -1)])
def test_all_of_the_wanted_values_may_be_zero(which, sign):
    for values in (SPECTRA["rank below k"], then([0] * 9, 1 + FLAT)):
        A = hermitian(sign * values)
        assert_eigenpairs(jaxqlp.eigsh(KEY, A, 3, which=which), A, which)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_graph_laplacian_shows_its_components(dtype):
    ring = np.roll(np.eye(25), 1, axis=0)
    A = np.kron(np.eye(11), 2 * np.eye(25) - ring - ring.T).astype(dtype)
    f = jaxqlp.eigsh(KEY, scipy.sparse.csr_array(A), 14, which="smallest")
    assert_eigenpairs(f, A, "smallest")
    assert np.sum(f.values < 1e-3) == 11


@pytest.mark.parametrize(("shape", "k"), [((7, 30), 7), ((30, 7), 7), ((1, 1), 1)])
def test_k_up_to_the_shorter_side(shape, k):
    for values in (np.arange(k, 0.0, -1), np.arange(k) < 2):
        A = with_spectrum(values, shape, np.complex64)
        assert_triplets(f := jaxqlp.svds(KEY, A, k), A)
        assert distance(f.reconstruct(), A) < 100 * eps(A)
        A = hermitian(values, np.complex64)
        assert_eigenpairs(f := jaxqlp.eigsh(KEY, A, k), A)
        assert distance(f.reconstruct(), A) < 100 * eps(A)


@pytest.mark.x64
def test_singular_values_far_below_the_root_of_eps():
    values = 10.0 ** -np.arange(0, 30, 0.65)
    f = jaxqlp.svds(KEY, with_spectrum(values, (N, M), np.float64), K)
    assert values[K - 1] < 1e-12
    assert np.allclose(f.S, values[:K], rtol=1e-3, atol=0)


@pytest.mark.parametrize("scale", [1e-29, 1e-15, 1e20, 1e37])
def test_any_scale(scale):
    A = hermitian(scale * SPECTRA["more copies than the block"])
    assert_eigenpairs(eigsh(A), A)
    A = with_spectrum(scale * FLAT, (M, N))
    assert_triplets(svds(A), A)


def test_running_out_gives_the_best_so_far():
    A = hermitian(FLAT)
    short, longer = (jaxqlp.eigsh(KEY, A, K, max_iters=count) for count in (1, 3))
    assert not short.converged and not longer.converged
    assert np.all(short.values < longer.values) and np.all(
        longer.values < FLAT[:K] + 1e-6
    )
    true = np.linalg.norm(
        A @ short.vectors - short.vectors * short.values[None], axis=0
    )
    assert np.allclose(short.residuals, true, rtol=0.05)
    assert_orthonormal(short.vectors)


def test_whenever_it_stops_the_flag_is_true_only_of_the_right_values():
    values = SPECTRA["more copies than the block"]
    results = [
        jaxqlp.eigsh(KEY, hermitian(values), K, max_iters=i) for i in range(1, 60)
    ]
    assert results[-1].converged
    for f in results:
        assert not f.converged or np.allclose(f.values, values[:K], atol=1e-5)
    assert any(f.residuals.max() <= 1e-5 and not f.converged for f in results)


def test_a_tolerance_out_of_reach_ends_at_rounding_error():
    f = jaxqlp.eigsh(KEY, hermitian(FLAT), K, rtol=0.0)
    assert not f.converged and f.residuals.max() < 48 * eps(f.values)


@pytest.mark.parametrize("n", [N, 12])
def test_a_matrix_that_is_not_hermitian_gives_nan(n):
    nearly = np.diag(np.arange(n, dtype="f4"))
    nearly[-1, -2] = n / 10
    shift = np.roll(np.eye(n, dtype="f4"), 1, 0)
    for A in (normal((n, n)), np.triu(hermitian(FLAT[:n])), shift, nearly):
        f = jaxqlp.eigsh(KEY, A, min(K, n // 2))
        assert np.isnan(f.values).all() and not f.converged


def test_each_matrix_of_a_batch_goes_its_own_way():
    names = "flat", "two repeated values", "zero"
    batch = np.stack([hermitian(SPECTRA[name]) for name in (*names, "flat")])
    batch[-1, 5, 5] = np.inf
    for solver, check in (
        (jaxqlp.eigsh, assert_eigenpairs),
        (jaxqlp.svds, assert_triplets),
    ):
        f = solver(KEY, batch, K)
        for i in range(3):
            check(jax.tree.map(lambda x, i=i: x[i], f), batch[i])
        assert np.isnan(f.reconstruct()[-1]).all() and not f.converged[-1]


class Counting(LinearOperator):
    """It has no adjoint, which `eigsh` does not need."""

    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A, self.columns = A, 0

    def _matmat(self, X):
        self.columns += X.shape[1]
        return self.A @ X


@pytest.mark.x64
def test_a_start_saves_products():
    A = Counting(hermitian(np.linspace(1, 0, 500), np.float64))
    before = jaxqlp.eigsh(KEY, A, 4)
    cold, A.columns = A.columns, 0
    A.A = A.A + 1e-9 * hermitian(np.linspace(1, -1, 500), np.float64, seed=1)
    assert_eigenpairs(jaxqlp.eigsh(KEY, A, 4, start=before.vectors), A.A)
    assert A.columns < 0.6 * cold


def test_a_start_of_exact_vectors_does_not_hide_a_clearly_better_value():
    A = np.diag(then([2.0], FLAT)).astype("f4")
    for columns in ([1, 2, 3, 4], [2, 3, 4, 5], [0, 30, 31, 32], [200, 201, 202, 203]):
        start = np.eye(N, dtype="f4")[:, columns]
        assert_eigenpairs(jaxqlp.eigsh(KEY, A, 4, start=start), A)
        assert_triplets(jaxqlp.svds(KEY, A, 4, start=start), A)


@pytest.mark.parametrize("kind", ["SciPy", "BCOO", "Operator"])
def test_every_kind_of_operand(kind):
    A = hermitian(FLAT) * np.tri(N, k=60, dtype="f4") * np.tri(N, k=60, dtype="f4").T
    operand = {
        "SciPy": scipy.sparse.csr_array,
        "BCOO": BCOO.fromdense,
        "Operator": lambda A: jaxqlp.Operator(lambda X: jnp.dot(A, X), A.shape, "f4"),
    }[kind](A)
    assert_eigenpairs(jaxqlp.eigsh(KEY, operand, 3), A)
    assert_triplets(jaxqlp.svds(KEY, jaxqlp.centered(operand), 3), A - A.mean(0))


def test_memory_does_not_grow_with_the_iterations():
    def scratch(count):
        call = jax.jit(lambda A: jaxqlp.eigsh(KEY, A, 3, max_iters=count))
        return (
            call.lower(hermitian(FLAT)).compile().memory_analysis().temp_size_in_bytes
        )

    assert scratch(10**6) <= 1.05 * scratch(5)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((6, 5), {}, "square, Hermitian"),
        ((2, 2), {}, "k=3 exceeds"),
        ((5, 5), {"which": "LA"}, "which must be one of"),
        ((5, 5), {"rtol": -1.0}, "rtol must be zero or positive"),
        ((5, 5), {"max_iters": 0}, "max_iters must be at least 1"),
        ((5, 5), {"start": np.ones((5, 4))}, "j <= 3"),
    ],
)
def test_bad_arguments(shape, options, message):
    with pytest.raises(ValueError, match=message):
        jaxqlp.eigsh(KEY, np.ones(shape), 3, **options)
