"""`lowrank` with an accelerator's purification, which never waits for the host."""

import re

import numpy as np
import pytest

import jaxqlp
from jaxqlp._algorithms.lowrank import leading_qlp
from jaxqlp._base.xla.trials import trying
from tests.algorithms import test_hard_inputs as hard
from tests.algorithms import test_truncation_gradients as remainders
from tests.algorithms.lowrank import test_lowrank as spectra
from tests.algorithms.lowrank import test_purification as purification
from tests.base.transforms import test_sharding as sharding
from tests.helpers import (
    KEY,
    TALL,
    WIDE,
    assert_well_formed,
    best_rank,
    branch_of,
    distance,
    eps,
    lowered_for,
    optimised_jit,
    product,
    with_spectrum,
)
from tests.kernels import test_derivatives as derivatives


@pytest.fixture(scope="module", autouse=True)
def _on_trial():
    with branch_of("default") as patch, trying(["purification"]):
        patch.setattr(leading_qlp, "is_fused_svd", lambda _: False)
        yield


def test_it_takes_no_svd():
    text = lowered_for("cuda", lambda A: jaxqlp.lowrank(KEY, A, 128), (4096, 4096))
    assert {*re.findall(r"cusolver_(\w+)_ffi", text)} == {"potrf"}


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_it_is_a_best_approximation_at_ties_and_at_low_rank(dtype):
    """The sketch is as wide as the rank, so that only the cut can err."""
    n, k = purification.N, purification.K
    factor = optimised_jit(lambda A: jaxqlp.lowrank(KEY, A, k, p=n - k))
    for values in purification.spectra(np.finfo(dtype).eps):
        diagonal = np.diag(np.pad(values, (0, 12))).astype(dtype)
        for A in (diagonal, with_spectrum(values, (60, 60), dtype)):
            f, rounding = factor(A), 30 * eps(A) * np.linalg.norm(values)
            assert_well_formed(f)
            assert (
                np.linalg.norm(A - product(f)) <= np.linalg.norm(values[k:]) + rounding
            )


def test_members_of_a_batch_need_different_numbers_of_steps():
    j = np.arange(40)
    batch = np.stack([with_spectrum(s * (j < 16), TALL) for s in (j < 8, 1 - j / 999)])
    found = product(jaxqlp.lowrank(KEY, batch, 8, p=8))
    assert all(
        distance(X, best_rank(A, 8)) < 1e-3 for X, A in zip(found, batch, strict=True)
    )


def test_hard_inputs():
    hard.test_low_rank_input_is_reproduced("lowrank", TALL, np.float32)
    hard.test_low_rank_input_is_reproduced("lowrank", WIDE, np.complex64)
    hard.test_scale_changes_only_the_triangle("lowrank", np.float32)
    hard.test_bad_entries_stay_in_their_own_matrix("lowrank")


def test_two_percent():
    spectra.test_long_plateaus_and_steep_spectra(109, 512)
    spectra.test_singular_values_are_as_good_as_documented(40, 513)


@pytest.mark.x64
def test_derivatives_of_each_factor():
    derivatives.test_each_factor_matches_finite_differences(
        "lowrank", *derivatives.REAL_TALL
    )
    derivatives.test_exact_rank_below_the_width("lowrank", np.float64)


def test_gradients_from_full_rank_to_exact_low_rank():
    remainders.test_forward_and_reverse_mode(
        "lowrank", (400, 260), np.float32, 75, "dense"
    )


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_second_derivatives(dtype):
    remainders.test_second_derivatives("lowrank", remainders.SMALL, dtype)


def test_inside_shard_map():
    sharding.test_inside_shard_map()
