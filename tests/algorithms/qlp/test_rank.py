"""`CPQR.rank`."""

import jax
import numpy as np
import pytest

import jaxqlp
from tests.helpers import low_rank_matrices, normal, optimised_jit, quick


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        quick((120, 20), np.float32),
        ((600, 200), np.float32),
        ((20, 120), np.complex64),
        ((60, 40), np.float64),
    ],
)
def test_rounding_error_does_not_count_in_any_units(shape, dtype):
    (m, n), rank = shape, optimised_jit(lambda A: jaxqlp.cpqr(A).rank)
    for seed in range(5):
        for r in (1, 5, 19, min(shape)):
            A = normal((m, r), dtype, seed) @ normal((r, n), dtype, seed + 9)
            A = normal(shape, dtype, seed) if r == min(shape) else A
            for scale in (1, 1e-30, 1e30, np.logspace(-6, 6, n) if m > n else 3):
                assert rank((A * scale).astype(dtype)) == r, (seed, r)
    assert [rank(A) for A in low_rank_matrices(shape, dtype)[:5]] == [0, 1, 3, 3, 5]


def test_a_small_difference_of_large_columns_adds_none():
    a, c = normal((2, 50))
    b = a + c / 1000
    assert jaxqlp.cpqr(np.stack([a, b, a - b], axis=1)).rank == 2


def test_a_stored_batch():
    A = np.stack([normal((30, r)) @ normal((r, 12), seed=1) for r in (2, 7)])
    stored = jax.tree.map(np.asarray, jaxqlp.cpqr(A))
    assert stored.rank.tolist() == [2, 7] and stored.rank.dtype == np.int32
    assert jaxqlp.cpqr(A, 4).rank.tolist() == [2, 4]
