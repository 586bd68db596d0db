"""One pass over a matrix in pieces."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxqlp
from jaxqlp import Stream
from tests.helpers import (
    KEY,
    TALL,
    assert_close,
    assert_exact,
    distance,
    normal,
    product,
    with_spectrum,
)


def empty(dtype=np.float32):
    return Stream.init(KEY, TALL, 8, dtype=dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_exact_for_low_rank_in_any_order(dtype):
    for A in (with_spectrum(np.arange(1, 9), TALL, dtype), np.zeros(TALL, dtype)):
        stream = empty(dtype)
        for start in (40, 0, 20):
            stream = stream.add_rows(A[start : start + 20], start)
        assert_exact(stream.qlp(), A)


@pytest.mark.x64
def test_narrow_pieces_are_added_at_the_streams_precision():
    A = (np.sign(normal((60, 3))) @ np.sign(normal((3, 40)))).astype(np.int8)
    for kind in (np.asarray, scipy.sparse.csr_array):
        assert_exact(empty(np.float64).add(kind(A)).qlp(), A)


def test_updates_of_any_kind_add_up():
    A, B = normal(TALL), normal(TALL, seed=1)
    pieces = empty().add(scipy.sparse.csr_array(B)).add_rows(A - B, 0)
    assert_close(pieces, empty().add(A), 1e-5)


def test_as_a_scan_carry():
    @jax.jit
    def scanned(blocks, starts):
        stream, _ = jax.lax.scan(
            lambda s, x: (s.add_rows(*x), None), empty(), (blocks, starts)
        )
        return stream.qlp()

    A = with_spectrum(np.ones(8), TALL)
    blocks = A.reshape(3, 20, 40)
    assert_exact(scanned(blocks, np.array([0, 20, 40])), A)
    for starts in ([0, 20, 41], [-1, 20, 40]):
        assert np.isnan(scanned(blocks, np.array(starts)).l_values).all()


def test_error_is_close_to_two_passes():
    A = with_spectrum(1 / np.arange(1, 41), TALL)

    def both(key):
        return Stream.init(key, TALL, 8, dtype=A.dtype).add(A).qlp(), jaxqlp.rqlp(
            key, A, 8
        )

    one, two = jax.jit(jax.vmap(both))(jax.random.split(KEY, 50))
    ratios = [
        distance(a, A) / distance(b, A)
        for a, b in zip(product(one), product(two), strict=True)
    ]
    assert 1 < np.mean(ratios) < 1.3


def test_stored_fields_and_their_size():
    shapes = jax.eval_shape(lambda: Stream.init(KEY, (10**6, 10**5), 15))._asdict()
    assert {name: X.shape for name, X in shapes.items()} == {
        "omega": (10**5, 20),
        "psi": (10**6, 64),
        "Y": (10**6, 20),
        "Z": (10**5, 64),
    }
    assert jaxqlp.QLP._fields == ("Q", "L", "P")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda s: s.add_rows(normal((20, 40)), 41),
            ValueError,
            "start=41 does not fit",
        ),
        (lambda s: s.add_rows(normal((20, 39)), 0), ValueError, "needs 40 columns"),
        (lambda s: s.add_rows(normal((20, 40)), -1), ValueError, "start=-1"),
        (lambda s: s.add_rows(normal((20, 40)), 0.5), TypeError, "integer"),
        (lambda s: s.add_rows(normal(40), 0), ValueError, "block must have at least 2"),
        (lambda s: s.add(normal((20, 40))), ValueError, "Use add_rows"),
        (lambda s: s.add(normal(TALL, np.complex64)), TypeError, "complex dtype"),
    ],
)
def test_pieces_that_do_not_fit(call, error, message):
    with pytest.raises(error, match=message):
        call(empty())
