"""Batches reach LAPACK in pieces, which must not hang, spin or change the result."""

import json
import os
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
from jaxqlp._base.xla import lapack as module
from jaxqlp._base.xla.lapack import lapack
from tests.helpers import assert_close, normal

KEY = jax.random.key(0)

SIDE_BY_SIDE = """
import os, sys
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jaxqlp
key = jax.random.key(0)
batches = list(jax.random.normal(key, (3, 300, 64, 64)))
factor = jax.jit(lambda batches: [jaxqlp.lowrank(key, A, 8) for A in batches])
if "exported" in sys.argv:
    types = jax.export.symbolic_args_specs([batches], "b, _, _")
    factor = jax.jit(jax.export.export(factor)(*types).call)
for _ in range(10):
    jax.block_until_ready(factor(batches))
"""


@pytest.mark.parametrize("form", ["jitted", "exported"])
def test_as_many_factorisations_as_cores_in_one_program_do_not_hang(form):
    subprocess.run([sys.executable, "-c", SIDE_BY_SIDE, form], check=True, timeout=300)


SPINNING = """
import json, time
import jax, jaxqlp
key = jax.random.key(0)
A = jax.random.normal(key, (2000, 1500))
small = jax.jit(lambda L: jaxqlp.QLP(L, L, L).svd())
jax.export.export(small)(A[:80, :80])
calls = {
    name: lambda name=name: getattr(jaxqlp, name)(key, A, 100)
    for name in ("rqlp", "erqlp", "brqlp", "lowrank")
}
calls["qlp"], calls["cpqr"] = lambda: jaxqlp.qlp(A, 100), lambda: jaxqlp.cpqr(A, 100)
calls["svd, after an export"] = lambda: small(A[:80, :80])
calls["LAPACK"] = lambda: jax.numpy.linalg.svd(A[:300, :300])

def busy_share(call):
    jax.block_until_ready(call())
    start = time.process_time()
    time.sleep(0.04)
    return (time.process_time() - start) / 0.04

print(json.dumps({n: min(map(busy_share, [call] * 5)) for n, call in calls.items()}))
"""


def test_no_thread_spins_after_a_call():
    """It would take a core from whatever the program does next."""
    threads = {name: x for name, x in os.environ.items() if "NUM_THREADS" not in name}
    output = subprocess.check_output([sys.executable, "-c", SPINNING], env=threads)
    busy = json.loads(output)
    if busy.pop("LAPACK") < 0.2:
        pytest.skip("LAPACK leaves no thread spinning here")
    assert max(busy.values()) < 0.2, busy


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


def test_each_member_of_a_symbolic_batch_gets_its_own_result(monkeypatch):
    monkeypatch.setattr(module, "_CAN_HANG", True)
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 15, 15"), "f4")
    function = jax.jit(jax.vmap(partial(lapack, jnp.linalg.svdvals)))
    exported = jax.export.export(function)(batch)
    for count in (1, 4, 7):
        A = normal((count, 15, 15))
        assert_close(exported.call(A), np.linalg.svd(A, compute_uv=False), 1e-5)
