"""Dion and PowerSGD, beside their papers' steps in NumPy."""

import math
import re

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from jax import P, lax
from jax.sharding import AxisType, NamedSharding

import jaxqlp
from jaxqlp.optax import dion, powersgd
from tests.helpers import (
    KEY,
    assert_close,
    distance,
    normal,
    optimised_jit,
    quick,
    widen,
)

pytestmark = pytest.mark.usefixtures("standard_promotion")
SHAPES = {"u": (640, 140), "v": (640, 140), "stack": (2, 12, 30), "bias": (30,)}
MATRICES = "u", "v", "stack"
MAKERS = {
    "dion": lambda rank=4, **options: dion(0.02, KEY, rank, **options),
    "powersgd": lambda rank=4, **options: optax.chain(
        powersgd(KEY, rank, **options), optax.adam(0.02)
    ),
}


def tree(seed, dtype=np.float32, batch=()):
    shapes = enumerate(SHAPES.items())
    return {name: normal((*batch, *x), dtype, 10 * seed + i) for i, (name, x) in shapes}


def adjoint(X):
    return X.conj().mT


@pytest.mark.parametrize("dtype", [quick(np.float32), np.complex64, np.float64])
def test_dion_takes_the_papers_step(dtype):
    schedule, params = optax.linear_schedule(0.1, 0.01, 5), tree(99, dtype)
    optimiser = dion(schedule, KEY, 4, mu=0.9, weight_decay=0.1)
    adamw = optax.adamw(schedule, weight_decay=0.1)
    state, update = optimiser.init(params), optimised_jit(optimiser.update)
    M, V = jax.tree.map(widen, state[0][:2])
    other = adamw.init(params["bias"])
    for step in range(4):
        G = tree(step, dtype)
        found, state = update(G, state, params)
        expected, other = adamw.update(G["bias"], other, params["bias"])
        assert distance(found["bias"], expected) < 1e-5
        for name in MATRICES:
            B = M[name] + G[name]
            Q = np.linalg.qr(B @ V[name])[0]
            R = adjoint(B) @ Q
            M[name] = B - 0.1 * Q @ adjoint(R)
            V[name] = R / np.linalg.norm(R, axis=-2, keepdims=True)
            direction = (B.shape[-1] / B.shape[-2]) ** 0.5 * Q @ adjoint(V[name])
            expected = -float(schedule(step)) * (direction + 0.1 * params[name])
            assert distance(found[name], expected) < 1e-5
        assert_close(state[0].momentum, M, 1e-5)


def by_shard_map(compression):
    """Scans over (devices, steps, ...) gradients."""

    def local(gradients):
        gradients = jax.tree.map(lambda x: x[0], gradients)
        state = compression.init(tree(0))
        return lax.scan(lambda s, G: compression.update(G, s)[::-1], state, gradients)[
            1
        ]

    mesh = jax.make_mesh((4,), ("x",), (AxisType.Auto,))
    return jax.jit(jax.shard_map(local, mesh=mesh, in_specs=P("x"), out_specs=P()))


def test_powersgd_takes_the_papers_step_and_sends_only_its_factors():
    compression, G = powersgd(KEY, 4, axis_name="x"), tree(0, batch=(4, 3))
    program = by_shard_map(compression).lower(G).compile()
    found, V = program(G), jax.tree.map(widen, compression.init(tree(0)).basis)
    assert distance(found["bias"], G["bias"].mean(axis=0)) < 1e-6
    for name in MATRICES:
        E = 0
        for step in range(3):
            D = G[name][:, step] + E
            Q = np.linalg.qr(np.mean(D @ V[name], axis=0))[0]
            V[name] = np.mean(adjoint(D) @ Q, axis=0)
            E = D - Q @ adjoint(V[name])
            assert distance(found[name][step], Q @ adjoint(V[name])) < 1e-5

    moves = re.findall(
        r"= (.*) (?:all-\w+|collective-\w+|reduce-scatter)\(", program.as_text()
    )
    shapes = re.findall(r"f32\[([\d,]+)\]", " ".join(moves))
    sizes = sorted(math.prod(map(int, x.split(","))) for x in shapes)
    assert sizes == [30, 2 * 12 * 4, 2 * 30 * 4, 140 * 4, 640 * 4]


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_zero_and_low_rank_gradients(scale):
    G = np.float32(scale) * np.outer(normal(640), normal(140))
    unit = widen(G) / np.linalg.norm(widen(G))
    for optimiser, expected in (
        (dion(1.0, KEY, 4), -((140 / 640) ** 0.5) * unit),
        (optax.chain(powersgd(KEY, 4)), G),
    ):
        state, update = optimiser.init(G), optimised_jit(optimiser.update)
        found, later = update(0 * G, state, G)
        assert not np.any(found)
        np.testing.assert_array_equal(later[0].basis, state[0].basis)
        assert distance(update(G, later, G)[0], expected) < 1e-5
        assert np.isnan(update(G * np.nan, later, G)[0]).all()


@pytest.mark.parametrize("name", MAKERS)
def test_a_flax_model_learns_with_masks_and_accumulation(name, tmp_path):
    model = nn.Sequential([nn.Dense(32), nn.tanh, nn.Dense(32), nn.tanh, nn.Dense(2)])
    x = normal((128, 16))
    y, params = np.tanh(x @ normal((16, 2)) / 4), model.init(KEY, x)
    moves = jax.tree.map(lambda p: p.shape != (16, 32), params)
    frozen = optax.masked(optax.set_to_zero(), jax.tree.map(lambda m: not m, moves))
    optimiser = optax.MultiSteps(
        optax.chain(optax.masked(MAKERS[name](), moves), frozen), 2
    )

    def step(carry, _):
        params, state = carry
        loss, G = jax.value_and_grad(lambda p: jnp.mean((model.apply(p, x) - y) ** 2))(
            params
        )
        updates, state = optimiser.update(G, state, params)
        return (optax.apply_updates(params, updates), state), loss

    train = jax.jit(lambda carry: lax.scan(step, carry, length=201))
    carry, losses = train((params, optimiser.init(params)))
    assert losses[-1] < losses[0] / 20
    first = [p["params"]["layers_0"]["kernel"] for p in (params, carry[0])]
    np.testing.assert_array_equal(*first)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", carry)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(
            tmp_path / "state", jax.tree.map(jnp.zeros_like, carry)
        )
    assert_close(train(restored)[1], train(carry)[1], 0)


@pytest.mark.parametrize("name", MAKERS)
def test_selection_ranks_and_dtypes(name):
    params = {
        "kernel": jnp.ones((3, 8, 6), jnp.bfloat16),
        "bias": jnp.ones((3, 6)),
        "head": jnp.ones((7, 2)),
    }

    def ranks(**options):
        optimiser = MAKERS[name](**options)
        updates, state = optimiser.update(params, optimiser.init(params), params)
        assert updates["kernel"].dtype == jnp.bfloat16
        assert state[0][0]["kernel"].dtype == np.float32
        return {k: None if V is None else V.shape for k, V in state[0].basis.items()}

    assert ranks() == {"kernel": (3, 6, 4), "bias": None, "head": (2, 2)}
    assert ranks(where="kernel") == {"kernel": (3, 6, 4), "bias": None, "head": None}


def test_injected_hyperparameters():
    inject = optax.inject_hyperparams(dion, static_args=("key", "rank"))
    params, results = tree(0), []
    for optimiser in (inject(0.1, KEY, 4, mu=0.5), dion(0.1, KEY, 4, mu=0.5)):
        update = jax.jit(optimiser.update)
        _, state = update(params, optimiser.init(params), params)
        results.append(update(tree(1), state, params)[0])
    assert_close(*results, 1e-5)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_dion_keeps_the_shardings(kind):
    mesh, optimiser = jax.make_mesh((4,), ("x",), (kind,)), MAKERS["dion"]()
    specs = {"u": P("x"), "v": P(None, "x"), "stack": P(None, "x"), "bias": P()}
    params = jax.device_put(
        tree(0), {k: NamedSharding(mesh, x) for k, x in specs.items()}
    )
    update = jax.jit(optimiser.update)
    with jax.set_mesh(mesh):
        found, state = update(params, optimiser.init(params), params)
    assert_close(found, update(tree(0), optimiser.init(tree(0)), tree(0))[0], 1e-5)
    for name in MATRICES:
        for x in (found[name], state[0].momentum[name]):
            assert x.sharding.is_equivalent_to(params[name].sharding, x.ndim)


@pytest.mark.parametrize("name", MAKERS)
def test_errors(name):
    make, params = MAKERS[name], tree(0)
    state = make().init(params)
    for other in ({"u": params["u"]}, params | {"u": params["u"].T}):
        with pytest.raises(ValueError, match="state is from other parameters"):
            make().update(other, state, other)
    with pytest.raises(ValueError, match="rank <= 140"):
        make(141).init(params)
    with pytest.raises(ValueError, match="selects none"):
        make(where="absent").init(params)
    with pytest.raises(ValueError, match="mu must"):
        jaxqlp.optax.dion(0.1, KEY, 2, mu=1.5)
