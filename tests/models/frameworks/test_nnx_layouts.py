"""The optimisers and `compress` read NNX's stock layers, as a module or a state."""

from functools import partial

import jax
import numpy as np
import optax
import pytest

import jaxqlp
from tests.helpers import KEY, normal
from tests.models.frameworks.readings import (
    assert_dion_agrees,
    assert_shapes_agree,
    filled,
)
from tests.optional import nnx

pytestmark = pytest.mark.usefixtures("standard_promotion")
ATTENTION = {"(query|key|value)/kernel": "ioo", "out/kernel": "iio"}
LAYERS = {
    "linear": (partial(nnx.Linear, 12, 7), "io"),
    "attention": (partial(nnx.MultiHeadAttention, 3, 12, decode=False), ATTENTION),
    "shared heads": (
        partial(nnx.MultiHeadAttention, 4, 12, num_kv_heads=2, decode=False),
        ATTENTION,
    ),
    "conv": (partial(nnx.Conv, 12, 8, (3, 3)), "iiio"),
    "grouped": (partial(nnx.Conv, 12, 8, (1, 1), feature_group_count=2), "iiio"),
    "transposed": (partial(nnx.ConvTranspose, 12, 8, (2, 2)), "iiio"),
    "gru": (lambda rngs, **_: nnx.GRUCell(12, 7, rngs=rngs), "io"),
    "lstm": (lambda rngs, **_: nnx.LSTMCell(12, 7, rngs=rngs), "io"),
}
# Without a bias or a telling name, only the module shows these.
TYPED = {
    "conv 1": (partial(nnx.Conv, 12, 8, 3), "iio"),
    "general": (partial(nnx.LinearGeneral, 12, (3, 4)), "ioo"),
    "flipped": (
        partial(nnx.ConvTranspose, 12, 8, (3, 3), transpose_kernel=True),
        "iioi",
    ),
}


def block(make, layers):
    def one(key):
        rngs = nnx.Rngs(key)
        return nnx.Sequential(nnx.RMSNorm(12, rngs=rngs), make(rngs=rngs))

    return nnx.vmap(one)(jax.random.split(KEY, layers)) if layers else one(KEY)


@pytest.mark.parametrize("layers", [None, 3])
@pytest.mark.parametrize("use_bias", [True, False])
@pytest.mark.parametrize("name", LAYERS | TYPED)
def test_stock_layers(name, use_bias, layers):
    make, axes = (LAYERS | TYPED)[name]
    module = nnx.eval_shape(lambda: block(partial(make, use_bias=use_bias), layers))
    patterns = axes if isinstance(axes, dict) else {"kernel": axes}
    assert_shapes_agree(module, patterns)
    if use_bias or name in LAYERS:
        assert_shapes_agree(nnx.state(module, nnx.Param), patterns)


def test_through_nnx_optimizer():
    module = block(LAYERS["attention"][0], 2)
    before = jax.tree.map(np.array, nnx.state(module, nnx.Param))
    rule = optax.chain(jaxqlp.optax.powersgd(KEY, 3), jaxqlp.optax.dion(1.0, KEY, 2))
    optimiser = nnx.Optimizer(module, rule, wrt=nnx.Param)
    nnx.jit(nnx.Optimizer.update)(optimiser, module, filled(before))
    change = jax.tree.map(np.subtract, nnx.state(module, nnx.Param), before)
    assert_dion_agrees(change, ATTENTION, 2)


def test_a_stack_of_linear_layers_is_no_convolution():
    make = nnx.vmap(nnx.vmap(lambda key: nnx.Linear(12, 9, rngs=nnx.Rngs(key))))
    module = make(jax.random.split(KEY, (3, 3)))
    module.kernel[...] = normal((3, 3, 12, 9))
    assert jaxqlp.nnx.compress(KEY, module, rank=2).left.shape == (3, 3, 12, 2)
