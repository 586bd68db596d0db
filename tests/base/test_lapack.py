"""Batches reach LAPACK in pieces, which must neither hang nor change the result."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.extend.core import jaxprs_in_params

import jaxqlp
from jaxqlp._base import lapack as module
from jaxqlp._base.lapack import lapack
from tests.helpers import assert_close, normal

KEY = jax.random.key(0)

SIDE_BY_SIDE = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jaxqlp
key = jax.random.key(0)
batches = list(jax.random.normal(key, (3, 300, 64, 64)))
factor = jax.jit(lambda batches: [jaxqlp.lowrank(key, A, 8) for A in batches])
for _ in range(10):
    jax.block_until_ready(factor(batches))
"""


def test_as_many_factorisations_as_cores_in_one_program_do_not_hang():
    subprocess.run([sys.executable, "-c", SIDE_BY_SIDE], check=True, timeout=300)


@pytest.mark.parametrize("can_hang", sorted({module._CAN_HANG, True}))
@pytest.mark.parametrize("batch", [(1,), (7,), (2, 5)])
def test_each_member_gets_its_own_result(batch, can_hang, monkeypatch):
    monkeypatch.setattr(module, "_CAN_HANG", can_hang)
    T = np.triu(normal((*batch, 15, 15))) + 8 * np.eye(15, dtype="f4")
    B = normal((15, 2), seed=1)
    solve = partial(lapack, jax.scipy.linalg.solve_triangular)
    for _ in batch:
        solve = jax.vmap(solve, (0, None))
    expected = [scipy.linalg.solve_triangular(X, B) for X in T.reshape(-1, 15, 15)]
    expected = np.reshape(expected, (*batch, 15, 2))
    assert_close(jax.jit(solve)(T, B), expected, 1e-5)
    assert_close(
        jax.jit(lambda T: jax.jvp(solve, (T, B), (T, 0 * B))[1])(T), -expected, 1e-5
    )


def unguarded(jaxpr):
    """The factorisations that a program calls, but for those inside `lapack`."""
    names = {"qr", "svd", "eigh", "cholesky", "lu", "triangular_solve"}
    found = {x.primitive.name for x in jaxpr.eqns} & names
    inner = (x for eqn in jaxpr.eqns for x in jaxprs_in_params(eqn.params))
    return found.union(*map(unguarded, inner))


def calibrated(W):
    seen = jaxqlp.calibrate(
        lambda p, x: x @ p["w"],
        {"w": np.ones(W.shape, "f4")},
        [np.ones((9, len(W)), "f4")],
    )
    return jaxqlp.compress(KEY, {"w": W}, rank=4, calibration=seen, pivoted=True)


CALLS = {
    "lowrank": lambda A: jaxqlp.lowrank(KEY, A, 30).svd(),
    "gradient": jax.grad(lambda A: jaxqlp.lowrank(KEY, A, 4).L.sum()),
    "rqlp": lambda A: jaxqlp.rqlp(KEY, A, 4).solve(A[:, 0]),
    "eigsh": lambda A: jaxqlp.eigsh(KEY, A.T @ A, 2),
    "inputs": lambda W: jaxqlp.compress(KEY, {"w": W}, rank=4, inputs={"w": W.T}),
    "calibrated": calibrated,
    "gallery": lambda A: jaxqlp.gallery.with_spectrum(KEY, A[0], A.shape),
}


@pytest.mark.skipif(not module._CAN_HANG, reason="this jaxlib needs no guard")
@pytest.mark.parametrize("name", CALLS)
def test_no_call_goes_around_the_guard(name):
    assert unguarded(jax.make_jaxpr(jnp.linalg.qr)(jnp.eye(2)).jaxpr) == {"qr"}
    assert not unguarded(jax.make_jaxpr(CALLS[name])(normal((59, 43))).jaxpr)


def test_a_symbolic_batch_goes_in_pieces_too(monkeypatch):
    monkeypatch.setattr(module, "_CAN_HANG", True)
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 15, 15"), "f4")
    function = jax.jit(jax.vmap(partial(lapack, jnp.linalg.svdvals)))
    exported = jax.export.export(function)(batch)
    (call,) = (x for x in exported.mlir_module().splitlines() if "@lapack" in x)
    assert "tensor<2x15x15xf32>" in call
    for count in (1, 4, 7):
        A = normal((count, 15, 15))
        assert_close(exported.call(A), np.linalg.svd(A, compute_uv=False), 1e-5)
