"""What `write_format_6.py` stored still opens, whole, and solves."""

import pickle

import numpy as np
import orbax.checkpoint as ocp
import pytest

from tests.helpers import assert_close
from tests.release.writers.write_format_6 import FOLDER, K, factored

pytestmark = pytest.mark.quick


def test_it_opens_whole_and_solves():
    pickled = pickle.loads((FOLDER / "trees.pickle").read_bytes())
    with ocp.StandardCheckpointer() as checkpointer:
        restored = checkpointer.restore(FOLDER / "orbax", factored())
    assert_close(restored, pickled, 0)
    for f in (pickled, restored):
        assert f.pivots.tolist() == [0, 1, -1] and f.rank == 2 and f.error == 0
        assert_close(f.solve(K, 1.0), np.linalg.solve(K + np.eye(4), K), 1e-5)
