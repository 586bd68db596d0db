"""The model tools see a function as it is at each call."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

import jaxqlp
from tests.helpers import assert_close, normal

X = normal((9, 6))
SMALL = {"kernel": jaxqlp.LowRank(normal((6, 2)), normal((2, 5)))}
PARAMS = {"kernel": jnp.asarray(normal((6, 5)))}


@pytest.mark.parametrize(
    "tool",
    [
        lambda apply: jaxqlp.factored(apply)(SMALL, X),
        lambda apply: jax.tree.leaves(jaxqlp.calibrate(apply, PARAMS, [X])),
    ],
    ids=["factored", "calibrate"],
)
def test_a_changed_closure_gives_what_a_new_function_does(tool):
    held = SimpleNamespace()

    def apply(params, x):
        return (held.scale * x) @ params["kernel"]

    for held.scale in (1.0, 2.0):
        expected = tool(lambda params, x: (held.scale * x) @ params["kernel"])
        assert_close(tool(apply), expected, 1e-6)
