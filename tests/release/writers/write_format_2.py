"""Writes `format_2/`: the pytrees that came after format 1, and a file of `save`.

The files never change. They were written by the commit that added them, with Python
3.11, jax 0.10.2 and Flax 0.12.8: `python -m tests.release.writers.write_format_2`.
"""

import pickle

import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp

import jaxqlp
from tests.optional import nnx
from tests.release.writers.write_format_1 import HERE, KEY, A, leaves_by_path

FOLDER = HERE / "format_2"
X = np.eye(12, dtype="f4")
PARAMS = {"kernel": A.reshape(12, 2, 4)}


def apply(params, x):
    return jnp.einsum("bd,dhk->bhk", x, params["kernel"])


def module():
    layer = nnx.LinearGeneral(12, (2, 4), use_bias=False, rngs=nnx.Rngs(0))
    layer.kernel[...] = PARAMS["kernel"]
    seen = jaxqlp.nnx.calibrate(layer, [X])
    return jaxqlp.nnx.compress(KEY, layer, rank=3, calibration=seen)


def main():
    seen = jaxqlp.calibrate(apply, PARAMS, [X], loss=lambda y, _: jnp.sum(y**2))
    small = jaxqlp.compress(KEY, PARAMS, rank=3, calibration=seen, pivoted=True)
    trees = {
        "PrincipalComponents": jaxqlp.pca(KEY, A, 3),
        "Interpolative": jaxqlp.interpolative(KEY, A, 3),
        "CUR": jaxqlp.cur(KEY, A, 3),
        "WeightUse": seen["kernel"],
        "FactoredWeight": small["kernel"],
        "FactoredVariable": module(),
    }
    FOLDER.mkdir()
    jaxqlp.save(FOLDER / "saved.npz", small)
    (FOLDER / "trees.pickle").write_bytes(pickle.dumps(trees))
    trees["FactoredVariable"] = nnx.state(trees["FactoredVariable"])
    np.savez(FOLDER / "values.npz", **leaves_by_path("", trees))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save((FOLDER / "orbax").resolve(), trees)
    (FOLDER / "orbax/commit_success.txt").write_text("Checkpoint commit was successful")


if __name__ == "__main__":
    main()
