"""Writes `format_5_layers/`: optimiser states for leaves that are now read otherwise.

The files never change. They were written by the code of commit b40f4e5, with Python
3.11 and jax 0.10.2: `PYTHONPATH=<that checkout> python <this file>`.
"""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp

import jaxqlp

FOLDER = Path(__file__).parents[1] / "format_5_layers"
KEY = jax.random.key(0)
SHAPES = {
    "query": {"kernel": (12, 2, 6), "bias": (2, 6)},
    "out": {"kernel": (2, 6, 12), "bias": (12,)},
    "conv": {"kernel": (3, 3, 6, 8), "bias": (8,)},
    "words": {"embedding": (20, 12)},
    "dense": {"kernel": (12, 16), "bias": (16,)},
    "head": {"kernel": (12, 2)},
}


def gradients(seed, dtype="float32"):
    draw = np.random.RandomState(seed).standard_normal
    return {
        layer: {name: jnp.asarray(draw(x), dtype) for name, x in leaves.items()}
        for layer, leaves in SHAPES.items()
    }


def optimiser(name, **options):
    if name == "powersgd":
        return jaxqlp.optax.powersgd(KEY, 2, **options)
    make = jaxqlp.optax.galore if name == "galore" else jaxqlp.optax.dion
    return make(lambda count: 1 / (1 + count), KEY, 2, **options)


def step(optimiser, state, seed, dtype="float32"):
    G = gradients(seed, dtype)
    return jax.jit(optimiser.update)(G, state, G)


def main():
    FOLDER.mkdir()
    states, updates = {}, {}
    for name in ("dion", "powersgd", "galore", "bfloat16"):
        rule, dtype = optimiser(name), name if name == "bfloat16" else "float32"
        states[name] = rule.init(gradients(0, dtype))
        for seed in range(2):
            _, states[name] = step(rule, states[name], seed, dtype)
        updates[name], _ = step(rule, states[name], 2, dtype)
    stored = jax.device_get((states, updates))
    (FOLDER / "trees.pickle").write_bytes(pickle.dumps(stored))
    with ocp.StandardCheckpointer() as checkpointer:
        for name in ("dion", "powersgd", "galore"):
            checkpointer.save((FOLDER / name).resolve(), states[name])
            checkpointer.wait_until_finished()
            (FOLDER / name / "commit_success.txt").write_text("Commit was successful")


if __name__ == "__main__":
    main()
