"""`qr`, beside LAPACK's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxqlp
from tests.helpers import (
    TALL,
    WIDE,
    assert_close,
    assert_exact,
    central_difference,
    distance,
    low_rank_matrices,
    normal,
    optimised_jit,
    quick,
    widen,
    with_spectrum,
)


def lapack_qr(A):
    Q, R = scipy.linalg.qr(widen(A), mode="economic")
    signs = np.sign(R.diagonal().real)
    return Q * signs, R * signs[:, None]


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        quick((640, 120), np.float32),
        *(((120, 640), np.complex64), ((200, 200), np.float64)),
        *((TALL, np.complex64), (WIDE, np.float32)),
    ],
)
def test_any_rank_and_scale(shape, dtype):
    factor, size = optimised_jit(jaxqlp.qr), min(shape)
    A = normal(shape, dtype)
    graded = [
        with_spectrum(np.logspace(0, -e, size), shape, dtype) for e in range(1, 20)
    ]
    for X in (A, 1e30 * A, 1e-30 * A, *graded, *low_rank_matrices(shape, dtype)):
        Q, R = factor(X)
        assert_exact(jaxqlp.CPQR(Q, R, np.arange(shape[1])), X)
    assert_close(factor(A), lapack_qr(A), 1e-4)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1), (2, 3, 7, 4), (0, 4, 7)])
def test_shapes(shape):
    A = normal(shape)
    Q, R = jaxqlp.qr(A)
    assert [Q.shape, R.shape] == [X.shape for X in np.linalg.qr(A)]
    np.testing.assert_allclose(widen(Q) @ widen(R), A, atol=1e-5)


@pytest.mark.parametrize("shape", [(600, 40), WIDE])
def test_a_bad_entry_shows_in_its_own_member(shape):
    batch = normal((3, *shape))
    batch[0, 5, -1], batch[1, 0, 0] = np.nan, np.inf
    Q, R = jaxqlp.qr(batch)
    assert not np.isfinite(R[0]).all() and not np.isfinite(R[1]).all()
    assert_close((Q[2], R[2]), lapack_qr(batch[2]), 1e-4)


@pytest.mark.parametrize(
    ("shape", "dtype"), [((600, 20), np.float64), (WIDE, np.complex128)]
)
def test_derivatives(shape, dtype):
    A, D = normal(shape, dtype), normal(shape, dtype, seed=1)
    tangents = jax.jit(lambda A, D: jax.jvp(jaxqlp.qr, (A,), (D,))[1])
    assert_close(tangents(A, D), central_difference(lapack_qr, A, D), 1e-6)
    for X in low_rank_matrices(shape, dtype)[:5]:
        # This direction keeps the rank.
        D = X @ normal((shape[1],) * 2, dtype)
        (Q, R), (dQ, dR) = jaxqlp.qr(X), tangents(X, D)
        assert distance(dQ @ R + Q @ dR, D) < 1e-8


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("rows", [400, 4000])
def test_sharded_rows_are_not_gathered(kind, rows):
    mesh = jax.make_mesh((4,), ("x",), (kind,))
    sharding, A = NamedSharding(mesh, PartitionSpec("x")), normal((rows, 16))
    program = jax.jit(jaxqlp.qr).lower(X := jax.device_put(A, sharding)).compile()
    assert "all-gather" not in program.as_text()
    Q, R = program(X)
    assert Q.sharding.is_equivalent_to(sharding, 2)
    assert_close((Q, R), lapack_qr(A), 1e-5)


def test_a_vector_is_refused():
    with pytest.raises(ValueError, match="shape"):
        jaxqlp.qr(jnp.ones(3))
