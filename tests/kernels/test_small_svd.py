"""The accelerators' small SVD, run on solvers that drift and fail as a GPU's may."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax

import jaxqlp
from jaxqlp._kernels.small_svd import small_svd
from tests import remainders
from tests.helpers import (
    KEY,
    assert_exact,
    assert_orthonormal,
    branch_of,
    distance,
    eps,
    lowered_for,
    normal,
    optimised_jit,
    widen,
    with_spectrum,
)

SVD, EIGH = lax.linalg.svd, lax.linalg.eigh


def drifting(M, U, s, Vh):
    """Errors of ℓ/2 eps in the vectors, and a bias as large in lengths and values."""
    size = len(M) / 2 * eps(M)
    E, F = (normal(M.shape, M.dtype, seed) for seed in (7, 8))
    E, F = ((X * size / np.linalg.norm(X, 2)).astype(M.dtype) for X in (E, F))
    return (U + U @ E) * (1 + size), s * (1 - size), Vh + F @ Vh


def failing(M, *factors):
    return tuple(X * np.nan for X in factors)


def unconverged(M, U, s, Vh):
    """Finite and orthonormal, but turned by a hundredth of a radian."""
    turn = np.eye(len(M), dtype=M.dtype)
    turn[:2, :2] = scipy.linalg.expm([[0, 0.01], [-0.01, 0]])
    return U @ turn, s, Vh


def stretched(M, U, s, Vh):
    """Wrong only in the vectors of the smallest values, which the product hides."""
    return U.at[:, -1].multiply(1.05), s, Vh


@pytest.fixture
def spoil():
    """Changes what the default SVD returns, and what the fallback does."""
    with branch_of("default") as patch:

        def spoil(default, fallback=lambda _, *factors: factors):
            def svd(M, algorithm=None, **options):
                fault = default if algorithm is None else fallback
                return fault(M, *SVD(M, algorithm=algorithm, **options))

            patch.setattr(lax.linalg, "svd", svd)
            return patch

        yield spoil


def cores(ell, dtype):
    j = np.arange(ell)
    spectra = [
        *(np.ones(ell), 1 - 1e-6 * j, 1 - 1e-3 * j, 1 / (1 + j), 1 / (1 + j // 4)),
        *(np.logspace(0, -20, ell), j < 3, j < ell // 2, j < ell - 1, 0 * j),
    ]
    matrices = [with_spectrum(s, (ell, ell), dtype) for s in spectra]
    triangle = np.linalg.qr(matrices[5])[1].T
    return np.array([*matrices, triangle, np.eye(ell), np.eye(ell, k=1)], dtype)


def assert_svd(M, U, s, Vh):
    assert_orthonormal(U)
    assert_orthonormal(Vh.T)
    assert (np.diff(s) <= 0).all() and s[-1] >= 0
    assert distance(widen(U) * widen(s) @ widen(Vh), M) <= 50 * eps(M)
    assert distance(s, scipy.linalg.svdvals(widen(M))) <= 50 * eps(M)


@pytest.mark.parametrize(
    ("ell", "dtype"),
    [(1, np.float32), (166, np.float32), (400, np.float32), (90, np.complex64)],
)
def test_drift_is_refined_without_the_fallback(spoil, ell, dtype):
    spoil(drifting, fallback=failing)
    solve = optimised_jit(small_svd)
    for M in cores(ell, dtype):
        assert_svd(M, *jax.device_get(solve(M)))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("fault", [failing, unconverged, stretched])
def test_a_failure_falls_back(spoil, fault, dtype):
    spoil(fault, fallback=drifting)
    solve = optimised_jit(small_svd)
    for M in cores(60, dtype):
        assert_svd(M, *jax.device_get(solve(M)))


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.float64])
@pytest.mark.parametrize("ell", [33, 150])
def test_a_batch_needs_no_svd_above_32(spoil, ell, dtype):
    spoil(failing, fallback=failing)
    batch = cores(ell, dtype)
    found = jax.device_get(optimised_jit(jax.vmap(small_svd))(batch))
    for member in zip(batch, *found, strict=True):
        assert_svd(*member)


@pytest.mark.parametrize("ell", [32, 33])
def test_one_member_falls_back_and_the_others_do_not(spoil, ell):
    def at_marked(M, *factors):
        return tuple(jnp.where(jnp.max(M) == 1.5, np.nan, X) for X in factors)

    def eigh(H, **options):
        return at_marked(H, *EIGH(H, **options))

    spoil(at_marked).setattr(lax.linalg, "eigh", eigh)
    batch, solve = cores(ell, np.float32), jax.jit(jax.vmap(small_svd))
    before = jax.device_get(solve(batch))
    batch[0, 0, 0] = 1.5
    after = jax.device_get(solve(batch))
    assert_svd(batch[0], *(X[0] for X in after))
    for X, Y in zip(before, after, strict=True):
        np.testing.assert_allclose(X[1:], Y[1:], rtol=0, atol=eps(X))


@pytest.mark.parametrize("fault", [drifting, failing])
def test_the_entry_points_keep_their_guarantees(spoil, fault):
    spoil(fault)
    factor = optimised_jit(lambda A: (f := jaxqlp.lowrank(KEY, A, 200, p=40), f.svd()))
    for values in (np.ones(200), 1 / np.arange(1, 201), np.logspace(0, -9, 50)):
        A = with_spectrum(values, (640, 420))
        f, (U, s, Vh) = factor(A)
        assert_exact(f, A)
        assert_exact(jaxqlp.QLP(U, jnp.diag(s), Vh.T), A)


def test_gradients_of_a_batch_match_the_truncated_svds(spoil):
    spoil(drifting)
    cases = [
        x for x in remainders.sweep((100, 128), np.float32, 30) if x.kind == "fast"
    ]
    batch, W = np.array([x.A for x in cases]), normal((100, 128))

    def loss(batch):
        return jnp.sum(W[None] * jaxqlp.lowrank(KEY, batch, 30).reconstruct())

    for A, found in zip(batch, optimised_jit(jax.grad(loss))(batch), strict=True):
        assert distance(found, remainders.truncation_derivative(A, 30)(W)) < 1e-3


@pytest.mark.parametrize(
    ("shape", "k", "routines"),
    [
        ((100, 128), 26, {"gesvdj", "gesvd"}),
        ((1, 100, 128), 26, {"gesvdj", "gesvd"}),
        ((8, 100, 128), 25, {"gesvdj", "gesvd"}),
        ((8, 100, 128), 26, {"syevd", "gesvd"}),
        ((1, 2, 100, 128), 26, {"syevd", "gesvd"}),
    ],
)
def test_the_solvers_that_a_gpu_gets(shape, k, routines):
    text = lowered_for("cuda", partial(jaxqlp.lowrank, KEY, k=k), shape)
    assert set(re.findall(r"cusolver_(\w+)_ffi", text)) - {"potrf"} == routines
