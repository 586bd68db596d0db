"""The model tools on sharded weights give the one-device result."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxqlp
from tests.helpers import KEY, assert_close, distance, normal
from tests.models import zoo
from tests.optional import nnx

pytestmark = pytest.mark.usefixtures("standard_promotion")

W, X = normal((16, 16), seed=1) / 4, normal((4, 16))


def mesh_of(kind):
    return jax.make_mesh((2, 2), ("x", "y"), axis_types=(kind, kind))


def on(mesh, x, *spec):
    return jax.device_put(x, NamedSharding(mesh, P(*spec)))


def is_split(x, mesh, *spec):
    return x.sharding.is_equivalent_to(NamedSharding(mesh, P(*spec)), x.ndim)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_each_factor_is_split_as_its_side_was(kind):
    mesh, specs = mesh_of(kind), {"columns": (None, "y"), "both": ("x", "y")}
    params = {name: on(mesh, W, *spec) for name, spec in specs.items()}
    small = jaxqlp.compress(KEY, params, rank=4)
    expected = jaxqlp.compress(KEY, dict.fromkeys(specs, W), rank=4)
    assert_close(jaxqlp.decompress(small), jaxqlp.decompress(expected), 1e-4)
    for name, (rows, columns) in specs.items():
        assert is_split(small[name].left, mesh, rows, None)
        assert is_split(small[name].right, mesh, None, columns)
    assert distance(on(mesh, X, None, "x") @ small["both"], X @ expected["both"]) < 1e-4
    assert (
        distance(small["both"][np.array([3, 9])], expected["both"][np.array([3, 9])])
        < 1e-4
    )


def test_a_row_parallel_layer():
    mesh = mesh_of(AxisType.Explicit)
    with jax.set_mesh(mesh):
        layer = nnx.Linear(
            16, 16, kernel_metadata={"out_sharding": ("x", "y")}, rngs=nnx.Rngs(0)
        )
        small = jaxqlp.nnx.compress(KEY, layer, rank=4)
        y = small(on(mesh, X, None, "x"), out_sharding=P(None, "y"))
        traced = nnx.eval_shape(
            lambda layer: jaxqlp.nnx.compress(KEY, layer, rank=4), layer
        )
    assert (
        distance(y, X @ np.asarray(small.left[...]) @ np.asarray(small.right[...]))
        < 1e-5
    )
    assert is_split(y, mesh, None, "y") and traced.left.shape == (16, 4)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_the_three_calls(kind):
    mesh = mesh_of(kind)

    def model(split):
        def apply(params, ids):
            x = params["table"].at[ids].get(out_sharding=split("x", None, None))
            x = jnp.tanh(jnp.einsum("bti,ihk->bthk", x, params["up"].astype(x.dtype)))
            return jnp.einsum(
                "bthk,ohk->bto", x, params["up"], out_sharding=split("x", None, None)
            )

        return apply

    def results(apply, params, ids):
        seen = jaxqlp.calibrate(
            apply, params, [ids], loss=zoo.loss, mask=lambda ids: ids > 3
        )
        small = jaxqlp.compress(KEY, params, rank=4, calibration=seen, pivoted=True)
        assert jaxqlp.fallbacks(apply, small, ids) == {}
        gradient = jax.grad(
            lambda small: zoo.loss(jaxqlp.factored(apply)(small, ids), None)
        )
        return small, jaxqlp.decompress(small), jax.jit(gradient)(small)

    params = {"table": W.T, "up": W.reshape(16, 4, 4)}
    ids = np.arange(20, dtype=np.int32).reshape(4, 5) % 16
    expected = results(model(lambda *_: None), params, ids)
    is_explicit = kind == AxisType.Explicit
    apply = model(lambda *spec: P(*spec) if is_explicit else None)
    params = {
        "table": on(mesh, params["table"], "y"),
        "up": on(mesh, params["up"], None, "y"),
    }
    with jax.set_mesh(mesh) if is_explicit else contextlib.nullcontext():
        found = results(apply, params, on(mesh, ids, "x"))
    assert_close(found, expected, 1e-3)
    assert is_split(found[0]["table"].left, mesh, "y")


def test_a_model_that_calls_shard_map():
    mesh = mesh_of(AxisType.Auto)
    apply = jax.shard_map(
        lambda W, x: jax.lax.psum(x @ W, "y"),
        mesh=mesh,
        in_specs=(P("y"), P("x", "y")),
        out_specs=P("x"),
    )
    seen = jaxqlp.calibrate(apply, W, [X], loss=zoo.loss)
    y = X @ W
    assert distance(seen[""].statistics["outputs"]["gram"], y.T @ y) < 1e-5
    for pivoted in (False, True):
        small = jaxqlp.compress(
            KEY, W, rank=4, calibration=jax.device_get(seen), pivoted=pivoted
        )
        assert jaxqlp.fallbacks(apply, small, X) == {}
        assert (
            distance(jax.jit(jaxqlp.factored(apply))(small, X), X @ small.reconstruct())
            < 1e-5
        )


def test_inside_shard_map():
    def work(W, x):
        small = jaxqlp.compress(KEY, W, rank=4, pivoted=True)
        return jaxqlp.factored(jnp.matmul)(x, small), jaxqlp.decompress(small)

    mesh = mesh_of(AxisType.Explicit)
    mapped = jax.shard_map(
        work, mesh=mesh, in_specs=(P("x"), P("y")), out_specs=(P(("x", "y")), P("x"))
    )
    y, dense = jax.jit(mapped)(on(mesh, np.vstack([W, W.T]), "x"), on(mesh, X, "y"))
    halves = [jaxqlp.compress(KEY, half, rank=4).reconstruct() for half in (W, W.T)]
    assert_close(
        [y, dense], [np.vstack([X @ half for half in halves]), np.vstack(halves)], 1e-4
    )
