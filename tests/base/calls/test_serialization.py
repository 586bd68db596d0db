"""Every public pytree through Orbax, Flax's serialisation, `jax.export` and pickle."""

import operator
import pickle
import subprocess
import sys

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import orbax.checkpoint as ocp
import pytest
import scipy.sparse
from jax.tree_util import Partial

import jaxqlp
from tests.helpers import KEY, normal

X = [jnp.asarray(normal((3, 3), seed=seed)) for seed in range(8)]


def filled(kind):
    """A named tuple with a different array in each field."""
    return kind(*X[: len(kind._fields)])


def galore_state():
    optimiser = jaxqlp.optax.galore(0.1, KEY, rank=2)
    return optimiser.init({"w": X[0], "bias": X[1][0]})


EXPORTABLE = {
    name: filled(kind)
    for name in jaxqlp.__all__
    if hasattr(kind := getattr(jaxqlp, name), "_fields")
} | {
    "AdaptiveQLP": filled(jaxqlp.AdaptiveQLP)._replace(qlp=filled(jaxqlp.QLP)),
    "LowRank": jaxqlp.LowRank(X[0], X[1]),
    "FactoredWeight": jaxqlp.FactoredWeight(X[0], X[1], None, "rc"),
    "Quantized": jaxqlp.Quantized(X[0], X[1], None, None, (1, 1), 8, "float32"),
    "CorrectedWeight": jaxqlp.CorrectedWeight(X[0], jaxqlp.LowRank(X[0], X[1])),
    "WeightUse": jaxqlp.WeightUse(
        {"inputs": {"gram": X[0]}}, X[1], (3, 3), (0,), (1,), (0,)
    ),
    "GaLoreState": filled(jaxqlp.optax.GaLoreState),
    "DionState": filled(jaxqlp.optax.DionState),
    "PowerSGDState": filled(jaxqlp.optax.PowerSGDState),
    "centered": jaxqlp.centered(X[0]),
    "centered sparse": jaxqlp.centered(scipy.sparse.csr_array(normal((3, 3)))),
}
# `jax.export` can store neither a function nor Optax's own states.
TREES = EXPORTABLE | {
    "Operator": jaxqlp.Operator(Partial(operator.matmul, X[0]), (3, 3), "f4"),
    "Kernel": jaxqlp.Kernel(lambda x, y: x @ X[1] @ y, X[0]),
    "optimiser": galore_state(),
}


def assert_same(restored, tree):
    assert jax.tree.structure(restored) == jax.tree.structure(tree)
    chex.assert_trees_all_equal(*map(jax.tree.leaves, (restored, tree)))


def blank(tree):
    return jax.tree.map(jnp.zeros_like, tree)


@pytest.mark.quick
def test_every_exported_class_is_here():
    classes = {x for x in jaxqlp.__all__ if isinstance(getattr(jaxqlp, x), type)}
    assert classes <= set(TREES)


@pytest.mark.quick
def test_orbax(tmp_path):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "all", TREES)
        checkpointer.wait_until_finished()
        assert_same(checkpointer.restore(tmp_path / "all", blank(TREES)), TREES)


@pytest.mark.parametrize("name", TREES)
def test_flax(name):
    stored = flax.serialization.to_bytes(TREES[name])
    assert_same(flax.serialization.from_bytes(blank(TREES[name]), stored), TREES[name])


def test_flax_names_the_fields():
    assert list(flax.serialization.to_state_dict(TREES["LowRank"])) == ["left", "right"]


@pytest.mark.quick
def test_export():
    exported = jax.export.export(jax.jit(lambda trees: trees))(EXPORTABLE)
    function = jax.export.deserialize(exported.serialize()).call
    assert_same(function(EXPORTABLE), EXPORTABLE)


@pytest.mark.quick
@pytest.mark.parametrize("name", [name for name in TREES if name != "Kernel"])
def test_pickle(name):
    stored = pickle.dumps(TREES[name])
    assert b"jaxqlp._" not in stored
    chex.assert_trees_all_equal(
        *map(jax.tree.leaves, (pickle.loads(stored), TREES[name]))
    )


def test_flax_may_be_imported_last():
    script = """
import jaxqlp, numpy
W = jaxqlp.LowRank(numpy.ones((2, 1)), numpy.ones((1, 2)))
from flax.serialization import from_bytes, to_bytes
assert from_bytes(W, to_bytes(W)).shape == (2, 2)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
