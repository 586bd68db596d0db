"""Pivoted QR of a matrix with NaN or infinity, at sizes where `jnp.max` skips a NaN."""

import numpy as np
import pytest

import jaxqlp
from tests.helpers import normal, optimised_jit


def spoiled(shape, dtype):
    """Matrices with one bad entry, one bad column, or nothing else."""
    m, n = shape
    places = (0, 0), (0, n - 1), (m - 1, 0), (m // 2, n // 3), np.s_[:, 5], np.s_[:]
    imaginary = [complex(1, np.nan)] if np.dtype(dtype).kind == "c" else []
    for value in (np.nan, np.inf, -np.inf, *imaginary):
        for place in places:
            A = normal(shape, dtype)
            A[place] = value
            yield A


@pytest.mark.parametrize(
    ("shape", "dtype", "k", "rtol"),
    [
        ((300, 260), np.float32, None, None),
        ((300, 260), np.float32, None, 1e-3),
        ((300, 260), np.float64, 10, None),
        ((8, 5000), np.complex64, 4, 1e-3),
        ((70, 70), np.float32, 5, 0),
        ((900, 40), np.float32, None, 1e-3),
    ],
    ids=["panels", "rtol", "one panel", "wide", "tiny", "tall"],
)
def test_cpqr_gives_nan_and_a_permutation(shape, dtype, k, rtol):
    factor = optimised_jit(lambda A: jaxqlp.cpqr(A, k, rtol=rtol))
    for A in spoiled(shape, dtype):
        f = factor(A)
        assert np.isnan(f.Q).all()
        assert np.isnan(np.asarray(f.R)[0]).all()
        assert np.isnan(np.diagonal(f.R)).all()
        assert sorted(f.perm.tolist()) == list(range(shape[1]))
        assert f.rank == len(f.R)


def test_qlp_gives_nan():
    factor = optimised_jit(lambda A: jaxqlp.qlp(A, 10).l_values)
    for A in spoiled((300, 260), np.float32):
        assert np.isnan(factor(A)).all()
