"""Each platform's kernels, at sizes above every threshold that changes a method."""

import numpy as np
import pytest

import jaxqlp
from tests.algorithms import test_hard_inputs as hard
from tests.helpers import (
    ALL,
    KEY,
    assert_close,
    assert_well_formed,
    branch_of,
    eps,
    normal,
    widen,
    with_spectrum,
)
from tests.kernels import test_derivatives as derivatives
from tests.kernels import test_householder as lapack

SHAPE, K = (480, 400), 100
ABOVE_TINY = (160, 130)


@pytest.fixture(scope="module", params=["cpu", "default"], autouse=True)
def _branch(request):
    with branch_of(request.param):
        yield


@pytest.mark.parametrize("name", ["rqlp", "lowrank", "cpqr"])
def test_low_rank_input(name):
    hard.test_low_rank_input_is_reproduced(name, SHAPE, np.float32, K)


@pytest.mark.parametrize("name", ["rqlp", "lowrank", "cpqr"])
def test_scale_changes_only_the_triangle(name):
    """By powers of two, since at this size rounding A could change a pivot."""
    A = normal(SHAPE)
    first, triangle, last = ALL[name](A, K)
    for s in 2.0 ** np.array([-100, 100, 118]):
        f = ALL[name](A * np.float32(s), K)
        assert_well_formed(f)
        found = f[0], widen(f[1]) / s, f[2]
        assert_close(found, (first, triangle, last), 1e3 * eps(A))


def test_complex_input():
    hard.test_low_rank_input_is_reproduced("rqlp", SHAPE[::-1], np.complex64, K)
    lapack.test_matches_lapack(ABOVE_TINY[::-1], np.complex64)


def test_bad_entries_in_a_batch():
    hard.test_bad_entries_stay_in_their_own_matrix("rqlp", SHAPE, K)


def test_pivots():
    lapack.test_matches_lapack(ABOVE_TINY, np.float32)
    lapack.test_columns_of_very_different_lengths_keep_their_order(ABOVE_TINY)
    lapack.test_rtol_stops_early_and_may_be_traced(ABOVE_TINY)


@pytest.mark.x64
def test_pivots_of_hundreds_of_steps():
    lapack.test_matches_lapack((900, 520), np.float64)
    lapack.test_pivots_survive_cancellation(ABOVE_TINY[::-1], None)


@pytest.mark.x64
def test_derivatives():
    A = with_spectrum(np.linspace(2, 1, SHAPE[1]), SHAPE, np.float64)
    derivatives.check_to_second_order(
        lambda A: jaxqlp.rqlp(KEY, A, K, power_iters=1), 100 * A
    )
    derivatives.test_exact_rank_below_the_width("lowrank", np.float64, SHAPE, K)
