"""States that read attention, convolutions and tables otherwise open, and convert."""

import pickle

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from optax.contrib import GaLoreDimensionNumbers as Axes

from jaxqlp.optax import carry_over
from tests.helpers import assert_close, distance
from tests.models.frameworks.readings import assert_dion_agrees
from tests.release.writers.write_format_5_layers import (
    FOLDER,
    gradients,
    optimiser,
    step,
)

STATES, UPDATES = pickle.loads((FOLDER / "trees.pickle").read_bytes())
STACKS = {"where": "kernel|embedding", "weight_dimension_numbers": Axes(-2, -1)}
AS_STORED = {
    "dion": STACKS,
    "powersgd": STACKS,
    "galore": {
        "weight_dimension_numbers": lambda params: jax.tree.map(
            lambda x: Axes() if x.ndim == 2 else None, params
        )
    },
}


@pytest.fixture(autouse=True)
def _standard_promotion():
    """Optax relies on it."""
    with jax.numpy_dtype_promotion("standard"):
        yield


def restored(name, **options):
    with ocp.StandardCheckpointer() as checkpointer:
        template = optimiser(name, **options).init(gradients(0))
        return checkpointer.restore(FOLDER / name, template)


@pytest.mark.parametrize("name", AS_STORED)
def test_with_their_own_axes_they_open_whole_and_continue(name):
    state = restored(name, **AS_STORED[name])
    assert_close(state, STATES[name], 0)
    assert_close(
        step(optimiser(name, **AS_STORED[name]), state, 2)[0], UPDATES[name], 1e-4
    )


@pytest.mark.parametrize("name", ["dion", "powersgd"])
def test_under_the_default_they_continue_and_say_how(name):
    with pytest.warns(UserWarning, match="conv/kernel.*query/kernel.*carry_over"):
        found, _ = step(optimiser(name), STATES[name], 2)
    assert_close(found, UPDATES[name], 1e-4)


def test_galore_goes_on_projecting_what_it_did():
    assert_close(
        step(optimiser("galore"), STATES["galore"], 2)[0], UPDATES["galore"], 1e-4
    )


def test_bfloat16_moments_keep_their_dtype():
    old = STATES["bfloat16"]
    found, state = step(optimiser("dion", **STACKS), old, 2, "bfloat16")
    assert jax.tree.all(jax.tree.map(lambda x, y: x.dtype == y.dtype, state, old))
    assert_close(*jax.tree.map(np.float32, (found, UPDATES["bfloat16"])), 0.02)


@pytest.mark.quick
def test_dion_carries_over():
    rule, old, G = optimiser("dion"), restored("dion", **STACKS), gradients(2)
    state = carry_over(old, rule.init(G))
    for layer in ("query", "out", "conv"):
        assert_close(state[0].momentum[layer], old[0].momentum[layer], 0)
    found, _ = step(rule, state, 2)
    assert_close(found["dense"]["kernel"], UPDATES["dion"]["dense"]["kernel"], 1e-4)
    found = jax.tree.map(lambda x: 3 * x, found)  # the schedule goes on
    assert_dion_agrees(found, {"query/k": "ioo", "out/k": "iio", "conv/k": "iiio"}, 2)
    assert (
        distance(found["words"]["embedding"], -np.sign(G["words"]["embedding"])) < 1e-3
    )


def test_adams_moments_are_kept_if_no_leaf_joins_them():
    fresh = optimiser("dion", where=STACKS["where"]).init(gradients(0))
    assert_close(carry_over(STATES["dion"], fresh)[0].adam, STATES["dion"][0].adam, 0)
    with pytest.raises(ValueError, match="same chain and parameters"):
        carry_over(STATES["powersgd"], fresh)


def test_powersgd_carries_over_and_loses_no_gradient():
    rule, old, G = optimiser("powersgd"), STATES["powersgd"], gradients(2)
    sent, state = step(rule, carry_over(old, rule.init(G)), 2)
    assert state.basis["conv"]["kernel"].shape == (8, 2)
    assert not state.error["head"]["kernel"].any()
    for layer, leaves in old.error.items():
        for name, E in leaves.items():
            if E is not None:
                total = sent[layer][name] + state.error[layer][name]
                assert distance(total, E + G[layer][name]) < 1e-6
