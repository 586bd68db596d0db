"""Writes `format_4/`, the solvers' results, and adds their names to `signatures.json`.

The files never change. They were written by the commit that added them, with Python
3.11 and jax 0.10.2: `python -m tests.release.writers.write_format_4`.
"""

import pickle

import orbax.checkpoint as ocp

import jaxqlp
from tests.release.writers.write_format_1 import HERE, KEY, A
from tests.release.writers.write_format_3 import pin_signatures

FOLDER = HERE / "format_4"


def pytrees():
    return {"eigsh": jaxqlp.eigsh(KEY, A.T @ A, 3), "svds": jaxqlp.svds(KEY, A, 3)}


def main():
    FOLDER.mkdir()
    (FOLDER / "trees.pickle").write_bytes(pickle.dumps(pytrees()))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save((FOLDER / "orbax").resolve(), pytrees())
    (FOLDER / "orbax/commit_success.txt").write_text("Checkpoint commit was successful")
    pin_signatures(("Eigenpairs", "SingularTriplets", "eigsh", "pca", "svds"))


if __name__ == "__main__":
    main()
