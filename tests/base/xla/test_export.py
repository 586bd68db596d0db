"""Programs that `jax.export` wrote for a CPU are loaded again, and run."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxqlp
from tests.base.round_trips import ROUND_TRIPS, K, by_pca
from tests.helpers import (
    KEY,
    assert_close,
    best_rank,
    distance,
    eps,
    normal,
    optimised_jit,
    widen,
    with_spectrum,
)

(B,) = export.symbolic_shape("b")


def loaded(function, *types, vjp_order=0, **options):
    exported = export.export(jax.jit(function), **options)(*types)
    return export.deserialize(exported.serialize(vjp_order)).call


def any_number_of(*shape, dtype=np.float32):
    return jax.ShapeDtypeStruct((B, *shape), dtype)


def of_rank_k(count, shape, dtype=np.float32):
    values = np.geomspace(1, 0.3, K)
    return np.stack([with_spectrum(values, shape, dtype, 2 * i) for i in range(count)])


@pytest.mark.quick
def test_one_program_serves_any_batch():
    function = loaded(ROUND_TRIPS["lowrank"], any_number_of(200, 150))
    for count in (1, 2, 5):
        A = of_rank_k(count, (200, 150))
        assert distance(function(A), A) < 1e-4


@pytest.mark.parametrize(
    ("name", "count", "shape", "dtype"),
    [
        *((name, 2, (200, 150), np.float32) for name in ROUND_TRIPS),
        ("pca to a tolerance", 2, (200, 150), np.complex64),
        ("lowrank", 3, (200, 150), np.complex64),
        ("lowrank", 1, (600, 1300), np.float64),
    ],
)
def test_every_entry_point_and_its_gradient(name, count, shape, dtype):
    """Along a path that keeps the rank, a round trip is the identity."""
    round_trip = ROUND_TRIPS.get(name, partial(by_pca, rtol=1e-5, scale=True))
    function = loaded(round_trip, any_number_of(*shape, dtype=dtype), vjp_order=1)
    A = of_rank_k(count, shape, dtype)
    dA = normal((shape[0],) * 2, dtype) @ A + A @ normal((shape[1],) * 2, dtype)
    rebuilt, pullback = jax.vjp(function, A)
    assert distance(rebuilt, A) < 1e-4
    slope = np.sum(widen(pullback(dA.conj())[0]) * dA).real
    assert slope == pytest.approx(np.linalg.norm(dA) ** 2, rel=1e-3)


def test_an_export_has_the_svd_of_a_call_made_before_it():
    function = jax.jit(lambda L: jaxqlp.QLP(L, L, L).svd()[1])
    L = np.eye(16, dtype="f4")[::-1]
    assert_close((function(L), loaded(function, L)(L)), [np.ones(16)] * 2, 1e-6)


def test_a_program_for_several_platforms_runs_in_a_process_without_jaxqlp(tmp_path):
    A = normal((16, 16))
    function = jax.jit(lambda A: jaxqlp.lowrank(KEY, A, 4, p=12).reconstruct())
    exported = export.export(function, platforms=["cpu", "cuda", "tpu"])(A)
    (tmp_path / "program").write_bytes(exported.serialize())
    np.save(tmp_path / "A.npy", A)
    script = """
import jax, numpy as np, pathlib
jax.config.update("jax_platforms", "cpu")
program = jax.export.deserialize(bytearray(pathlib.Path("program").read_bytes()))
np.save("found.npy", program.call(np.load("A.npy")))
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)
    assert distance(np.load(tmp_path / "found.npy"), best_rank(A, 4)) < 1e-4


def test_fitted_results_take_any_number_of_rows():
    Q, L, P, mean = normal((700, K)), normal((K, K)), normal((150, K)), normal(700)
    f, unused = jaxqlp.QLP(Q, L, P), np.zeros(K, "f4")
    fit = jaxqlp.PrincipalComponents(Q.T, *[unused] * 4, mean, 1 + mean**2, 0 * mean)

    def uses(x):
        y, scores = x @ f, fit.transform(x)
        return y, f @ y.T, scores, fit.inverse_transform(scores)

    function, A = loaded(uses, any_number_of(700)), widen(Q) @ L @ P.T
    for rows in (1, 7, 600):
        x = normal((rows, 700), seed=1)
        scores = (widen(x) - mean) / fit.scale @ Q
        expected = x @ A, A @ (x @ A).T, scores, scores @ Q.T * fit.scale + mean
        assert_close(function(x), expected, 1e-5)


@pytest.mark.parametrize(
    ("mapped", "m", "most"), [(False, 4, 10**6), (True, 129, 200_000)]
)
def test_a_sum_over_a_symbolic_number_of_rows_stays_accurate(mapped, m, most):
    """Under `vmap`, a product with no side above 128 is JAX's own, and is not split."""

    def gradient(x):
        def loss(Q):
            f = jaxqlp.QLP(Q, jnp.eye(K, dtype="f4"), jnp.eye(K, dtype="f4"))
            return jnp.sum(jax.vmap(f.__rmatmul__)(x) if mapped else x @ f)

        return jax.grad(loss)(jnp.ones((m, K), "f4"))

    function = optimised_jit(loaded(gradient, any_number_of(m)))
    for rows in (1, 513, most):
        x = np.full((rows, m), 0.3, "f4")
        expected = np.full((m, K), rows * float(x[0, 0]))
        assert distance(function(x), expected) < 20 * eps(x)
