"""Every library's arrays go through one conversion, and give NumPy's result."""

import tracemalloc
from collections import deque

import dask.array as da
import h5py
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import jaxqlp
from jaxqlp._operands.reading.host_arrays import as_array
from jaxqlp.sklearn import PCA
from tests.helpers import KEY, distance, normal, product

TABLE = normal((200, 8), float)
TABLE[:, 0] = 1.7e9 + np.linspace(0, 60, 200)
CENTRED = TABLE - TABLE.mean(axis=0)
U, VALUES, VH = np.linalg.svd(CENTRED, full_matrices=False)
SCORES = (U * VALUES * np.sign(VH[range(8), abs(VH).argmax(axis=1)]))[:, :3]


@pytest.fixture(autouse=True)
def _narrowing():
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=["xarray", "h5py", "zarr", "dask", "lazy xarray", "buffer"])
def hold(request, tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        yield {
            "xarray": lambda X: xr.DataArray(X, dims=["rows", "columns"][-X.ndim :]),
            "h5py": lambda X: file.create_dataset(str(len(file)), data=X),
            "zarr": zarr.array,
            "dask": lambda X: da.from_array(X, chunks=64),
            "lazy xarray": lambda X: xr.DataArray(X).chunk(64),
            "buffer": memoryview,
        }[request.param]


def test_wide_data_is_centred_before_it_is_narrowed(hold):
    result = jaxqlp.pca(KEY, hold(TABLE), 3)
    assert np.allclose(result.singular_values, VALUES[:3], rtol=1e-5)
    assert distance(result.transform(hold(TABLE)), SCORES) < 1e-5
    assert distance(result.transform(hold(TABLE[7])), SCORES[7]) < 1e-5
    f = jaxqlp.rqlp(KEY, jaxqlp.centered(hold(TABLE)), 3)
    assert distance(product(f), CENTRED) < 1e-5


def test_every_argument_takes_them(hold):
    f = jaxqlp.rqlp(KEY, hold(CENTRED), 3, start=hold(VH[:2].T.copy()))
    assert distance(product(f), CENTRED) < 1e-5
    assert distance(f @ hold(VH[0]), CENTRED @ VH[0]) < 1e-5
    assert distance(f.solve(hold(CENTRED @ VH[0])), VH[0]) < 1e-4
    assert jaxqlp.estimate_error(KEY, hold(CENTRED), f) < 1e-5 * VALUES[0]
    stream = jaxqlp.Stream.init(KEY, TABLE.shape, 3).add(hold(CENTRED))
    assert distance(stream.Y, CENTRED @ np.asarray(stream.omega)) < 1e-5
    restored = jaxqlp.pca(KEY, TABLE, 3).inverse_transform(hold(SCORES))
    expected = TABLE.mean(axis=0) + CENTRED @ VH[:3].T @ VH[:3]
    assert distance(restored[:, 1:], expected[:, 1:]) < 1e-4


def test_a_stream_of_slices(hold):
    held, stream = hold(CENTRED), jaxqlp.Stream.init(KEY, TABLE.shape, 3)
    for start in (100, 0):
        stream = stream.add_rows(held[start : start + 100], start)
    assert distance(stream.Y, CENTRED @ np.asarray(stream.omega)) < 1e-5


def test_lazy_data_is_computed_once():
    reads = []

    def read(block):
        reads.append(block.shape)
        return block

    lazy = da.from_array(TABLE).map_blocks(read, meta=np.empty((0, 0)))
    jaxqlp.pca(KEY, lazy, 3).transform(lazy)
    assert reads == [TABLE.shape] * 2


@pytest.mark.parametrize(
    "kind",
    [
        list,
        deque,
        lambda X: [list(row) for row in X],
        lambda X: da.from_array(X, chunks=64),
        lambda X: [da.from_array(X[:100]), da.from_array(X[100:])],
    ],
    ids=["rows", "deque", "entries", "dask", "list of dask"],
)
def test_masks_are_not_dropped(kind):
    masked = np.ma.array(TABLE, mask=False)
    expected = TABLE.astype(np.float32).ravel()
    assert np.array_equal(as_array("A", kind(masked)).ravel(), expected)
    masked[3, 4] = np.ma.masked
    for call in (lambda X: jaxqlp.pca(KEY, X, 3), PCA(3).fit):
        with pytest.raises(ValueError, match="X has masked entries"):
            call(kind(masked))


@pytest.mark.parametrize("flag", [bool, "boolean", object])
def test_a_row_of_floats_and_booleans(flag):
    frame = pd.DataFrame(TABLE, columns=list("abcdefgh"))
    frame["h"] = (frame["h"] > 0).astype(flag)
    table = frame.to_numpy(float)
    result = jaxqlp.pca(KEY, frame, 3)
    expected = (table - table.mean(axis=0)) @ np.asarray(result.components).T
    assert distance(result.scores, expected) < 1e-5
    assert distance(result.transform(frame.iloc[0]), expected[0]) < 1e-5


@pytest.mark.parametrize("names", [list("abcdefgh"), range(8)])
def test_reordered_columns_are_refused(names):
    frame = pd.DataFrame(TABLE, columns=names)
    result, turned = jaxqlp.pca(KEY, frame, 3), frame.iloc[:, ::-1]
    for given in (turned, turned.iloc[0], xr.DataArray(turned)):
        with pytest.raises(ValueError, match=f"column {names[7]!r} at position 0"):
            result.transform(given)
    renumbered = frame.set_axis(range(1, 9), axis=1)
    for given in (turned[frame.columns], TABLE, renumbered):
        assert distance(result.transform(given), SCORES) < 1e-5


def test_errors_name_the_argument_and_the_culprit():
    class Wrapper:
        matrix = scipy.sparse.csr_array(TABLE)

    frame, boxed = pd.DataFrame(TABLE), np.empty((), object)
    boxed[()] = Wrapper.matrix
    result = jaxqlp.pca(KEY, TABLE, 3)
    for X, error, message in [
        (frame.assign(city="Oslo"), TypeError, "column 'city' holds str"),
        (frame.assign(day=pd.Timestamp(0)), TypeError, "'day' holds Timestamp"),
        (frame.assign(age=None), ValueError, "missing entries in column 'age'"),
        (frame.assign(city="Oslo").to_numpy(), TypeError, "column 8 holds str"),
        ([[1.0, "Oslo"], [2.0, "Bern"]], TypeError, "column 1 holds str"),
        ([Wrapper.matrix], TypeError, "list that wraps a csr_array"),
        (xr.Dataset(frame), TypeError, "Dataset that NumPy cannot"),
        (boxed, TypeError, "wraps a csr_array"),
        (Wrapper(), TypeError, "Wrapper, which NumPy cannot read"),
        ([[1.0, 2.0], [3.0]], ValueError, "list that NumPy cannot"),
        (scipy.sparse.csr_array((0, 8)), ValueError, "empty axis"),
        (TABLE * 1e35, ValueError, "too large"),
        (CENTRED * 1e40, ValueError, "too large"),
    ]:
        for call in (lambda X: jaxqlp.pca(KEY, X, 3), result.transform):
            with pytest.raises(error, match=f"^X .*{message}"):
                call(X)


@pytest.mark.parametrize(("dtype_on_host", "copies"), [("f4", 0), ("f8", 1), ("i8", 1)])
def test_only_narrowing_copies(dtype_on_host, copies):
    X = (100 * normal((20000, 50))).astype(dtype_on_host)
    result = jaxqlp.pca(KEY, X, 3)
    for call in (lambda X: jaxqlp.pca(KEY, X, 3), result.transform):
        call(X)  # compiling takes memory too
        for given in (X, pd.DataFrame(X, copy=False), xr.DataArray(X)):
            tracemalloc.start()
            call(given)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < (copies + 0.2) * 4 * X.size
