"""Helpers for the tests of `save` and `load`."""

import json

import jax
import numpy as np

from jaxqlp._base.calls.checks import is_key
from jaxqlp._base.transforms.trees import is_array


def assert_same(found, expected):
    """The same structure and keys, and leaves of the same type and bits."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    assert _described(found) == _described(expected)


def _described(tree):
    return [(repr(path), _leaf(x)) for path, x in jax.tree.leaves_with_path(tree)]


def _leaf(x):
    if not is_array(x):
        return type(x), repr(x)
    bits = np.asarray(jax.random.key_data(x) if is_key(x) else x).tobytes()
    return type(x), x.dtype, x.shape, getattr(x, "weak_type", False), bits


def manifest_of(path):
    with np.load(path) as archive:
        return json.loads(archive["manifest"].tobytes())
