"""The pivoted QR kernel against LAPACK's.

On a Hopper GPU these run the kernel. Elsewhere they run Pallas's interpreter, which
finds reads out of range and races between blocks, but none between a block's lanes.
It takes a call to the host for each row, so the matrices have few.
"""

from contextlib import nullcontext
from functools import partial

import jax
import numpy as np
import pytest

import jaxqlp
from jaxqlp._base import hopper
from jaxqlp._base.xla.trials import trying
from jaxqlp._kernels.householder import in_place
from jaxqlp._kernels.householder.householder import householder_qr
from tests.helpers import (
    assert_exact,
    assert_well_formed,
    branch_of,
    distance,
    eps,
    low_rank_matrices,
    normal,
    quick,
    with_spectrum,
)
from tests.kernels.test_householder import lapack, near_ties

if jax.__version_info__ < (0, 11, 2):
    pytest.skip("the kernel needs jax 0.11.2", allow_module_level=True)
pytest.importorskip("absl", reason="Pallas's interpreter imports absl")

from jax._src.pallas.mosaic_gpu.interpret import gpu_callbacks, params

from jaxqlp._base.hopper import pivoted_qr

SMALL = (12, 10)


def is_on_hopper():
    return getattr(jax.devices()[0], "compute_capability", None) == "9.0"


@pytest.fixture(scope="module", autouse=True)
def _kernel_only():
    def at_once(function, *arguments, like):  # a lowering cannot call the host
        return function(None, *arguments)

    checks = params.InterpretGPUParams(detect_races=True)
    mode = nullcontext() if is_on_hopper() else params.force_gpu_interpret_mode(checks)
    with branch_of("default") as patch, trying(["hopper-qr"]), mode:
        patch.delattr(in_place, "_loop")
        if not is_on_hopper():
            patch.setattr(hopper, "runs", lambda trial, _: trial == "hopper-qr")
            patch.setattr(in_place, "deferred", at_once)
        yield


def checked(function, *arguments, **options):
    result = jax.block_until_ready(function(*arguments, **options))
    assert is_on_hopper() or not gpu_callbacks.get_races().races_found
    return result


cpqr = partial(checked, jaxqlp.cpqr)


def assert_matches_lapack(f, A):
    (Q, R, perm), k = lapack(A), len(f.R)
    assert_well_formed(f)
    assert f.perm[:k].tolist() == perm[:k].tolist()
    assert distance(f.Q, Q[:, :k]) < 100 * eps(A)
    R = R[:k, np.argsort(perm)][:, np.asarray(f.perm)]
    assert distance(f.R, R) < 100 * eps(A)


def member(fs, i):
    return jaxqlp.CPQR(*(np.asarray(X)[i] for X in fs))


@pytest.mark.parametrize(
    "shape",
    [quick(SMALL), (17, 19), (8, 128), (9, 129), (5, 1100), (1, 1), (1, 7), (7, 1)],
    ids=str,
)
def test_matches_lapack(shape):
    A = normal(shape)
    assert_matches_lapack(cpqr(A), A)


@pytest.mark.x64
def test_k_stops_early():
    A = normal((45, 133))
    assert_matches_lapack(cpqr(A, 3), A)


def test_low_rank_matrices_are_reproduced():
    for A in low_rank_matrices(SMALL, np.float32):
        assert_exact(cpqr(A), A)


def test_columns_of_very_different_lengths_keep_their_order():
    lengths = np.random.default_rng(0).permutation(np.logspace(15, -15, 10))
    A = (normal(SMALL) * lengths).astype(np.float32)
    f, (_, R, perm) = cpqr(A), lapack(A)
    assert f.perm.tolist() == perm.tolist()
    assert np.allclose(np.diag(f.R), R.diagonal(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("scale", [1e-30, 1e37])
def test_any_scale_is_safe(scale):
    A = normal(SMALL) * np.float32(scale)
    assert_matches_lapack(cpqr(A), A)


def test_the_first_of_equal_columns_wins():
    assert cpqr(np.zeros(SMALL, np.float32)).perm.tolist() == list(range(10))
    twice = np.tile(normal((12, 5)), 2)
    assert cpqr(twice).perm[:5].tolist() == lapack(twice[:, :5])[2].tolist()
    many = np.tile(np.eye(3, dtype=np.float32), 100)
    assert cpqr(many).perm[:3].tolist() == [0, 1, 2]


def test_the_first_of_nearly_equal_columns_wins_a_tie():
    A = near_ties()
    assert checked(householder_qr, A, 5)[2].tolist() == [3, 2, 1, 0, 4]
    Q, R, pivots = checked(householder_qr, A, 5, tie=1e-3)
    assert pivots.tolist() == [2, 3, 0, 1, 4]
    assert distance(np.asarray(Q) @ np.asarray(R), A) < 100 * eps(A)


@pytest.mark.parametrize("rtol", [None, np.float32(0.1)])
def test_a_column_that_is_not_finite_spoils_only_its_own_matrix(rtol):
    batch = np.stack([normal((5, 4))] * 5)
    batch[[1, 2, 3, 4], [0, 3, 0, 3], 2] = np.nan, np.nan, np.inf, -np.inf
    Q, R, pivots = checked(jax.vmap(lambda A: householder_qr(A, 4, rtol)), batch)
    assert pivots[0].tolist() == lapack(batch[0])[2].tolist()
    assert np.isfinite(Q[0]).all() and np.isfinite(R[0]).all()
    assert np.isnan(Q[1:]).all() and np.isnan(R[1:, 0]).all()
    assert np.sort(pivots).tolist() == [[0, 1, 2, 3]] * 5


def test_rtol_stops_early_and_may_differ_in_a_batch():
    A = with_spectrum(0.3 ** np.arange(10), SMALL)
    diagonal = lapack(A)[1].diagonal()
    tolerances = np.array([0, 1e-3, 0.5, 1], np.float32)
    fs = checked(jax.vmap(lambda rtol: jaxqlp.cpqr(A, rtol=rtol)), tolerances)
    for i, rtol in enumerate(tolerances):
        f, rank = member(fs, i), np.sum(diagonal > rtol * diagonal[0])
        assert_well_formed(f)
        assert int(fs.rank[i]) == rank and not f.R[rank:].any()
        left = np.linalg.norm(A[:, f.perm] - f.Q @ f.R, axis=0).max()
        assert left <= (rtol + 100 * eps(A)) * diagonal[0]


def test_the_loop_ends_at_the_first_short_pivot():
    M = np.diag(np.float32([1, 8, 2, 4]))
    _, marks = checked(pivoted_qr.reflected, M, 4, np.float32(5), 0)
    assert marks.tolist() == [1, -1, 4, -2]


def test_each_matrix_of_a_nested_batch_has_a_block():
    batch = normal((2, 3, 5, 6))
    fs = cpqr(batch, rtol=1e-6)
    for i in np.ndindex(2, 3):
        assert_matches_lapack(member(fs, i), batch[i])


@pytest.mark.skipif(not is_on_hopper(), reason="too slow for the interpreter")
@pytest.mark.parametrize(
    "shape",
    [(1, 216, 216), (1, 448, 128), (1, 21, 1024), (1, 14, 4096), (300, 100, 128)],
    ids=str,
)
def test_the_largest_matrices_and_a_batch_that_fills_the_gpu(shape):
    batch = normal(shape)
    fs = jax.tree.map(np.asarray, cpqr(batch))
    for i, A in enumerate(batch):
        f = member(fs, i)
        assert_exact(f, A)
        assert np.all(np.diff(np.diag(f.R)) <= 100 * eps(A) * f.R[0, 0])


def test_an_empty_batch_launches_nothing():
    assert jaxqlp.cpqr(normal((0, 5, 6))).R.shape == (0, 5, 6)


def test_only_what_shared_memory_holds_fits():
    assert all(map(pivoted_qr.fits, [(216, 216), (448, 128), (56, 1024), (14, 4096)]))
    assert not any(map(pivoted_qr.fits, [(225, 129), (449, 1), (57, 1024), (1, 4097)]))
