"""What `write_format_3.py` stored still opens, whole, and computes."""

import pickle

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jaxqlp
from tests.helpers import distance
from tests.models.storage.stored import assert_same, manifest_of
from tests.optional import needs, nnx
from tests.release.writers.write_format_1 import KEY, A
from tests.release.writers.write_format_3 import (
    FOLDER,
    MODULES,
    linear,
    pytrees,
    values_of,
    weights_of,
    with_every_field,
    with_states,
    without_modules,
)

needs(nnx)  # the pickle holds modules
pytestmark = pytest.mark.quick
STORED = (FOLDER / "trees.pickle").read_bytes()


def unpickled():
    return pickle.loads(STORED)


def restored():
    """Into a template made by today's code, as a user's script would."""
    today = pytrees()
    with ocp.StandardCheckpointer() as checkpointer:
        blank = jax.tree.map(jnp.zeros_like, with_states(today))
        trees = checkpointer.restore(FOLDER / "orbax", blank)
    return trees | {x: nnx.merge(nnx.graphdef(today[x]), trees[x]) for x in MODULES}


def loaded():
    module = jaxqlp.load(FOLDER / "module.npz", nnx.eval_shape(linear))
    trees = jaxqlp.load(FOLDER / "saved.npz") | {"corrected module": module}
    return {name: unpickled()[name] for name in MODULES} | trees


@pytest.mark.parametrize("read", [unpickled, restored, loaded])
def test_they_open_whole_and_compute(read):
    trees = read()
    with np.load(FOLDER / "values.npz") as expected:
        np.testing.assert_equal(values_of(trees), dict(expected))
    with np.load(FOLDER / "weights.npz") as expected:
        for name, W in weights_of(trees).items():
            assert distance(W, expected[name]) < 1e-6
    assert_same(trees["Quantized"], with_every_field())
    assert trees["WeightUse"].operation == "lookup"
    seen, half = {"table": trees["WeightUse"]}, {"table": A / 2}
    small = jaxqlp.compress(KEY, {"table": A}, rank=3, calibration=seen, base=half)
    assert distance(small["table"].reconstruct(), A) < 1e-3


def test_what_the_fields_of_a_quantised_weight_mean():
    W = unpickled()["Quantized"]
    zero, scale = (np.float32(x).repeat(5, 0)[:12] for x in (W.zero_point, W.scale))
    values = np.take(W.levels, np.asarray(W.values).astype(int))
    expected = (values - zero) * scale / np.asarray(W.divisor)
    assert distance(W.reconstruct(), expected) < 1e-6


def test_today_writes_the_same(tmp_path):
    trees = without_modules(unpickled())
    jaxqlp.save(tmp_path / "today", trees)
    assert manifest_of(tmp_path / "today") == manifest_of(FOLDER / "saved.npz")
    with np.load(tmp_path / "today") as new, np.load(FOLDER / "saved.npz") as old:
        np.testing.assert_equal(dict(new), dict(old))
    assert b"jaxqlp._" not in STORED + pickle.dumps(unpickled())


def test_flax_stores_them():
    trees = without_modules(unpickled())
    blank = jax.tree.map(jnp.zeros_like, trees)
    found = flax.serialization.from_bytes(blank, flax.serialization.to_bytes(trees))
    assert_same(jax.tree.map(jnp.asarray, found), trees)


def test_export_stores_them():
    trees = without_modules(unpickled())
    stored = jax.export.export(jax.jit(lambda trees: trees))(trees).serialize()
    assert_same(jax.export.deserialize(stored).call(trees), trees)
