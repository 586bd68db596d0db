"""However a sparse matrix spells its indices, it stands for what `todense` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jaxqlp
from jaxqlp._operands.conversion import as_operand
from jaxqlp._operands.sparse.presorted import Presorted
from tests.helpers import KEY, distance, normal, widen

M, N = SHAPE = 300, 140  # one side is too long for uint8, and both are for int8
MANY = 17_000  # entries: enough for the host to sort them


def wild(sides, shape, dtype):
    """Unsorted and repeated indices, on both sides of zero and beyond both ends."""
    rng, info = np.random.default_rng(0), np.iinfo(dtype)
    low, high = (
        np.clip(np.multiply(sides, x), info.min, info.max) for x in (-1.1, 1.1)
    )
    places = rng.integers(low.astype(int), high.astype(int), (*shape, len(sides)))
    places = places.astype(dtype)
    places[..., 0, :], places[..., 1, -1:] = info.min, info.max
    return places


def coo(count, dtype):
    return BCOO((normal(count), wild(SHAPE, (count,), dtype)), shape=SHAPE)


def csr(count, dtype, shape=SHAPE, n_batch=0):
    """The last entries lie beyond the last row, as padding does."""
    batch, (m, n, *dense) = shape[:n_batch], shape[n_batch:]
    starts = np.sort(np.random.default_rng(1).integers(count - 9, size=(*batch, m + 1)))
    starts[..., 0] = 0
    columns = wild([n], (*batch, count), dtype)[..., 0]
    return BCSR((normal((*batch, count, *dense)), columns, starts), shape=shape)


def summed(A):
    """The dense matrix, an entry at a time."""
    dense, batch = np.zeros(A.shape), A.shape[: A.n_batch]
    sides = A.shape[A.n_batch : A.ndim - A.n_dense]
    for i in np.ndindex(batch):
        values, places, *starts = (
            np.broadcast_to(x, batch + x.shape[A.n_batch :])[i]
            for x in jax.tree.leaves(A)
        )
        places = places.tolist()
        if starts:
            rows = np.searchsorted(starts[0], range(A.nse), "right") - 1
            places = zip(rows, places, strict=True)
        for value, place in zip(values, places, strict=True):
            if all(-side <= x < side for x, side in zip(place, sides, strict=True)):
                dense[(*i, *place)] += value
    return dense


@jax.jit
def by_products(operand):
    """The dense matrix, from its products on either side."""

    def both(A):
        right, left = (jnp.eye(side, dtype="f4") for side in A.shape[::-1])
        return A._times(right, None), A._adjoint_times(left, None).T

    for _ in operand.shape[:-2]:
        both = jax.vmap(both)
    return both(operand)


def assert_stands_for(operand, dense):
    for found in by_products(operand):
        assert distance(found, dense) < 1e-6


@pytest.mark.parametrize("make", [coo, csr])
def test_the_reference_is_todense(make):
    A = make(900, "int32")
    assert distance(A.todense(), summed(A)) < 1e-6


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        *((coo, kind) for kind in ("int8", "uint8", "int32", "uint32")),
        *((csr, kind) for kind in ("int8", "int32", "uint32")),
        pytest.param(coo, "int64", marks=pytest.mark.x64),
    ],
)
def test_any_index_on_the_device_and_on_the_host(make, kind):
    A = make(MANY, kind)
    dense, operand = summed(A), as_operand(A)
    assert_stands_for(operand, dense)
    assert_stands_for(operand._sorted_on_host(), dense)
    assert make is csr or isinstance(operand._sorted_on_host(), Presorted)


def test_negative_columns_of_compressed_rows_are_sorted_on_the_host():
    A = csr(MANY, "int32")
    A = BCSR((A.data, A.indices % N - N, A.indptr), shape=SHAPE)
    arranged = as_operand(A)._sorted_on_host()
    assert isinstance(arranged, Presorted)
    assert_stands_for(arranged, summed(A))


@pytest.mark.parametrize(
    ("shape", "values", "places", "sides"),
    [
        ((2, M, N), (2, 600), (1, 600), SHAPE),
        ((2, M, N), (1, 600), (2, 600), SHAPE),
        ((2, M, N), (600,), (600,), (2, M, N)),
        (SHAPE, (9, N), (9,), (M,)),
        (SHAPE, (M, 4), (M, 4), (N,)),
        (SHAPE, (M, 4), (1, 4), (N,)),
        (SHAPE, (M, 2, N), (1, 2), ()),
    ],
    ids=[
        "shared indices",
        "shared values",
        "a sparse batch",
        "dense rows",
        "a batch of rows",
        "rows that share columns",
        "no sparse axis",
    ],
)
def test_any_layout_of_coordinates(shape, values, places, sides):
    A = BCOO((normal(values), wild(sides, places, "int8")), shape=shape)
    assert_stands_for(jax.jit(as_operand)(A), summed(A))


@pytest.mark.parametrize(("shape", "n_batch"), [((2, M, N), 1), ((3, 200, 4), 0)])
def test_any_layout_of_compressed_rows(shape, n_batch):
    A = csr(600, "int8", shape, n_batch)
    assert_stands_for(jax.jit(as_operand)(A), summed(A))


def test_every_scipy_format():
    bands = scipy.sparse.dia_array((normal((3, N)), [-290, 0, 5]), shape=SHAPE)
    for name in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil"):
        for kind in ("array", "matrix"):
            A = getattr(scipy.sparse, f"{name}_{kind}")(bands)
            rows = as_operand(A)._public_form()
            assert np.array_equal(summed(rows), bands.toarray())


def test_a_periodic_stencil_has_a_null_vector():
    n = 171
    i = np.arange(n, dtype="int32")
    places = np.vstack([np.c_[i - 1, i - shift] for shift in range(3)])
    A = BCOO((np.float32([-1, 2, -1]).repeat(n), places), shape=(n, n))
    f = jaxqlp.eigsh(KEY, A, 1, which="smallest")
    assert f.converged and abs(f[0][0]) < 1e-5


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_pca_sees_the_same_table(transform):
    A = coo(MANY, "int16")
    X = summed(A)
    result = transform(lambda A: jaxqlp.pca(KEY, A, 2, scale=True, power_iters=0))(A)
    assert distance(result.mean, X.mean(axis=0)) < 1e-5
    assert distance(result.scale, X.std(axis=0)) < 1e-5
    scores = (X - X.mean(axis=0)) / X.std(axis=0) @ widen(result.components).T
    assert distance(result.scores, scores) < 1e-5
    assert distance(transform(result.transform)(A), scores) < 1e-5
