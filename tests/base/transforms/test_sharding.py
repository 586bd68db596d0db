"""Sharded input on four CPU devices, and on two processes."""

import functools
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxqlp
from tests.helpers import KEY, assert_close, distance, normal
from tests.kernel_functions import gaussian, gaussian_matrix, points

M, N, ELL = 4096, 48, 8
A = normal((M, N)) * np.float32(0.8) ** np.arange(N, dtype=np.float32)
SPECS = {"rows": P("x", None), "columns": P(None, "x"), "batch": P("x", None, None)}
KINDS = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def shard(X, kind, spec):
    return jax.device_put(X, NamedSharding(jax.make_mesh((4,), ("x",), (kind,)), spec))


def largest_transfer(compiled):
    """The most numbers in the result of any collective operation."""
    collective = (
        r"= (.*?) (?:all-\w+(?:-all)?|collective-\w+|reduce-scatter)(?:-start)?\("
    )
    shapes = re.findall(
        r"\[([\d,]+)\]", " ".join(re.findall(collective, compiled.as_text()))
    )
    return max((np.prod([int(x) for x in s.split(",")]) for s in shapes), default=0)


def factors_and_gradient(A):
    def loss(A):
        f = jaxqlp.rqlp(KEY, A, 3, power_iters=1)
        return sum(jnp.sum(X**3) for X in f), f

    return jax.grad(loss, has_aux=True)(A)


@functools.cache
def on_one_device(shape):
    return jax.jit(factors_and_gradient)(A.reshape(shape))


@KINDS
@pytest.mark.parametrize("split", SPECS)
def test_factors_and_gradients_match_one_device(split, kind):
    shape = (4, M // 4, N) if split == "batch" else A.shape
    sharded = shard(A.reshape(shape), kind, SPECS[split])
    compiled = jax.jit(factors_and_gradient).lower(sharded).compile()
    gradient, f = compiled(sharded)
    assert_close((gradient, f), on_one_device(shape), 1e-3)
    if split != "columns":
        assert f.Q.sharding.is_equivalent_to(sharded.sharding, f.Q.ndim)
        assert largest_transfer(compiled) <= (N * ELL if split == "rows" else 1)


@KINDS
@pytest.mark.parametrize("pivoting", ["random", "greedy"])
@pytest.mark.parametrize("n", [40_000, 40_004])
def test_a_kernels_points_stay_where_they_are(kind, pivoting, n):
    @functools.partial(jax.grad, argnums=(0, 1), has_aux=True)
    def fit(length, X):
        K = jaxqlp.Kernel(gaussian(length), X)
        f = jaxqlp.pivoted_cholesky(KEY, K, 10, pivoting=pivoting)
        return jnp.sum(X * f.solve(X, 1.0)) + f.logdet(1 + X[:, 0]) + f.error, f

    length, X = jnp.float32(0.2), points(n)
    sharded = shard(X, kind, P("x"))
    compiled = jax.jit(fit).lower(length, sharded).compile()
    gradients, f = compiled(length, sharded)
    assert f.factor.sharding.is_equivalent_to(sharded.sharding, 2)
    assert largest_transfer(compiled) < n / 3
    assert_close((gradients, f), jax.jit(fit)(length, X), 1e-3)


@KINDS
def test_a_kernel_with_sharded_points_multiplies(kind):
    def function(x, y):
        return jax.lax.cond(length < 2, gaussian(length), jnp.dot, jax.nn.relu(x), y)

    X, length = points(4000), shard(np.float32(0.3), kind, P())
    K = jaxqlp.Kernel(function, shard(X, kind, P("x")))
    A = gaussian_matrix(0.3, X)
    assert_close(K @ X, A @ X, 1e-5)
    assert_close(jaxqlp.rqlp(KEY, K, 3).L, jaxqlp.rqlp(KEY, np.float32(A), 3).L, 1e-4)


@pytest.mark.parametrize("devices", [2, 4])
def test_long_shards_exchange_only_their_edges(devices):
    mesh = jax.make_mesh((devices,), ("x",), devices=jax.devices()[:devices])
    long = jax.ShapeDtypeStruct((50004, N), "f4", sharding=NamedSharding(mesh, P("x")))
    compiled = jax.jit(lambda A: jaxqlp.rqlp(KEY, A, 3)).lower(long).compile()
    assert 0 < largest_transfer(compiled) <= N * ELL


OTHERS = {
    "erqlp": lambda A: jaxqlp.erqlp(KEY, jaxqlp.centered(A), 3),
    "brqlp": lambda A: jaxqlp.brqlp(KEY, A, 3, b=4),
    "lowrank": lambda A: jaxqlp.lowrank(KEY, A, 3, p=5),
    "adaptive": lambda A: jaxqlp.adaptive_rqlp(KEY, A, 0.3, ELL, b=4).qlp,
}


@pytest.mark.parametrize(
    ("name", "kind"),
    list(zip(OTHERS, [AxisType.Auto, AxisType.Explicit] * 2, strict=True)),
)
def test_rows_stay_where_they_are(name, kind):
    sharded, function = shard(A, kind, SPECS["rows"]), jax.jit(OTHERS[name])
    compiled = function.lower(sharded).compile()
    f = compiled(sharded)
    assert_close(f, function(A), 1e-3)
    assert f.Q.sharding.is_equivalent_to(sharded.sharding, 2)
    assert 0 < largest_transfer(compiled) <= max(N * ELL, 64 * 64)  # 64 probes


@KINDS
def test_the_solvers_keep_their_long_vectors_sharded(kind):
    X = normal((M, 200)) * np.float32(0.9) ** np.arange(200, dtype=np.float32)
    for solver, B in ((jaxqlp.svds, X), (jaxqlp.eigsh, X[:1024] @ X[:1024].T)):
        function = jax.jit(lambda B, solver=solver: solver(KEY, B, 3))
        sharded = shard(B, kind, SPECS["rows"])
        compiled = function.lower(sharded).compile()
        f = compiled(sharded)
        assert f.converged
        assert_close(f[:2], function(B)[:2], 1e-4)
        assert 0 < largest_transfer(compiled) <= 2 * ELL * B.shape[1]


def test_a_huge_block_is_not_cut_into_slabs_across_devices():
    mesh = jax.make_mesh((4,), ("x",), (AxisType.Auto,))
    tall = jax.ShapeDtypeStruct(
        (10**6, N), "f4", sharding=jax.NamedSharding(mesh, P("x"))
    )
    compiled = jax.jit(lambda A: jaxqlp.rqlp(KEY, A, 3)).lower(tall).compile()
    assert 0 < largest_transfer(compiled) <= N * ELL


def test_plain_calls_and_methods_under_an_explicit_mesh():
    def everything(A, b):
        f = jaxqlp.rqlp(KEY, A, 3)
        error = jaxqlp.estimate_error(KEY, A, f)
        return f.truncate(2), f.svd(), f.factors(), f.solve(b), b @ f, f @ f.P, error

    b, sharded = normal(M), shard(A, AxisType.Explicit, SPECS["rows"])
    with jax.set_mesh(sharded.sharding.mesh):
        results = everything(sharded, jax.device_put(b, P("x")))
    assert_close(results, jax.jit(everything)(A, b), 1e-3)


def test_inside_shard_map():
    def both(A):
        return jaxqlp.lowrank(KEY, A, 3), jaxqlp.brqlp(KEY, A, 3), jaxqlp.cpqr(A, 3)

    batch = A.reshape(4, -1, N)
    sharded = shard(batch, AxisType.Explicit, SPECS["batch"])
    mapped = jax.shard_map(both, mesh=sharded.sharding.mesh, out_specs=P("x"))
    assert_close(jax.jit(mapped)(sharded), jax.jit(both)(batch), 1e-3)


def test_keys_and_tolerances_of_their_own_in_each_shard():
    def own(i, A):
        f = jaxqlp.rqlp(jax.random.fold_in(KEY, i), A, 3)
        rtol = 0.2 + 0.1 * i.astype("f4")
        return f.solve(A[:, 0], rtol=rtol)[None], jaxqlp.cpqr(A, 8, rtol=rtol).R[None]

    mapped = jax.shard_map(
        lambda A: own(jax.lax.axis_index("x"), A),
        mesh=jax.make_mesh((4,), ("x",)),
        in_specs=P(),
        out_specs=P("x"),
    )
    loop = [jax.jit(own)(np.int32(i), A) for i in range(4)]
    assert_close(jax.jit(mapped)(A), jax.tree.map(lambda *x: np.vstack(x), *loop), 1e-3)


def test_an_operator_may_close_over_a_sharded_array():
    mesh = jax.make_mesh((2, 2), ("x", "y"))
    sharded = jax.device_put(A, NamedSharding(mesh, P("x", "y")))
    f = jaxqlp.rqlp(KEY, jaxqlp.Operator(lambda X: sharded @ X, A.shape, A.dtype), 3)
    assert_close(f, jaxqlp.rqlp(KEY, A, 3), 1e-3)
    assert f.Q.sharding.spec == P("x", None)


def test_two_processes_each_hold_their_own_rows(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    script = Path(__file__).with_name("distributed_worker.py")
    for rank, rows in enumerate(np.split(A, 2)):
        np.save(tmp_path / f"rows{rank}.npy", rows)
    workers = [
        subprocess.Popen([sys.executable, script, str(port), str(rank), tmp_path])
        for rank in range(2)
    ]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    parts = [dict(np.load(tmp_path / f"factors{rank}.npz")) for rank in range(2)]
    found = np.vstack([part["Q"] for part in parts]), parts[0]["L"], parts[1]["P"]
    assert_close(found, jaxqlp.rqlp(KEY, A, 3), 1e-3)


@pytest.mark.parametrize("kind", ["reduced", "unreduced"])
def test_a_matrix_that_is_reduced_or_unreduced(kind):
    mesh, X = jax.make_mesh((2, 2), ("x", "y")), A[:64]
    spec = P("y", None, **{kind: {"x"}})

    def made(X):
        """For "unreduced", each device holds half of the terms of X I."""
        if kind == "reduced":
            return jax.reshard(X, spec)
        identity = jax.reshard(jnp.eye(N, dtype=X.dtype), P("x", None))
        return jnp.matmul(jax.reshard(X, P("y", "x")), identity, out_sharding=spec)

    def squared_norm(X):
        return jnp.sum(jaxqlp.cpqr(X).R ** 2)

    with jax.set_mesh(mesh):
        given = jax.jit(made)(X)
        value, gradient = jax.value_and_grad(squared_norm)(given)
        gradient = jax.reshard(gradient, P())
    assert_close((value, gradient), (np.sum(X**2), 2 * X), 1e-5)
    assert_close(jaxqlp.rqlp(KEY, given, 3), jaxqlp.rqlp(KEY, X, 3), 1e-3)


def test_an_operator_over_a_sharded_array_is_factored_at_full_width():
    mesh, A = jax.make_mesh((4,), ("x",)), normal((40, 6))
    sharded = jax.device_put(A, jax.NamedSharding(mesh, jax.P("x")))
    operator = jaxqlp.Operator(lambda X: sharded @ X, A.shape, A.dtype)
    assert distance(jaxqlp.rqlp(KEY, operator, 2).reconstruct(), A) < 1e-5
