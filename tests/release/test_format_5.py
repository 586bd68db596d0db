"""What `write_format_5.py` stored still opens, whole, and takes its next step."""

import pickle

import orbax.checkpoint as ocp
import pytest

from tests.helpers import assert_close
from tests.release.writers.write_format_5 import FOLDER, GRADIENTS, optimiser, step

pytestmark = pytest.mark.quick


def test_they_open_whole_and_continue():
    state, updates = pickle.loads((FOLDER / "trees.pickle").read_bytes())
    with ocp.StandardCheckpointer() as checkpointer:
        restored = checkpointer.restore(FOLDER / "orbax", optimiser().init(GRADIENTS))
    assert_close(restored, state, 0)
    for stored in (state, restored):
        assert_close(step(stored)[0], updates, 1e-4)
