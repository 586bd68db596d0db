"""A call sees a host array's values at the time of the call."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from jax.experimental.sparse import BCOO
from jax.tree_util import Partial
from scipy.sparse.linalg import aslinearoperator

import jaxqlp
from tests.helpers import KEY, TALL, distance, normal, product, widen, with_spectrum

A = with_spectrum([5, 3, 2], TALL)
CENTRED = A - A.mean(axis=0)
U, S, VH = (x.astype("f4") for x in np.linalg.svd(widen(A), full_matrices=False))
FACTORS = U[:, :3], np.diag(S[:3]), VH[:3].T


def shared(X):
    """A copy that is aligned, so that JAX uses it in place."""
    memory = np.empty(X.nbytes + 64, np.uint8)
    copy = np.ndarray(X.shape, X.dtype, memory, -memory.ctypes.data % 64)
    copy[...] = X
    return copy


@jax.jit
def _delayed(arrays, turns):
    start = jnp.eye(256, dtype="f4")
    X = jax.lax.fori_loop(0, turns, lambda _, X: jnp.sin(X @ X), start)
    return jax.tree.map(jnp.copy, arrays), X


def late(arrays):
    """The same arrays, once some slow work is done. What uses them has to queue."""
    return _delayed(arrays, 60)[0]


def overwritten(call, *arrays):
    """The result of a queued call whose arguments are zeroed as soon as it returns."""
    for _ in range(2):  # the first compiles, and so outlasts the delay
        copies = [shared(X) for X in arrays]
        result = call(late(KEY), *copies)
        for X in copies:
            X[...] = 0
        jax.block_until_ready(result)
    return result


def test_the_check_catches_jax_itself():
    add = jax.jit(lambda key, X: X + jax.random.uniform(key, X.shape, X.dtype))
    # The queue can win a race on a busy machine, but not every time.
    assert any(np.max(overwritten(add, A + 9)) < 2 for _ in range(20))


def test_only_calls_on_borrowed_memory_wait(monkeypatch):
    waits = []
    monkeypatch.setattr(jax, "block_until_ready", lambda x: waits.append(x) or x)
    with jax.enable_x64(False):
        for given in (jnp.asarray(A), widen(A)):  # the second is narrowed to a copy
            jaxqlp.rqlp(KEY, given, 3)
        assert not waits
        jaxqlp.rqlp(KEY, A, 3)
        assert len(waits) == 1


KINDS = {
    "array": lambda X: X,
    "frame": lambda X: pd.DataFrame(X, copy=False),
    "xarray": xr.DataArray,
    "buffer": memoryview,
    "Operator": lambda X: jaxqlp.Operator(Partial(jnp.matmul, X), X.shape, X.dtype),
    "LinearOperator": aslinearoperator,
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_matrix(kind):
    f = overwritten(lambda key, X: jaxqlp.rqlp(key, KINDS[kind](X), 3), A)
    assert distance(product(f), A) < 1e-5


@pytest.mark.parametrize("shape", [TALL, (600, 40)], ids=["scattered", "presorted"])
def test_sparse_matrices(shape):
    M = with_spectrum([5, 3, 2], shape) * (np.arange(shape[0]) % 4 > 0)[:, None]
    rows = scipy.sparse.csr_array(M)

    def factor(key, *arrays):
        given = rows.copy()
        given.data, given.indices, given.indptr = arrays
        return jaxqlp.rqlp(key, given, 3)

    f = overwritten(factor, rows.data, rows.indices, rows.indptr)
    assert distance(product(f), M) < 1e-5


def test_a_restored_bcoo():
    arrays, structure = jax.tree.flatten(BCOO.fromdense(A))
    f = overwritten(
        lambda key, *parts: jaxqlp.rqlp(key, structure.unflatten(parts), 3),
        *map(np.asarray, arrays),
    )
    assert distance(product(f), A) < 1e-5


def test_start_and_a_legacy_key():
    def sample(key, start, words):
        return jaxqlp.rqlp(key, given, 1, 0, start=start), jaxqlp.rqlp(words, A, 3)

    given, words = jnp.asarray(A), np.asarray(jax.random.PRNGKey(7))
    f, g = overwritten(sample, VH[1:2].T, words)
    assert float(f.L[0, 0]) == pytest.approx(3, 1e-5)
    assert np.array_equal(g.Q, jaxqlp.rqlp(jax.random.key(7), A, 3).Q)


def test_methods_of_a_factorisation():
    f, x, b = jax.device_put(jaxqlp.QLP(*FACTORS)), VH[0], A @ VH[0]
    for call, given, expected in [
        (lambda _, x: late(f) @ x, x, b),
        (lambda _, y: y @ late(f), b, b @ A),
        (lambda _, b: late(f).solve(b), b, x),
        (lambda _, Q: late(f)._replace(Q=Q).reconstruct(), FACTORS[0], A),
        (lambda _, Q: late(f)._replace(Q=Q).factors("right")[0], *[FACTORS[0]] * 2),
        (lambda _, L: f._replace(L=L).l_values, FACTORS[1], S[:3]),
    ]:
        assert distance(overwritten(call, given), expected) < 1e-5
    assert overwritten(lambda key, X: jaxqlp.estimate_error(key, X, f), A) < 1e-4


def test_principal_components():
    result = overwritten(lambda key, X: jaxqlp.pca(key, X, 3), A)
    assert distance(result.singular_values, np.linalg.svdvals(CENTRED)[:3]) < 1e-5
    scores = overwritten(lambda _, X: late(result).transform(X), A)
    assert distance(scores, CENTRED @ np.asarray(result.components).T) < 1e-5
    X = overwritten(lambda _, Z: late(result).inverse_transform(Z), np.asarray(scores))
    assert distance(X, A) < 1e-5


def test_centered_holds_its_own_copy():
    C = overwritten(lambda _, X: jaxqlp.centered(X), A)
    assert distance(product(jaxqlp.rqlp(KEY, C, 3)), CENTRED) < 1e-5


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_stream_from_one_buffer(transform):
    def fill(stream):
        buffer = shared(A[:20])
        for start in (0, 20, 40):
            buffer[:] = A[start : start + 20]
            stream = stream.add_rows(buffer, start)
        buffer[:] = 0
        return stream

    empty = jaxqlp.Stream.init(KEY, TALL, 3, dtype="f4")
    for _ in range(2):
        stream = transform(fill)(late(empty))
        assert distance(stream.Y, A @ np.asarray(empty.omega)) < 1e-5


def test_a_restored_stream_shares_nothing_with_its_successor():
    empty = jax.device_get(jaxqlp.Stream.init(KEY, TALL, 3, dtype="f4"))
    stream = overwritten(lambda _, *parts: jaxqlp.Stream(*parts).add(A), *empty)
    assert np.array_equal(stream.psi, empty.psi)
    assert distance(stream.Y, A @ empty.omega) < 1e-5


def test_a_backward_pass_after_the_change():
    f, x = jax.device_put(jaxqlp.QLP(*FACTORS)), normal((40, 2))
    pull = overwritten(lambda _, x: jax.vjp(lambda f: f @ x, f)[1], x)
    expected = FACTORS[0].T @ np.ones((60, 2)) @ x.T @ FACTORS[2]
    assert distance(pull(np.ones((60, 2), "f4"))[0].L, expected) < 1e-5


def test_an_optimiser_on_numpy_gradients():
    optimiser = jaxqlp.optax.galore(1.0, KEY, 3, base_optimizer=optax.identity())
    state = optimiser.init(A)
    with jax.numpy_dtype_promotion("standard"):  # Optax relies on it
        step, _ = overwritten(lambda _, G: optimiser.update(G, late(state), A), A)
    assert distance(step, -A) < 1e-5


@pytest.mark.parametrize("hold", [np.asarray, partial(pd.Series, copy=False)])
def test_a_spectrum(hold):
    M = overwritten(
        lambda key, s: jaxqlp.gallery.with_spectrum(key, hold(s), dtype="f4"), S[:3]
    )
    assert distance(np.linalg.svdvals(M), S[:3]) < 1e-5


def test_a_tensor():
    torch = pytest.importorskip("torch")
    f = overwritten(lambda key, X: jaxqlp.rqlp(key, torch.from_numpy(X), 3), A)
    assert distance(product(f), A) < 1e-5
