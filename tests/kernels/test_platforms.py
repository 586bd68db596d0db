"""The kernels that large matrices get on each platform, run here on small ones."""

import numpy as np
import pytest

from jaxqlp._kernels import householder, qlp, qr, triangular
from tests.algorithms import test_hard_inputs as hard
from tests.helpers import TALL, WIDE, branch_of
from tests.kernels import test_derivatives as derivatives
from tests.kernels import test_householder as lapack


@pytest.fixture(scope="module", params=["cpu", "default"], autouse=True)
def _branch(request):
    with branch_of(request.param) as patch:
        patch.setattr(householder, "is_tiny", lambda _: False)
        patch.setattr(householder, "panel_plan", lambda k, _: (min(k, 6), 1 + k // 15))
        patch.setattr(qr, "is_serial_qr", lambda _: False)
        patch.setattr(triangular, "blas_serial_limit", lambda _: 4)
        patch.setattr(qlp, "purification_is_cheaper", lambda _: True)
        yield


@pytest.mark.parametrize("name", ["rqlp", "lowrank", "cpqr"])
def test_hard_inputs(name):
    hard.test_low_rank_input_is_reproduced(name, TALL, np.float32)
    hard.test_scale_changes_only_the_triangle(name, np.float32)


def test_complex_input():
    hard.test_low_rank_input_is_reproduced("rqlp", WIDE, np.complex64)
    lapack.test_matches_lapack(WIDE, np.complex64)


def test_bad_entries_in_a_batch():
    hard.test_bad_entries_stay_in_their_own_matrix("rqlp")


def test_pivots():
    lapack.test_matches_lapack(TALL, np.float32)
    lapack.test_columns_of_very_different_lengths_keep_their_order()
    lapack.test_rtol_stops_early_and_may_be_traced()


@pytest.mark.x64
def test_pivots_survive_cancellation():
    lapack.test_pivots_survive_cancellation(WIDE, None)


@pytest.mark.x64
def test_derivatives():
    derivatives.test_each_factor_matches_finite_differences(
        "rqlp", *derivatives.REAL_TALL
    )
    derivatives.test_exact_rank_below_the_width("lowrank", np.float64)
