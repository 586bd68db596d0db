"""`galore` beside Optax's own."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax.contrib import GaLoreDimensionNumbers

import jaxqlp
from tests.helpers import KEY, assert_close, distance, normal, with_spectrum
from tests.models import digits


@pytest.fixture(autouse=True)
def _standard_promotion():
    """These libraries rely on it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def test_galore_trains_as_well_as_optax():
    options = {"rank": 8, "update_proj_gap": 20, "weight_decay": 1.0}

    def mean_final_loss(optimiser):
        def final_loss(params):
            return digits.loss(digits.train(params, optimiser, 200))

        run = jax.jit(final_loss)
        return np.mean([run(digits.untrained(seed)) for seed in range(3)])

    schedule = optax.cosine_decay_schedule(1e-2, 200)
    ours = mean_final_loss(jaxqlp.optax.galore(schedule, KEY, **options))
    theirs = mean_final_loss(optax.contrib.galore(schedule, **options))
    assert ours <= 1.02 * theirs < 0.5


@pytest.mark.quick
def test_galore_gives_optaxs_updates_for_low_rank_gradients():
    M = with_spectrum([3, 2, 1], (12, 20))
    gradients = {
        "wide": M,
        "heads": M.T.reshape(4, 5, 12).transpose(2, 0, 1),
        "bias": M[0],
    }
    numbers = {
        "wide": GaLoreDimensionNumbers(),
        "heads": GaLoreDimensionNumbers((1, 2), 0),
        "bias": None,
    }
    options = {
        "rank": 3,
        "scale": 0.5,
        "weight_decay": 0.1,
        "weight_dimension_numbers": numbers,
    }
    ours, theirs = (
        jaxqlp.optax.galore(0.1, KEY, **options),
        optax.contrib.galore(0.1, **options),
    )
    state = ours.init(gradients)
    assert state[0]._fields == ("count", "base_optimizer_state", "projector")
    pairs = zip(
        *(jax.tree.leaves(o.init(gradients)) for o in (ours, theirs)), strict=True
    )
    for mine, other in pairs:  # Orbax refuses Optax's empty placeholder
        chex.assert_trees_all_equal(
            mine, other if other.size else np.zeros((1, 1), "f4")
        )
    found, _ = jax.jit(ours.update)(gradients, state, gradients)
    expected, _ = jax.jit(theirs.update)(gradients, theirs.init(gradients), gradients)
    assert_close(found, expected, 1e-4)


def test_galore_refreshes_on_schedule_and_survives_zero_gradients():
    optimiser = jaxqlp.optax.galore(0.1, KEY, rank=3, update_proj_gap=2)
    zero, G = (
        jnp.zeros((12, 20), jnp.bfloat16),
        jnp.asarray(normal((12, 20)), jnp.bfloat16),
    )
    update, state, projectors = jax.jit(optimiser.update), optimiser.init(zero), []
    for gradient in (zero, G, G, G, G):
        step, state = update(gradient, state, zero)
        assert step.dtype == jnp.bfloat16 and jnp.isfinite(step).all()
        projectors.append(np.float32(state[0].projector))
    assert np.array_equal(projectors[0], projectors[1])
    assert distance(projectors[2], projectors[1]) > 0.5
    assert distance(projectors[4], projectors[2]) < 0.02  # the signs are kept


def test_galore_takes_injected_hyperparameters():
    G, options = normal((12, 20)), {"rank": 3, "update_proj_gap": 2}

    injected = optax.inject_hyperparams(jaxqlp.optax.galore, static_args=("rank",))
    steps = []
    for optimiser in (
        injected(0.1, KEY, **options),
        jaxqlp.optax.galore(0.1, KEY, **options),
    ):
        update, state = jax.jit(optimiser.update), optimiser.init(G)
        for gradient in (G, G[::-1], G[:, ::-1]):
            step, state = update(gradient, state, G)
        steps.append(step)
    assert distance(*steps) < 1e-5


def test_galore_keeps_the_shardings_of_an_explicit_mesh():
    mesh, G = jax.make_mesh((2, 2), ("x", "y")), with_spectrum([4, 3, 2, 1], (12, 20))
    specs = {"columns": jax.P(None, "y"), "both": jax.P("x", "y"), "bias": jax.P("y")}
    plain = {"columns": G, "both": G[::-1], "bias": G[0]}
    sharded = {
        name: jax.device_put(plain[name], jax.NamedSharding(mesh, spec))
        for name, spec in specs.items()
    }
    optimiser = jaxqlp.optax.galore(0.1, KEY, rank=3, base_optimizer=optax.identity())
    first_step = jax.jit(lambda g: optimiser.update(g, optimiser.init(g), g))
    step, state = first_step(sharded)
    assert_close(step, first_step(plain)[0], 1e-4)
    assert {name: x.sharding.spec for name, x in step.items()} == specs
    assert state[0].projector["both"].sharding.spec == jax.P("y", None)
