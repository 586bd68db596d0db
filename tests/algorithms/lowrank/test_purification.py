"""The rank-k cut by matrix products, against LAPACK's SVD."""

import numpy as np
import pytest

import jaxqlp
from jaxqlp._algorithms.lowrank.purification import leading_part
from tests.helpers import KEY, distance, eps, optimised_jit, widen, with_spectrum

N, K = 48, 20


def spectra(small):
    j = np.arange(N)
    yield from (np.ones(N), np.zeros(N), 1 - j / N, 1 - 10 * small * j)
    yield from (np.geomspace(1, floor, N) for floor in (small**0.5, small, small**3))
    for top in (1, K - 1, K, K + 1):
        yield from (np.where(j < top, 1, rest) for rest in (0, 300 * small, 0.5))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_it_is_a_best_approximation_of_rank_k(dtype):
    cut = optimised_jit(lambda M, estimate: leading_part(M, K, estimate)[0])
    for values in spectra(np.finfo(dtype).eps):
        for M in (np.diag(values).astype(dtype), with_spectrum(values, (N, N), dtype)):
            for misjudged in (0.3, 3):
                part = widen(cut(M, dtype(misjudged * values[K - 1])))
                rounding = 30 * eps(M) * np.linalg.norm(values)
                assert np.linalg.norm(np.linalg.svdvals(part)[K:]) <= rounding
                assert np.linalg.norm(M - part) <= np.linalg.norm(values[K:]) + rounding


@pytest.mark.x64
def test_a_large_exact_tie_is_broken_in_double_precision():
    M = np.diag(np.where(np.arange(166) <= 128, 1, 0.5))
    part, _ = optimised_jit(lambda M: leading_part(M, 128, M[0, 0]))(M)
    assert np.linalg.norm(np.linalg.svdvals(part)[128:]) <= 30 * eps(M) * 166**0.5


@pytest.mark.quick
def test_it_ignores_the_scale():
    cut = optimised_jit(lambda M, estimate: leading_part(M, K, estimate)[0])
    M, estimate = with_spectrum(1 / np.arange(1, N + 1), (N, N)), np.float32(1 / K)
    for scale in (2.0**-80, 2.0**125):
        scaled = widen(cut(scale * M, scale * estimate)) / scale
        assert distance(scaled, cut(M, estimate)) < 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_the_first_rows_in_its_order_span_it(dtype):
    cut = optimised_jit(lambda M: leading_part(M, K, dtype(1)))
    values = np.where(np.arange(N) < K, 1, 0.5)
    shuffled = np.diag(np.random.default_rng(0).permutation(values)).astype(dtype)
    for M in (shuffled, np.flip(np.diag(values)), with_spectrum(values, (N, N), dtype)):
        part, order = cut(M.astype(dtype))
        assert sorted(order.tolist()) == list(range(N))
        assert np.linalg.svdvals(widen(part)[np.asarray(order[:K])]).min() > 0.1


def test_lowrank_keeps_a_direction_that_only_its_last_columns_find():
    k, values = 95, np.r_[2, np.ones(94), np.full(205, 1e-3)]
    A = np.diag(values).astype(np.float32)
    start = np.eye(300, k + 3, -1, np.float32)  # all of it misses the first direction
    f = optimised_jit(lambda A: jaxqlp.lowrank(KEY, A, k, p=5, start=start))(A)
    assert np.linalg.norm(A - f.reconstruct()) < 1.02 * np.linalg.norm(values[k:])
