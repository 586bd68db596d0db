"""Writes `format_3/`, pytrees with bases, and adds their tools to `signatures.json`.

The files never change. They were written by the commit that added them, with Python
3.11, jax 0.10.2, Flax 0.12.8 and Qwix 0.1.10:
`python -m tests.release.writers.write_format_3`.
"""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp

import jaxqlp
from tests.optional import nnx
from tests.release.writers.write_format_1 import (
    HERE,
    KEY,
    A,
    leaves_by_path,
    signatures,
)

FOLDER = HERE / "format_3"
IDS = np.arange(12)
X = np.eye(12, dtype="f4")
MODULES = "quantised module", "corrected module", "adapted module"
NAMES = (
    *("CorrectedWeight", "FactoredWeight", "Quantized", "WeightUse", "calibrate"),
    *("compress", "freeze_bases", "load", "nnx", "quantize", "save", "summary"),
)


def lookup(params, ids):
    return params["table"][ids]


def linear():
    layer = nnx.Linear(12, 8, use_bias=False, rngs=nnx.Rngs(0))
    layer.kernel[...] = A
    return layer


def with_every_field():
    return jaxqlp.Quantized(
        jnp.asarray(np.arange(96).reshape(12, 8) % 3, "uint8"),
        jnp.asarray(A[:3], "bfloat16"),
        jnp.asarray(np.arange(24).reshape(3, 8) % 2, "uint8"),
        jnp.asarray(2 + A[:, :1] ** 2),
        (5, 1),
        2,
        "float32",
        (-1.0, 0.25, 0.5),
    )


def pytrees():
    params, half = {"table": A}, {"table": jnp.asarray(A / 2)}
    rounded = jaxqlp.nnx.quantize(linear(), X, bits=4, group=5)
    return {
        "Quantized": with_every_field(),
        "CorrectedWeight": jaxqlp.compress(
            KEY, A, rank=3, base=jaxqlp.quantize(jnp.matmul, A, A.T, bits=3, group=4)
        ),
        "adapter": jaxqlp.compress(KEY, A, rank=3, base=half["table"], pivoted=True),
        "WeightUse": jaxqlp.calibrate(lookup, params, [IDS], base=half)["table"],
        "quantised module": rounded,
        "corrected module": jaxqlp.nnx.compress(KEY, linear(), rank=3, base=rounded),
        "adapted module": jaxqlp.nnx.compress(
            KEY, linear(), rank=3, base={"kernel": half["table"]}
        ),
    }


def without_modules(trees):
    return {name: x for name, x in trees.items() if name not in MODULES}


def with_states(trees):
    return trees | {name: nnx.state(trees[name]) for name in MODULES}


def values_of(trees):
    """In float32, which holds all of them, as NumPy's files lack the narrow dtypes."""
    leaves = leaves_by_path("", with_states(trees))
    return {f"{path} {x.dtype}": x.astype("f4") for path, x in leaves.items()}


def weights_of(trees):
    """Each weight, as the products that a model would compute."""
    weights = {name: trees[name](X) for name in MODULES}
    for name in ("Quantized", "CorrectedWeight", "adapter"):
        weights[name] = X @ trees[name]
    return weights


def main():
    trees = pytrees()
    FOLDER.mkdir()
    jaxqlp.save(FOLDER / "saved.npz", without_modules(trees))
    jaxqlp.save(FOLDER / "module.npz", trees["corrected module"])
    (FOLDER / "trees.pickle").write_bytes(pickle.dumps(trees))
    np.savez_compressed(FOLDER / "values.npz", **values_of(trees))
    np.savez_compressed(FOLDER / "weights.npz", **jax.device_get(weights_of(trees)))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save((FOLDER / "orbax").resolve(), with_states(trees))
    (FOLDER / "orbax/commit_success.txt").write_text("Checkpoint commit was successful")
    pin_signatures(NAMES)


def pin_signatures(names):
    pinned = json.loads((HERE / "signatures.json").read_text("utf-8"))
    pinned |= {k: v for k, v in signatures().items() if k.split(".")[1] in names}
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in pinned.items()]
    (HERE / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
