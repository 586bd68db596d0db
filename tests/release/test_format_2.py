"""What `write_format_2.py` stored still opens, whole, and computes."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jaxqlp
from jaxqlp._base.calls.serialization import register
from tests.helpers import distance
from tests.models.storage.stored import assert_same
from tests.optional import needs, nnx
from tests.release.writers.write_format_1 import KEY, A, leaves_by_path
from tests.release.writers.write_format_2 import FOLDER, PARAMS, X, apply, module

needs(nnx)  # the pickle holds modules
pytestmark = pytest.mark.quick
STORED = (FOLDER / "trees.pickle").read_bytes()


def test_values():
    trees = pickle.loads(STORED)
    trees["FactoredVariable"] = nnx.state(trees["FactoredVariable"])
    with ocp.StandardCheckpointer() as checkpointer:
        blank = jax.tree.map(jnp.zeros_like, trees)
        restored = checkpointer.restore(FOLDER / "orbax", blank)
    with np.load(FOLDER / "values.npz") as expected:
        for found in (trees, restored):
            np.testing.assert_equal(leaves_by_path("", found), dict(expected))
    assert b"jaxqlp._" not in STORED


def test_they_still_compute():
    trees = pickle.loads(STORED)
    fit, (columns, weights) = trees["PrincipalComponents"], trees["Interpolative"]
    seen = {"kernel": trees["WeightUse"]}
    models = (
        jaxqlp.load(FOLDER / "saved.npz"),
        {"kernel": trees["FactoredWeight"]},
        jaxqlp.compress(KEY, PARAMS, rank=3, calibration=seen),
    )
    for found in (
        fit.inverse_transform(fit.transform(A)),
        A[:, columns] @ weights,
        A[:, trees["CUR"].columns] @ trees["CUR"].U @ A[trees["CUR"].rows],
        trees["FactoredVariable"](X),
        *(jaxqlp.factored(apply)(small, X) for small in models),
    ):
        assert distance(np.reshape(found, A.shape), A) < 1e-3


def test_a_use_gains_the_default_operation():
    use = pickle.loads(STORED)["WeightUse"]
    assert "operation" not in vars(use)
    today = jaxqlp.calibrate(apply, PARAMS, [X], loss=lambda y, _: jnp.sum(y**2))[
        "kernel"
    ]
    assert jax.tree.structure(use) == jax.tree.structure(today)


def test_a_variable_without_a_base_is_that_of_today(tmp_path):
    old, today = pickle.loads(STORED)["FactoredVariable"], module()
    assert nnx.graphdef(old) == nnx.graphdef(today)
    assert old.kernel.base is None
    jaxqlp.save(tmp_path / "old", old)
    for copy in (jaxqlp.load(tmp_path / "old", today), jaxqlp.decompress(old)):
        assert distance(np.reshape(copy(X), A.shape), A) < 1e-3


def test_an_export_of_a_use_without_an_operation():
    use = pickle.loads(STORED)["WeightUse"]
    arrays, static = ["statistics", "entries"], list(vars(use))[2:]
    Former = dataclasses.make_dataclass("Former", arrays + static)
    jax.tree_util.register_dataclass(Former, arrays, static)
    register(Former, "former.WeightUse")
    exported = jax.export.export(jax.jit(lambda use: use))(Former(**vars(use)))
    stored = exported.serialize().replace(b"former.WeightUse", b"jaxqlp.WeightUse")
    assert_same(jax.export.deserialize(stored).call(use), use)
