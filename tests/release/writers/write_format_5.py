"""Writes `format_5/`, the states of Dion and PowerSGD, and pins the names beside them.

The files never change. They were written by the commit that added them, with Python
3.11 and jax 0.10.2: `python -m tests.release.writers.write_format_5`.
"""

import pickle

import optax
import orbax.checkpoint as ocp

import jaxqlp
from tests.release.writers.write_format_1 import HERE, KEY, A
from tests.release.writers.write_format_3 import pin_signatures

FOLDER = HERE / "format_5"
GRADIENTS = {"kernel": A, "bias": A[0]}


def optimiser():
    return optax.chain(jaxqlp.optax.powersgd(KEY, 2), jaxqlp.optax.dion(0.1, KEY, 1))


def step(state):
    return optimiser().update(GRADIENTS, state, GRADIENTS)


def main():
    FOLDER.mkdir()
    _, state = step(optimiser().init(GRADIENTS))
    (FOLDER / "trees.pickle").write_bytes(pickle.dumps((state, step(state)[0])))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save((FOLDER / "orbax").resolve(), state)
    (FOLDER / "orbax/commit_success.txt").write_text("Checkpoint commit was successful")
    pin_signatures(("LowRank", "QLP", "map_by_shape", "optax", "qr", "track"))


if __name__ == "__main__":
    main()
