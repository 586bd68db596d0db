"""The paper's figures and bounds, and its algorithms written again with LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxqlp
from jaxqlp import gallery
from jaxqlp._algorithms.qlp.erqlp import inner_iteration
from tests.helpers import (
    KEY,
    TALL,
    assert_close,
    assert_orthonormal,
    assert_well_formed,
    distance,
    normal,
    product,
    with_spectrum,
)

pytestmark = pytest.mark.x64
N, K = 2000, 120


def err(singular_values, l_values):
    return np.abs(singular_values[:K] - np.asarray(l_values)[:K]).max()


def paper_columns(A, key=KEY):
    factors = jaxqlp.rqlp(key, A, K), *(jaxqlp.erqlp(key, A, K, d=d) for d in (2, 4))
    return [f.l_values for f in factors]


def test_heat_row_to_three_digits():
    A = gallery.heat(N)
    sigma = scipy.linalg.svdvals(A)
    errors = [f"{err(sigma, values):.2e}" for values in paper_columns(A)]
    assert errors == ["8.62e-02", "1.32e-02", "4.89e-03"]

    # The paper stops at an even count, where the triangle is an upper one.
    V = jaxqlp.rqlp(KEY, A, K).Q
    T = np.linalg.qr(jaxqlp.cpqr(V.T @ A).R.T, mode="r")
    iterate, identity = jax.jit(inner_iteration), jnp.eye(K + 5)
    middles = [iterate((identity, T, identity), steps)[1] for steps in range(1, 6)]
    errors = [f"{err(sigma, np.diag(L)):.2e}" for L in middles]
    assert errors == ["8.62e-02", "2.16e-02", "1.32e-02", "7.96e-03", "4.89e-03"]


def test_phillips_row():
    A = gallery.phillips(N)
    sigma = np.sort(abs(scipy.linalg.eigvalsh(A)))[::-1]
    keys = jax.random.split(KEY, 7)
    errors = [[err(sigma, v) for v in paper_columns(A, key)] for key in keys]
    assert np.allclose(np.median(errors, 0), [7.06e-1, 2.4e-1, 1.4e-1], rtol=0.25)


def test_eds_row():
    """Its errors depend on the singular vectors, so take the median over draws."""
    sigma = 2 ** (-np.maximum(np.arange(500) - 29, 0) / 20)  # the rest are below 1e-7
    matrices = (
        gallery.with_spectrum(k, sigma, (N, N)) for k in jax.random.split(KEY, 11)
    )
    errors = [[err(sigma, v) for v in paper_columns(A)] for A in matrices]
    assert np.allclose(np.median(errors, 0), [1.66e-1, 1.2e-1, 8.9e-2], rtol=0.25)


def test_pds_is_within_the_papers_errors():
    """They vary tenfold with the singular vectors, so the table is only a bound."""
    sigma = np.maximum(np.arange(N) - 28.0, 1) ** -2
    errors = [err(sigma, values) for values in paper_columns(gallery.pds(KEY, N))]
    assert errors == sorted(errors, reverse=True)
    assert (np.array(errors) < [9.32e-2, 3.58e-2, 2.50e-2]).all()


@pytest.mark.parametrize("name", ["pds", "eds", "heat", "phillips"])
def test_corollary_2_1_bounds_the_mean_error(name):
    n, k, p = 120, 35, 5
    A = getattr(gallery, name)(*([KEY] if name in ("pds", "eds") else []), n)
    bound = np.sqrt(1 + k / (p - 1)) * np.linalg.norm(scipy.linalg.svdvals(A)[k:])
    fs = jax.vmap(lambda key: jaxqlp.rqlp(key, A, k, p))(jax.random.split(KEY, 100))
    errors = np.linalg.norm(product(fs) - np.asarray(A), axis=(1, 2))
    assert len(set(errors)) == 100
    assert errors.mean() <= bound


def lapack_qlp(B):
    _, R0, _ = scipy.linalg.qr(B, mode="economic", pivoting=True)
    return scipy.linalg.qr(R0.conj().T, mode="economic", pivoting=True)[1].conj().T


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("shape", [TALL, (50, 300)])
def test_l_is_that_of_two_lapack_pivoted_qrs(shape, dtype):
    A = with_spectrum(0.8 ** np.arange(40), shape, dtype)
    assert distance(abs(jaxqlp.qlp(A).L), abs(lapack_qlp(A))) < 1e-13
    f = jaxqlp.rqlp(KEY, A, 8)
    assert distance(abs(f.L), abs(lapack_qlp(np.asarray(f.Q).conj().T @ A))) < 1e-13


@pytest.mark.parametrize("d", [1, 2, 5])
def test_erqlp_takes_unpivoted_steps(d):
    A = normal(TALL, np.float64)
    f, reference = jaxqlp.erqlp(KEY, A, 8, d=d), jaxqlp.rqlp(KEY, A, 8)
    _, R, _ = scipy.linalg.qr(np.asarray(f.Q).T @ A, mode="economic", pivoting=True)
    for _ in range(d + (d % 2 == 0)):
        R = np.linalg.qr(R.T, mode="r")
    assert_well_formed(f)
    assert distance(abs(f.L), abs(R.T)) < 1e-13
    assert distance(product(f), product(reference)) < 1e-13


@pytest.mark.parametrize("b", [1, 5, 100])
def test_brqlp_matches_rqlp_for_any_block_size(b):
    A = normal(TALL, np.float64)
    assert_close(jaxqlp.brqlp(KEY, A, 8, b=b), jaxqlp.rqlp(KEY, A, 8), 1e-12)


def test_brqlp_without_merge_is_block_diagonal():
    A = normal(TALL, np.float64)
    f = jaxqlp.brqlp(KEY, A, 8, b=5, merge=False)
    blocks = [slice(0, 5), slice(5, 10), slice(10, 13)]
    Q, L, P = map(np.asarray, f)
    expected = scipy.linalg.block_diag(*(lapack_qlp(Q[:, j].T @ A) for j in blocks))
    assert np.array_equal(L == 0, expected == 0)
    assert distance(abs(L), abs(expected)) < 1e-13
    assert distance(product(f), product(jaxqlp.rqlp(KEY, A, 8))) < 1e-13
    for X in (Q, *(P[:, j] for j in blocks)):
        assert_orthonormal(X)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_brqlp_stays_orthonormal_where_one_reorthogonalisation_fails(dtype):
    for A in (gallery.heat(200, dtype), scipy.linalg.hilbert(200).astype(dtype)):
        assert_well_formed(jaxqlp.brqlp(KEY, A, 55, b=12))


def test_gallery_entries_and_spectra():
    heat = [0.2159639, 0.1576734, 0.0956747, 0.0647499]
    phillips = [2.7158542, 1.5, 0.1420729, 0, 0, 0, 0, 0]
    expected = np.tril(scipy.linalg.toeplitz(heat)), scipy.linalg.toeplitz(phillips)
    assert_close((gallery.heat(4), gallery.phillips(8)), expected, 1e-6)
    spectra = [
        scipy.linalg.svdvals(make(KEY, 5, t=2, s=2))
        for make in (gallery.pds, gallery.eds)
    ]
    assert np.allclose(
        spectra, [[1, 1, 1 / 4, 1 / 9, 1 / 16], [1, 1, 1 / 4, 1 / 16, 1 / 64]]
    )
    assert gallery.heat(4, np.float32).dtype == np.float32
    with pytest.raises(ValueError, match="multiple of 4"):
        gallery.phillips(6)
