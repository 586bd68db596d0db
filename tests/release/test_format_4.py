"""What `write_format_4.py` stored still opens, whole, and computes."""

import pickle

import jax
import jax.numpy as jnp
import orbax.checkpoint as ocp
import pytest

from tests.helpers import assert_close
from tests.release.writers.write_format_1 import A
from tests.release.writers.write_format_4 import FOLDER, pytrees

pytestmark = pytest.mark.quick


def test_they_open_whole_and_compute():
    unpickled = pickle.loads((FOLDER / "trees.pickle").read_bytes())
    with ocp.StandardCheckpointer() as checkpointer:
        blank = jax.tree.map(jnp.zeros_like, pytrees())
        restored = checkpointer.restore(FOLDER / "orbax", blank)
    assert_close(restored, unpickled, 0)
    for name, product in (("eigsh", A.T @ A), ("svds", A)):
        assert unpickled[name].converged
        assert_close(unpickled[name].reconstruct(), product, 1e-5)
