"""Writes `format_6/`, a `PivotedCholesky`, and pins the names beside it.

The files never change. They were written by the commit that added them, with Python
3.11 and jax 0.10.2: `python -m tests.release.writers.write_format_6`.
"""

import pickle

import numpy as np
import orbax.checkpoint as ocp

import jaxqlp
from tests.release.writers.write_format_1 import HERE, KEY
from tests.release.writers.write_format_3 import pin_signatures

FOLDER = HERE / "format_6"
K = np.float32([[4, 2, 2, 0], [2, 2, 1, 1], [2, 1, 1, 0], [0, 1, 0, 1]])  # of rank 2


def factored():
    return jaxqlp.pivoted_cholesky(KEY, K, 3, pivoting="greedy")


def main():
    FOLDER.mkdir()
    (FOLDER / "trees.pickle").write_bytes(pickle.dumps(factored()))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save((FOLDER / "orbax").resolve(), factored())
    (FOLDER / "orbax/commit_success.txt").write_text("Checkpoint commit was successful")
    pin_signatures(("Kernel", "PivotedCholesky", "pivoted_cholesky"))


if __name__ == "__main__":
    main()
