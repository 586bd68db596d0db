"""The three optimisers on gradients that vanish, move, overflow or have few bits."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

from jaxqlp.optax import dion, galore, powersgd
from tests.helpers import KEY, assert_close, distance, normal, optimised_jit

pytestmark = pytest.mark.usefixtures("standard_promotion")
OPTIMISERS = {
    "dion": dion(0.01, KEY, 2),
    "powersgd": powersgd(KEY, 2),
    "galore": galore(0.01, KEY, 2, update_proj_gap=2),
}


def tree(seed, dtype=np.float32):
    shapes = {"w": (24, 32), "head": (24, 2), "bias": (32,)}
    return {k: jnp.asarray(normal(x, seed=seed), dtype) for k, x in shapes.items()}


def run(optimiser, gradient, steps):
    """The updates for `gradient(step)`."""

    def step(state, i):
        return optimiser.update(gradient(i), state, gradient(i))[::-1]

    scan = optimised_jit(lambda state: lax.scan(step, state, jnp.arange(steps))[1])
    return scan(optimiser.init(gradient(0)))


def test_dions_update_dies_away_without_gradients():
    G = normal((32, 48))
    updates = run(dion(1.0, KEY, 4), lambda i: G * (i == 0), 5000)
    sizes = np.linalg.norm(updates, axis=(1, 2)) / 6**0.5
    np.testing.assert_allclose(sizes[:500], 1, rtol=1e-4)
    assert sizes[-1] < 1e-4


@pytest.mark.parametrize("remaining", [0, 0.01])
@pytest.mark.parametrize("name", OPTIMISERS)
def test_a_gradient_that_moves_to_another_block_is_followed(name, remaining):
    first, second = np.zeros((2, 16, 16), "f4")
    first[:8, :8], second[8:, 8:] = normal((2, 8, 8))
    updates = run(
        OPTIMISERS[name],
        lambda i: jnp.where(i < 50, first, remaining * first + second),
        100,
    )
    assert np.linalg.norm(updates[-10:, 8:, 8:]) > 0.5 * np.linalg.norm(updates[-10:])


@pytest.mark.parametrize("name", ["dion", "powersgd"])
def test_a_dead_column_takes_up_a_weaker_direction_elsewhere(name):
    full, kept, new = np.zeros((3, 640, 140), "f4")
    full[:8, :8], kept[:8, :8], new[8:, 8:] = normal((8, 8)), 1, 1e-3

    def gradient(i):
        return jnp.where(i < 5, full, kept + new * (i >= 2000))

    def step(state, i):
        update, state = OPTIMISERS[name].update(gradient(i), state)
        return state, jnp.linalg.norm(update[8:, 8:]) / jnp.linalg.norm(update)

    state = OPTIMISERS[name].init(full)
    shares = optimised_jit(lambda s: lax.scan(step, s, jnp.arange(2030))[1])(state)
    assert shares[1999] < 1e-3 and shares[-1] > 0.03


@pytest.mark.parametrize("bad", [np.inf, np.nan])
@pytest.mark.parametrize("name", OPTIMISERS)
def test_a_step_that_is_not_finite_is_reported_and_forgotten(name, bad):
    optimiser = OPTIMISERS[name]
    update = optimised_jit(lambda G, state: optimiser.update(G, state, G))
    one_entry = jax.tree.map(lambda x: x.at[(1,) * x.ndim].set(bad), tree(9))
    for spoilt in (one_entry, jax.tree.map(lambda x: x * bad, tree(9))):
        for good_steps in range(3):  # GaLore refreshes at the first and the last
            state = optimiser.init(tree(0))
            for i in range(good_steps):
                _, state = update(tree(i), state)
            found, after = update(spoilt, state)
            assert not any(np.isfinite(x).all() for x in found.values())
            assert all(np.isfinite(x).all() for x in jax.tree.leaves(after))
            found, expected = (update(tree(5), x)[0] for x in (after, state))
            assert all(np.isfinite(x).all() and x.any() for x in found.values())
            if name != "galore":
                assert_close(found["w"], expected["w"], 0)


def test_one_devices_overflow_skips_one_step_on_all():
    compression = powersgd(KEY, 2, axis_name="x")
    optimiser = optax.chain(compression, optax.apply_if_finite(optax.adam(0.1), 5))
    G = normal((2, 4, 24, 32))
    G[1, 1, 0, 0] = np.inf

    def steps(G):
        return lax.scan(
            lambda s, G: optimiser.update(G, s)[::-1], optimiser.init(G[0]), G
        )[1]

    found, expected = map(jax.vmap(steps, axis_name="x"), (G, G[:, [0, 2, 3]]))
    assert not found[:, 1].any()
    assert distance(found[:, [0, 2, 3]], expected) < 1e-6


@pytest.mark.parametrize("name", OPTIMISERS)
def test_a_state_whose_matrices_were_spoilt_recovers(name):
    optimiser, G = OPTIMISERS[name], normal((24, 32))
    state = jax.tree.map(
        lambda x: x * np.nan if x.shape[:1] in ((24,), (32,)) and x.size > 48 else x,
        optimiser.init(G),
    )
    for _ in range(2):
        found, state = optimiser.update(G, state, G)
    assert np.isfinite(found).all() and found.any()


@pytest.mark.parametrize("name", ["dion", "galore"])
def test_a_gradient_whose_square_overflows_does_not_freeze_adam(name):
    updates = run(OPTIMISERS[name], lambda i: jnp.where(i, 1, 1e30) * jnp.ones(3), 50)
    np.testing.assert_allclose(updates[-1], -0.01, rtol=0.05)


def test_galore_keeps_its_projector_through_a_zero_gradient():
    optimiser, G = galore(0.1, KEY, 2, update_proj_gap=1), normal((24, 32))
    _, state = optimiser.update(G, optimiser.init(G), G)
    assert_close(
        optimiser.update(0 * G, state, G)[1][0].projector, state[0].projector, 0
    )


@pytest.mark.parametrize("dtype_name", ["float16", "bfloat16"])
@pytest.mark.parametrize("name", ["dion", "galore"])
def test_narrow_parameters_take_the_steps_of_float32(name, dtype_name):
    optimiser = OPTIMISERS["dion"] if name == "dion" else galore(0.01, KEY, 2, 1000)
    for scale in (1e-4, 1e4):  # their squares do not fit float16
        G = jax.tree.map(lambda x: (scale * x).astype(dtype_name), tree(0))  # noqa: B023
        G["bias"] = G["bias"].at[0].set(0)
        found, expected = (
            jax.tree.map(lambda x: x[-1], run(optimiser, lambda _, x=x: x, 600))
            for x in (G, jax.tree.map(np.float32, G))
        )
        if name == "galore":  # Adam takes signs, which a rounded projector may change
            P = np.float64(
                optimiser.update(G, optimiser.init(G), G)[1][0].projector["w"]
            )
            small = np.float64(G["w"]) @ P
            expected["w"] = -0.01 * small / (abs(small) + 1e-8) @ P.T
        assert {x.dtype.name for x in found.values()} == {dtype_name}
        assert_close(jax.tree.map(np.float32, found), expected, 0.02)


def test_powersgd_loses_nothing_to_the_range_of_float16():
    compression = powersgd(KEY, 1, axis_name="x")
    G = jax.tree.map(lambda x: jnp.sign(x) * 40000, tree(0, np.float16))

    def steps(_):
        step = lambda state, _: compression.update(G, state)[::-1]  # noqa: E731
        return lax.scan(step, compression.init(G), length=50)

    state, sent = jax.tree.map(
        lambda x: np.float64(x[0]), jax.vmap(steps, axis_name="x")(np.arange(2))
    )
    assert distance(sent["bias"][0], np.float64(G["bias"])) == 0
    assert distance(sent["w"].sum(0) + state.error["w"], 50 * np.float64(G["w"])) < 1e-5


@pytest.mark.parametrize(
    ("shape", "dtype_name", "rank", "numbers"),
    [
        ((256, 10), "float32", 10, 2560),
        ((64, 64), "float32", 16, 2048),
        ((64, 64), "float32", 40, 4096),
        ((64, 64), "bfloat16", 20, 2048),
        ((64, 64), "bfloat16", 8, 1024),
    ],
)
def test_powersgd_never_sends_more_than_the_gradient(shape, dtype_name, rank, numbers):
    compression = powersgd(KEY, rank, axis_name="x")
    G = jnp.asarray(normal((2, *shape)), dtype_name)

    def step(G):
        return compression.update(G, compression.init(G))[0]

    def sent(program):
        sums = (x for x in program.eqns if x.primitive.name.startswith("psum"))
        inner = jax.extend.core.subjaxprs(program)
        own = sum(x.aval.size * x.aval.dtype.itemsize for y in sums for x in y.invars)
        return own + sum(map(sent, inner))

    found = sent(jax.make_jaxpr(step, axis_env=[("x", 2)])(G[0]).jaxpr)
    assert found == 4 * numbers <= G[0].nbytes
    if found == G[0].nbytes:
        mean = np.float32(jax.vmap(step, axis_name="x")(G)[0])
        assert distance(mean, np.float32(G).mean(0)) <= jnp.finfo(G.dtype).eps


def test_tree_map_params_reaches_the_buffers():
    for make in (
        lambda **x: dion(0.1, KEY, 2, where="w", **x),
        lambda **x: powersgd(KEY, 2, where="w", **x),
        lambda **x: galore(0.1, KEY, 2, **x),
    ):
        numbers = dict.fromkeys(tree(0)) | {"w": optax.contrib.GaLoreDimensionNumbers()}
        for optimiser in (make(), make(weight_dimension_numbers=numbers)):
            state = optimiser.init(tree(0))
            ones = optax.tree_map_params(optimiser, jnp.ones_like, state)
            assert all(np.all(x == (x.ndim > 0)) for x in jax.tree.leaves(ones))


SCHEDULE = optax.linear_schedule(0.3, 0.1, 3)


@pytest.mark.parametrize("rates", [(0.1, 0.5), (SCHEDULE, 0.5), (0.5, SCHEDULE)])
def test_adamw_has_its_own_rate_and_settings(rates):
    options = {"b1": 0.5, "b2": 0.8, "eps": 0.1}
    ours = dion(
        rates[0],
        KEY,
        2,
        weight_decay=0.1,
        adam_learning_rate=rates[1],
        **{f"adam_{name}": x for name, x in options.items()},
    )
    adamw = optax.adamw(rates[1], weight_decay=0.1, **options)
    G, other = tree(0), tree(1)
    found, matrices, vectors = (
        run(rule, lambda i: jax.tree.map(lambda x, y: x + i * y, G, other), 4)
        for rule in (ours, dion(rates[0], KEY, 2, weight_decay=0.1), adamw)
    )
    assert_close(found, matrices | {"bias": vectors["bias"]}, 1e-5)
    for name, value in (("adam_b1", 1), ("adam_b2", -1), ("adam_eps", -1)):
        with pytest.raises(ValueError, match=f"{name} must"):
            dion(0.1, KEY, 2, **{name: value})


def test_injection_does_not_round_adams_defaults_to_bfloat16():
    optimiser = optax.inject_hyperparams(dion, static_args=("key", "rank"))(0.5, KEY, 2)
    G = tree(0, jnp.bfloat16)
    found, _ = optimiser.update(G, optimiser.init(G), G)
    assert (
        distance(np.float32(found["bias"]), -0.5 * np.sign(np.float32(G["bias"])))
        < 0.01
    )
