"""The quality of `lowrank`, against LAPACK's SVD."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
from skimage import data
from sklearn.datasets import load_digits

import jaxqlp
from tests.helpers import (
    KEY,
    TALL,
    WIDE,
    assert_well_formed,
    best_rank,
    distance,
    eps,
    normal,
    optimised_jit,
    product,
    with_spectrum,
)


@pytest.mark.parametrize(("k", "n"), [(10, 512), (40, 512), (40, 513), (150, 512)])
def test_lowrank_is_within_two_percent_of_the_svd(k, n):
    j = np.arange(1, 513)
    matrices = [data.camera(), data.grass(), normal((512, 512))]
    matrices += [with_spectrum(s, (512, 512)) for s in (j**-0.5, np.exp(-j / 150))]
    matrices = [np.pad(A, [(0, 0), (0, n - 512)]) for A in matrices]
    if k < 41:
        matrices.append(load_digits().data)
    for A in matrices:
        A = A.astype(np.float32)
        f = jaxqlp.lowrank(KEY, A, k)
        assert f.L.shape == (k, k)
        best = np.linalg.norm(scipy.linalg.svdvals(A.astype(float))[k:])
        assert np.linalg.norm(A - product(f)) <= 1.02 * best


def test_shifts_help_on_flat_spectra_and_cost_little_on_steep_ones():
    j, options = np.arange(1, 41), {"p": 2, "power_iters": 2}
    for values, most in [(2 - j / 40, 0.8), (1 / j, 1.5), (1 / j**2, 1.5)]:
        A, excess = with_spectrum(values, TALL), np.zeros(2)
        for key in jax.random.split(KEY, 30):
            shifted = product(jaxqlp.lowrank(key, A, 8, **options))
            plain = best_rank(product(jaxqlp.rqlp(key, A, 8, **options)), 8)
            errors = np.linalg.norm([A - shifted, A - plain], axis=(1, 2))
            excess += errors - np.linalg.norm(values[8:])
        assert excess[0] < most * excess[1]


@pytest.mark.parametrize(
    ("k", "n"), [(40, 512), (40, 513), (109, 512), (150, 512), (230, 512)]
)
def test_long_plateaus_and_steep_spectra(k, n):
    """In turn: two iterations, one wide one, one or two further, the Gram matrix."""
    j = np.arange(512)
    spectra = [np.where(j < c * k, 1 - j / k / 8, 1e-3) for c in (1.5, 2.2)]
    ends = itertools.product((1.2, 1.4, 1.8, 2.2), (8, 32), (0.05, 0.1, 0.2))
    spectra += [np.where(j < c * k, 1 - j / k / run, floor) for c, run, floor in ends]
    spectra += [np.where(j < top, 1, 0.5 / (1 + j) ** 0.5) for top in (k - 1, k, k + 9)]
    spectra += [floor ** (j / k) for floor in (1e-1, 1e-2, 1e-3, 1e-5)]
    for values in spectra:
        A = with_spectrum(values, (512, n))
        error = np.linalg.norm(A - product(jaxqlp.lowrank(KEY, A, k)))
        assert error <= 1.02 * np.linalg.norm(values[k:])


@pytest.mark.parametrize(("k", "n"), [(10, 512), (40, 512), (40, 513)])
def test_singular_values_are_as_good_as_documented(k, n):
    for A, most in ((np.float32(data.camera()), 0.04), (normal((512, 512)), 0.1)):
        A = np.pad(A, [(0, 0), (0, n - 512)])
        ratios = (
            np.linalg.svdvals(jaxqlp.lowrank(KEY, A, k).L) / np.linalg.svdvals(A)[:k]
        )
        assert (1 - most <= ratios).all() and (ratios <= 1 + 1e-5).all()


HIGH = 20  # half the shorter side, where the Gram matrix is tried first


def spectra(small):
    j = np.arange(40)
    yield from (np.ones(40), np.zeros(40), 1 - j / 40, 1 - 10 * small * j)
    yield from (np.geomspace(1, small**power, 40) for power in (0.2, 0.5, 1, 3))
    for top in (1, HIGH - 1, HIGH, HIGH + 1):
        yield from (np.where(j < top, 1, rest) for rest in (0, 300 * small, 0.02, 0.5))


@pytest.mark.parametrize(
    ("shape", "dtype"), [(TALL, np.float32), (WIDE, np.complex128)]
)
def test_at_high_rank_it_is_a_best_approximation(shape, dtype):
    factor = optimised_jit(lambda A: jaxqlp.lowrank(KEY, A, HIGH))
    for values in spectra(np.finfo(dtype).eps):
        diagonal = (np.eye(shape[0], 40) * values @ np.eye(40, shape[1])).astype(dtype)
        for A in (diagonal, with_spectrum(values, shape, dtype)):
            f, rounding = factor(A), 30 * eps(A) * np.linalg.norm(values)
            assert_well_formed(f)
            best = np.linalg.norm(values[HIGH:])
            assert np.linalg.norm(A - product(f)) <= (1 + 1e-5) * best + rounding
            assert np.linalg.norm(np.diag(f.L) - values[:HIGH]) <= 10 * rounding


def test_each_matrix_of_a_batch_takes_its_own_route_at_any_scale():
    flat, steep = normal(TALL), with_spectrum(0.5 ** np.arange(40), TALL)
    batch = np.stack([flat, steep, 1e-33 * flat, 1e35 * flat, np.nan * flat])
    *good, bad = product(jaxqlp.lowrank(KEY, batch, HIGH))
    for found, A in zip(good, batch, strict=False):
        assert distance(found, best_rank(A, HIGH)) < 1e-4
    assert np.isnan(bad).all()


def test_every_member_of_a_batch_of_tiles_is_within_two_percent():
    tiles = np.float32(data.camera()).reshape(8, 64, 8, 64).swapaxes(1, 2)
    tiles, j = tiles.reshape(64, 64, 64).copy(), np.arange(64)
    tiles[0], tiles[1] = 0, with_spectrum([3, 2, 1], (64, 64))
    tiles[2] = with_spectrum(np.where(j < 18, 1 - j / 64, 0.05), (64, 64))
    best = np.linalg.norm(np.linalg.svdvals(tiles.astype(float))[:, 8:], axis=1)
    rounding = 100 * eps(tiles) * np.linalg.norm(tiles, axis=(1, 2))
    factor = optimised_jit(lambda key, A: jaxqlp.lowrank(key, A, 8))
    for key in jax.random.split(KEY, 10):
        errors = np.linalg.norm(tiles - product(factor(key, tiles)), axis=(1, 2))
        assert (errors <= 1.02 * best + rounding).all()
