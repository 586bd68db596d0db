"""`cpqr` against LAPACK's pivoted QR."""

import re

import jax
import numpy as np
import pytest
import scipy.linalg
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxqlp
from jaxqlp._base.xla.trials import trying
from jaxqlp._kernels.householder.householder import householder_qr
from tests.helpers import (
    TALL,
    WIDE,
    assert_exact,
    assert_well_formed,
    branch_of,
    distance,
    eps,
    low_rank_matrices,
    lowered_for,
    normal,
    optimised_jit,
    product,
    with_spectrum,
)


def lapack(A):
    Q, R, perm = scipy.linalg.qr(A, mode="economic", pivoting=True)
    signs = np.sign(R.diagonal().real)
    return Q * signs, signs[:, None] * R, perm


@pytest.mark.quick
@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.float64, np.complex128])
@pytest.mark.parametrize("shape", [TALL, WIDE])
def test_matches_lapack(shape, dtype):
    A = normal(shape, dtype)
    f, (Q, R, perm) = jaxqlp.cpqr(A), lapack(A)
    assert_exact(f, A)
    assert f.Q.dtype == f.R.dtype == dtype
    assert f.perm.tolist() == perm.tolist()
    assert max(distance(f.Q, Q), distance(f.R, R)) < 100 * eps(A)


@pytest.mark.x64
@pytest.mark.parametrize(("shape", "k"), [(WIDE, None), ((300, 700), 30)])
def test_pivots_survive_cancellation(shape, k):
    A = with_spectrum(np.logspace(0, -13, 40), shape, np.float64)
    f, (_, R, perm) = jaxqlp.cpqr(A, k), lapack(A)
    assert_well_formed(f)
    assert f.perm[:30].tolist() == perm[:30].tolist()
    assert np.allclose(np.diag(f.R)[:30], R.diagonal()[:30], rtol=1e-5, atol=0)


def test_columns_of_very_different_lengths_keep_their_order(shape=TALL):
    lengths = np.random.default_rng(0).permutation(np.logspace(15, -15, shape[1]))
    A = (normal(shape) * lengths).astype(np.float32)
    f, (_, R, perm) = jaxqlp.cpqr(A), lapack(A)
    assert f.perm.tolist() == perm.tolist()
    assert np.allclose(np.diag(f.R), R.diagonal(), rtol=1e-5, atol=0)


def test_k_stops_early():
    A = normal(TALL)
    f, (Q, _, perm) = jaxqlp.cpqr(A, 8), lapack(A)
    assert f.perm[:8].tolist() == perm[:8].tolist() and f.rank == 8
    assert distance(f.Q, Q[:, :8]) < 100 * eps(A)
    assert distance(f.R, Q[:, :8].T @ A[:, np.asarray(f.perm)]) < 100 * eps(A)


@pytest.mark.quick
def test_rtol_stops_early_and_may_be_traced(shape=TALL):
    A = with_spectrum(0.7 ** np.linspace(0, 39, shape[1]), shape)
    _, R, _ = lapack(A)
    tolerances = np.array([0, 1e-4, 1e-2, 0.5, 1], np.float32)
    fs = jax.vmap(lambda rtol: jaxqlp.cpqr(A, rtol=rtol))(tolerances)
    for i, rtol in enumerate(tolerances):
        f = jaxqlp.CPQR(*(np.asarray(X[i]) for X in fs))
        rank = np.sum(R.diagonal() > rtol * R[0, 0])
        assert_well_formed(f)
        assert int(fs.rank[i]) == rank and not f.R[rank:].any()
        left = np.linalg.norm(A[:, f.perm] - f.Q @ f.R, axis=0).max()
        assert left <= (rtol + 100 * eps(A)) * R[0, 0]


def test_rank_of_degenerate_matrices():
    ranks = [jaxqlp.cpqr(np.full(TALL, x, np.float32), rtol=1e-5).rank for x in (0, 3)]
    assert ranks == [0, 1]


@pytest.mark.x64
def test_small_hard_cases():
    f = jaxqlp.cpqr(np.eye(4, k=1))
    assert np.diag(f.R).tolist() == [1, 1, 1, 0]
    assert f.perm.tolist() == [1, 2, 3, 0]  # ties go to the lowest index

    A = np.diag([2, 1e-12, 1e-10, 1e-11])
    A[0, 1:] = 1
    f = jaxqlp.cpqr(A)
    assert f.perm.tolist() == [0, 2, 3, 1]
    assert np.allclose(np.diag(f.R), [2, 1e-10, 1e-11, 1e-12], rtol=1e-12, atol=0)

    A = np.linalg.qr(normal((5, 3), np.float64))[0] * [10, 1, 100]
    assert jaxqlp.cpqr(A).perm.tolist() == [2, 0, 1]


def test_ties_go_to_the_lowest_index_among_many_columns():
    A = np.tile(np.eye(3, dtype=np.float32), 200)
    assert jaxqlp.cpqr(A).perm[:3].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("shape", "k"), [((520, 530), None), ((300, 200), 70), ((2000, 30), None)]
)
def test_stages_panels_and_the_square_core_match_lapack(shape, k):
    dtype = np.complex128 if k else np.float64
    with jax.enable_x64():
        A = normal(shape, dtype) @ with_spectrum(
            np.logspace(0, -9, shape[1]), shape[1:] * 2, dtype
        )
        f, (_, R, perm) = optimised_jit(lambda A: jaxqlp.cpqr(A, k))(A), lapack(A)
    steps = len(f.R)
    assert_well_formed(f)
    assert np.array_equal(np.asarray(f.perm)[:steps], perm[:steps])
    assert np.allclose(np.diag(f.R), R.diagonal()[:steps], rtol=1e-4, atol=0)


@pytest.mark.parametrize("shape", [(520, 530), (3000, 20)])
def test_large_matrices_of_repeated_rows_are_reproduced(shape):
    factor, rng = optimised_jit(jaxqlp.cpqr), np.random.default_rng(0)
    for rank in (1, 2, 5):
        A = normal((rank, shape[1]))[rng.integers(rank, size=shape[0])]
        for X in (A, A * np.float32(1e-30), np.ones_like(A), 0 * A):
            assert_exact(factor(X), X)


def test_a_tall_matrix_keeps_its_ties_and_graded_columns():
    for seed in range(10):
        signs = np.sign(normal((3000, 20), seed=seed))
        assert jaxqlp.cpqr(signs).perm[0] == 0
        twice = np.tile(normal((3000, 10), seed=seed) + 3, 2)
        assert sorted(jaxqlp.cpqr(twice).perm[:10].tolist()) == list(range(10))
    lengths = np.random.default_rng(0).permutation(np.logspace(15, -15, 20))
    A = (normal((3000, 20)) * lengths).astype(np.float32)
    f, (_, R, perm) = jaxqlp.cpqr(A), lapack(A)
    assert f.perm.tolist() == perm.tolist()
    assert np.allclose(np.diag(f.R), R.diagonal(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("shape", [(150, 140), (40, 600)])
def test_members_of_a_batch_end_their_panels_at_different_steps(shape):
    j = np.arange(min(shape))
    spectra = [1 + 0 * j, 0.6**j, 1.0 * (j < 3), 0 * j]
    batch = np.stack([with_spectrum(values, shape) for values in spectra])
    fs = jaxqlp.cpqr(batch, rtol=1e-4)
    for i, A in enumerate(batch):
        diagonal = lapack(A)[1].diagonal()
        assert fs.rank[i] == np.sum(diagonal > 1e-4 * diagonal[0])
        assert distance(product(jaxqlp.CPQR(*(X[i] for X in fs))), A) < 1e-3


@pytest.mark.parametrize(
    ("platform", "shape", "is_default"),
    [("cuda", TALL, True), ("cuda", (4096, *TALL), False), ("tpu", TALL, False)],
)
def test_the_loop_of_few_launches_is_the_default_only_where_they_are_the_limit(
    platform, shape, is_default
):
    def program():
        return lowered_for(platform, lambda A: jaxqlp.cpqr(A, 8), shape)

    with trying(["in-place"]):
        on_trial = program()
    assert (program() == on_trial) == is_default


def near_ties(dtype=np.float32):
    """Orthogonal columns, the second and fourth a little longer than the one before."""
    lengths = np.array([1, 1.0001, 2, 2.0002, 0.5], dtype)
    return np.linalg.qr(normal((9, 5), dtype))[0] * lengths


class TestOnAnAccelerator:
    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def _branch(cls):
        with branch_of("default"):
            yield

    @pytest.mark.parametrize("dtype", [np.float32, np.complex128])
    @pytest.mark.parametrize("shape", [(21, 50), (1, 5), (5, 1)])
    def test_few_rows_or_columns_match_lapack(self, shape, dtype):
        test_matches_lapack(shape, dtype)

    def test_k_stops_early(self):
        test_k_stops_early()

    @pytest.mark.x64
    def test_small_hard_cases(self):
        test_small_hard_cases()

    def test_low_rank_matrices_are_reproduced(self):
        for A in low_rank_matrices(TALL, np.float32):
            assert_exact(jaxqlp.cpqr(A), A)

    def test_rank_of_degenerate_matrices(self):
        test_rank_of_degenerate_matrices()

    def test_sharded_rows_stay_where_they_are(self):
        mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))
        A = normal(TALL)
        X = jax.device_put(A, NamedSharding(mesh, PartitionSpec("x")))
        program = jax.jit(lambda A: jaxqlp.cpqr(A, 8, rtol=0.1)).lower(X).compile()
        f, (Q, _, perm) = program(X), lapack(A)
        assert f.perm[:8].tolist() == perm[:8].tolist()
        assert distance(f.Q, Q[:, :8]) < 100 * eps(A)
        moved = r"\[(2400|40,60|60,40)\]\S* all-gather|all-to-all"
        assert not re.search(moved, program.as_text())

    def test_the_first_of_nearly_equal_columns_wins_a_tie(self):
        assert householder_qr(near_ties(), 5)[2].tolist() == [3, 2, 1, 0, 4]
        assert householder_qr(near_ties(), 5, tie=1e-3)[2].tolist() == [2, 3, 0, 1, 4]

    def test_a_member_that_meets_rtol_is_not_changed_by_its_batch(self):
        j = np.arange(40)
        spectra = [0.9**j, 0.6**j, 0.3**j, 0 * j]
        batch = np.stack([with_spectrum(values, TALL) for values in spectra])
        fs = jaxqlp.cpqr(batch.reshape(2, 2, *TALL), rtol=1e-2)
        for i, A in enumerate(batch):
            f, diagonal = jaxqlp.cpqr(A, rtol=1e-2), lapack(A)[1].diagonal()
            member = jaxqlp.CPQR(*(X[divmod(i, 2)] for X in fs))
            rank = np.sum(diagonal > 1e-2 * diagonal[0])
            assert int(member.rank) == int(f.rank) == rank
            assert member.perm.tolist() == f.perm.tolist()
            assert distance(member.Q, f.Q) < 1e4 * eps(A)  # 100 eps, over rtol
            assert distance(member.R, f.R) < 100 * eps(A)

    @pytest.mark.parametrize("rtol", [None, np.float32(0.1)])
    def test_a_column_that_is_not_finite_comes_first_and_spoils_all(self, rtol):
        for bad in (np.nan, np.inf):
            for row in (0, 7):
                A = normal(TALL)
                A[row, 5] = bad
                Q, R, pivots = householder_qr(A, 40, rtol)
                assert np.isnan(Q).all() and np.isnan(R[0]).all()
                assert sorted(pivots.tolist()) == list(range(40))
                assert pivots[0] == 5 or np.isnan(bad)
