"""`save` and `load`, with no ranks recorded by the user."""

import gc
import subprocess
import sys
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jaxqlp
from tests.helpers import KEY, distance, normal
from tests.models import zoo

pytestmark = pytest.mark.usefixtures("standard_promotion")

READER = """
import sys, jaxqlp, numpy
small = jaxqlp.load(sys.argv[1] + "/small.npz")
numpy.save(sys.argv[1] + "/kernel.npy", small["params"]["out"]["kernel"].reconstruct())
assert "flax" not in sys.modules
"""


def test_arrays_are_freed_without_waiting_for_the_collector(tmp_path):
    small = {"layers": [jaxqlp.LowRank(jnp.ones((6, 2)), jnp.ones((2, 4)))]}
    gc.disable()
    try:
        jaxqlp.save(tmp_path / "small.npz", small)
        loaded = jaxqlp.load(tmp_path / "small.npz")
        arrays = list(map(weakref.ref, jax.tree.leaves((small, loaded))))
        del small, loaded
        assert [array() for array in arrays] == [None] * 4
    finally:
        gc.enable()


def test_a_budget_is_restored_in_a_new_process(tmp_path):
    apply, params, x, _ = zoo.model("linen attention")
    seen = jaxqlp.calibrate(apply, params, [x], loss=zoo.loss)
    small = jaxqlp.compress(KEY, params, budget=0.4, calibration=seen, pivoted=True)
    jaxqlp.save(tmp_path / "small.npz", small)
    subprocess.run([sys.executable, "-c", READER, tmp_path], check=True)
    kernel = small["params"]["out"]["kernel"]
    assert distance(np.load(tmp_path / "kernel.npy"), kernel.reconstruct()) < 1e-6
    template = jax.eval_shape(lambda: params)
    chex.assert_trees_all_equal(jaxqlp.load(tmp_path / "small.npz", template), small)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", (small, seen))
        checkpointer.wait_until_finished()
        blank = jax.tree.map(jnp.zeros_like, (small, seen))
        chex.assert_trees_all_equal(
            checkpointer.restore(tmp_path / "orbax", blank), (small, seen)
        )


def test_every_kind_of_leaf(tmp_path):
    W = jaxqlp.LowRank(normal((6, 2)), normal((2, 4))).astype(jnp.bfloat16)
    tree = {
        "layers": [None, {"w": W, "act": jax.nn.relu}],
        "key": KEY,
        "step": 3,
        "of": {7: "x"},
    }
    jaxqlp.save(tmp_path / "model", tree)
    loaded = jaxqlp.load(tmp_path / "model")
    assert (loaded["key"], loaded["step"], loaded["of"]) == (KEY, 3, {7: "x"})
    chex.assert_trees_all_equal(loaded["layers"], [None, {"w": W}], strict=True)
    like = jaxqlp.decompress(tree)
    assert jaxqlp.load(tmp_path / "model", like)["layers"][1]["act"] is jax.nn.relu
    like["layers"][1]["w"] = np.zeros((6, 5))
    with pytest.raises(ValueError, match=r"another model.*layers/1/w"):
        jaxqlp.load(tmp_path / "model", like)


def test_bad_files(tmp_path):
    jaxqlp.save(tmp_path / "whole", {"w": normal((6, 2))})
    (tmp_path / "cut").write_bytes((tmp_path / "whole").read_bytes()[:-40])
    np.savez(tmp_path / "other.npz", w=np.ones(3))
    for name in ("cut", "other.npz"):
        with pytest.raises(ValueError, match="damaged, or was not written by"):
            jaxqlp.load(tmp_path / name)
    with pytest.raises(TypeError, match="path comes first"):
        jaxqlp.save({"w": 1}, tmp_path / "swapped")


def test_an_open_file_is_named(tmp_path):
    with (tmp_path / "file").open("w+b") as file:
        with pytest.raises(TypeError, match="not an open file"):
            jaxqlp.save(file, {"w": 1})
        with pytest.raises(TypeError, match="not an open file"):
            jaxqlp.load(file)
