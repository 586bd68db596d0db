"""The optimisers and `compress` read Linen's and Equinox's stock layers alike."""

from functools import partial

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax.contrib import GaLoreDimensionNumbers as Axes

import jaxqlp
from jaxqlp.optax import dion, galore, powersgd
from tests.helpers import KEY, assert_close, best_rank, distance, normal
from tests.models.frameworks.readings import (
    assert_dion_agrees,
    assert_shapes_agree,
    filled,
    matrices,
    named,
)

pytestmark = pytest.mark.usefixtures("standard_promotion")
TEXT, IMAGE, VIDEO = (np.ones((2, *[5] * i, 12), "f4") for i in (1, 2, 3))
ATTENTION = {"(query|key|value)/kernel": "ioo", "out/kernel": "iio"}
LIFTED = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}}
LINEN = {
    "dense": (partial(nn.Dense, 7), TEXT, "io"),
    "general": (partial(nn.DenseGeneral, (3, 4)), TEXT, "ioo"),
    "attention": (partial(nn.MultiHeadDotProductAttention, 3), TEXT, ATTENTION),
    "one head": (partial(nn.MultiHeadDotProductAttention, 1), TEXT, ATTENTION),
    "as many heads as features": (
        partial(nn.MultiHeadDotProductAttention, 12, qkv_features=24),
        TEXT,
        ATTENTION,
    ),
    "conv 1": (partial(nn.Conv, 8, (3,)), TEXT, "iio"),
    "conv 2": (partial(nn.Conv, 8, (3, 2)), IMAGE, "iiio"),
    "conv 3": (partial(nn.Conv, 8, (2, 3, 3)), VIDEO, "iiiio"),
    "pointwise": (partial(nn.Conv, 8, (1, 1)), IMAGE, "iiio"),
    "grouped": (partial(nn.Conv, 8, (3, 3), feature_group_count=4), IMAGE, "iiio"),
    "depthwise": (partial(nn.Conv, 12, (3, 3), feature_group_count=12), IMAGE, "iiio"),
    "transposed": (partial(nn.ConvTranspose, 8, (4, 4)), IMAGE, "iiio"),
    "local": (partial(nn.ConvLocal, 8, (3, 3)), IMAGE, "io"),
    "lstm": (lambda **_: nn.RNN(nn.OptimizedLSTMCell(7)), TEXT, "io"),
    "gru": (lambda **_: nn.RNN(nn.GRUCell(7)), TEXT, "io"),
    "conv lstm": (lambda **x: nn.RNN(nn.ConvLSTMCell(7, (3,), **x)), IMAGE, "iio"),
}


class Block(nn.Module):
    make: object

    @nn.compact
    def __call__(self, x, _=None):
        return x, self.make()(nn.LayerNorm()(x))


def patterns_of(axes, leaf="kernel"):
    return axes if isinstance(axes, dict) else {leaf: axes}


@pytest.mark.parametrize("layers", [None, 3, 12])
@pytest.mark.parametrize("use_bias", [True, False])
@pytest.mark.parametrize("name", LINEN)
def test_linen(name, use_bias, layers):
    make, x, axes = LINEN[name]
    kind = nn.scan(Block, length=layers, **LIFTED) if layers else Block
    model = kind(partial(make, use_bias=use_bias))
    assert_shapes_agree(jax.eval_shape(model.init, KEY, x, None), patterns_of(axes))


ALONE = {
    "flipped": (nn.ConvTranspose(8, (3, 3), transpose_kernel=True), IMAGE, "iioi"),
    "no bias": (nn.Conv(8, (3, 3), use_bias=False), IMAGE, "iiio"),
    "two inputs": (nn.DenseGeneral(7, axis=(-2, -1)), TEXT, "iio"),
    "einsum": (nn.Einsum((12, 3, 4), "btd,dhk->bthk"), TEXT, "ioo"),
    "boxed": (nn.MultiHeadDotProductAttention(3), TEXT, ATTENTION),
}


@pytest.mark.parametrize("name", ALONE)
def test_a_linen_layer_with_no_name(name):
    model, x, axes = ALONE[name]
    params = jax.eval_shape(model.init, KEY, x)
    if name == "boxed":
        params = jax.tree.map(lambda x: nn.Partitioned(x, (None,) * x.ndim), params)
    assert_shapes_agree(params, patterns_of(axes))


class Convolution(nn.Module):
    window: tuple

    @nn.compact
    def __call__(self, x, _):
        return nn.Conv(12, self.window, use_bias=False)(x), None


@pytest.mark.parametrize(
    ("window", "name"), [((3,), None), ((3, 3), None), ((3, 3), "blocks")]
)
def test_a_stack_of_bare_convolutions_before_a_norm(window, name):
    class Model(nn.Module):
        @nn.compact
        def __call__(self, x):
            stack = nn.scan(Convolution, length=4, **LIFTED)(window, name=name)
            return nn.LayerNorm()(stack(x, None)[0])

    params = jax.eval_shape(Model().init, KEY, IMAGE)
    assert_shapes_agree(params, {"kernel": "i" * len(window) + "io"})


@pytest.mark.quick
def test_other_leaves_are_stacks():
    shapes = {
        "w": (3, 3, 8, 6),
        "experts": {"kernel": (4, 4, 8, 6)},
        **{name: {"kernel": (2, 8, 8)} for name in ("query", "key", "value", "out")},
    }
    params = jax.tree.map(jnp.ones, shapes, is_leaf=lambda x: isinstance(x, tuple))
    assert_shapes_agree(params, {"": "io"})


EQUINOX = {
    "linear": (partial(eqx.nn.Linear, 12, 7), "oi"),
    "attention": (partial(eqx.nn.MultiheadAttention, 3, 12, qk_size=2), "oi"),
    "conv 1": (partial(eqx.nn.Conv1d, 12, 8, 3, use_bias=False), "oii"),
    "conv 2": (partial(eqx.nn.Conv2d, 12, 8, 3), "oiii"),
    "grouped": (partial(eqx.nn.Conv2d, 12, 8, 3, groups=4), "oiii"),
    "transposed": (partial(eqx.nn.ConvTranspose3d, 12, 8, 2), "oiiii"),
    "gru": (partial(eqx.nn.GRUCell, 12, 7), "oi"),
    "lstm": (partial(eqx.nn.LSTMCell, 12, 7), "oi"),
    "normalised": (lambda key: eqx.nn.WeightNorm(eqx.nn.Linear(12, 7, key=key)), "oi"),
}


def equinox_block(name, layers):
    def block(key):
        others = eqx.nn.RMSNorm(9, use_bias=False), eqx.nn.LayerNorm((4, 5))
        return EQUINOX[name][0](key=key), *others, eqx.nn.PReLU(jnp.ones(6))

    if layers is None:
        return eqx.filter(block(KEY), eqx.is_array)
    stack = eqx.filter_vmap(block)(jax.random.split(KEY, layers))
    return eqx.filter(stack, eqx.is_array)


@pytest.mark.parametrize("layers", [None, 7])
@pytest.mark.parametrize("name", EQUINOX)
def test_equinox(name, layers):
    assert_shapes_agree(equinox_block(name, layers), {"^0.*weight": EQUINOX[name][1]})


def real_layers():
    attention = nn.MultiHeadDotProductAttention(3, qkv_features=24, out_features=6)
    flipped = ALONE["flipped"][0]
    params = {
        "attention": jax.eval_shape(attention.init, KEY, TEXT),
        "flipped": jax.eval_shape(flipped.init, KEY, IMAGE),
        "linear": equinox_block("linear", None)[0],
        "conv": equinox_block("conv 2", 2)[0],
    }
    patterns = {"flipped.*kernel": "iioi", "linear/w": "oi", "conv/w": "oiii"}
    return filled(params), ATTENTION | patterns


@pytest.mark.quick
def test_dions_update_has_the_rank_and_the_norm_of_each_layer():
    (G, patterns), optimiser = real_layers(), dion(1.0, KEY, 2)
    updates, _ = jax.jit(lambda G: optimiser.update(G, optimiser.init(G)))(G)
    assert_dion_agrees(updates, patterns, 2)


def test_a_convolution_of_low_rank_passes_through_all_of_them():
    kernel = (normal((36, 2)) @ normal((2, 8), seed=1)).reshape(3, 3, 4, 8)
    params, x = {"params": {"kernel": kernel, "bias": normal(8)}}, normal((1, 5, 5, 4))
    for optimiser in (
        powersgd(KEY, 2),
        galore(-1.0, KEY, 2, base_optimizer=optax.identity()),
    ):
        found, _ = optimiser.update(params, optimiser.init(params), params)
        assert_close(found, params, 1e-5)
    small, apply = jaxqlp.compress(KEY, params, rank=2), nn.Conv(8, (3, 3)).apply
    assert distance(jaxqlp.factored(apply)(small, x), apply(params, x)) < 1e-5
    assert jaxqlp.fallbacks(apply, small, x) == {}


def test_compress_is_near_the_svd_of_attention_and_of_its_outputs():
    params = real_layers()[0]["attention"]
    X, W = normal((50, 24), seed=9), named(params)
    small = jaxqlp.compress(KEY, params, rank=3, inputs={"params/out/kernel": X})
    found = named(jaxqlp.decompress(small))
    for name, axes, T in (("query", "ioo", np.eye(12)), ("out", "iio", X)):
        ours, exact = (
            T @ matrices(x[f"params/{name}/kernel"], axes)[0] for x in (found, W)
        )
        assert distance(ours, exact) < 1.02 * distance(best_rank(exact, 3), exact)
    assert found["params/query/bias"] is W["params/query/bias"]


def test_embeddings_take_adamws_step_unless_they_are_chosen():
    table = nn.Embed(20, 8).init(KEY, np.arange(3))
    G = filled({"flax": table, "equinox": eqx.nn.Embedding(20, 8, key=KEY)})
    ours, adamw = (
        dion(0.1, KEY, 2, weight_decay=0.1),
        optax.adamw(0.1, weight_decay=0.1),
    )
    assert_close(*(x.update(G, x.init(G), G)[0] for x in (ours, adamw)), 1e-6)
    assert len(named(dion(0.1, KEY, 2, where="flax").init(G)[0].basis)) == 1
    assert len(named(powersgd(KEY, 2).init(G).basis)) == 2


MAKERS = {
    "dion": partial(dion, 1.0, KEY, 2),
    "powersgd": partial(powersgd, KEY, 2),
    "galore": partial(galore, 1.0, KEY, 2),
}


@pytest.mark.parametrize("name", MAKERS)
def test_given_axes_are_the_reshaped_matrices_and_the_rest_are_layers(name):
    G = {"w": normal((4, 2, 5, 3, 6)), "left out": normal((9, 9))}
    flat = {"w": matrices(G["w"], "ilioo"), "left out": G["left out"].ravel()}
    given = MAKERS[name](
        weight_dimension_numbers={"w": Axes((0, 2), (-2, -1)), "left out": None}
    )
    found, expected = (
        x.update(y, x.init(y), y)[0] for x, y in ((given, G), (MAKERS[name](), flat))
    )
    assert distance(matrices(found["w"], "ilioo"), expected["w"]) < 1e-5
    assert distance(found["left out"].ravel(), expected["left out"]) < 1e-6


def test_given_axes_may_be_a_callable_module_or_a_function():
    layer = equinox_block("linear", None)[0]

    def numbers(layer):
        return jax.tree.map(lambda x: Axes(0, 1) if x.ndim == 2 else None, layer)

    for given in (numbers, numbers(layer), Axes()):
        optimiser = dion(1.0, KEY, 2, weight_dimension_numbers=given)
        updates, _ = optimiser.update(layer, optimiser.init(layer))
        assert_dion_agrees(updates, {"weight": "io"}, 2)


def test_compress_takes_given_axes():
    params = {"kernel": normal((3, 3, 20, 30))}
    small = jaxqlp.compress(KEY, params, rank=2, weight_dimension_numbers=Axes(-2, -1))
    assert small["kernel"].left.shape == (3, 3, 20, 2)
    with pytest.raises(TypeError, match="not both"):
        jaxqlp.compress(
            KEY, params, rank=2, weight_dimension_numbers=Axes(), calibration={}
        )


@pytest.mark.parametrize("name", MAKERS)
def test_bad_axes(name):
    def make(numbers):
        return MAKERS[name](weight_dimension_numbers=numbers)

    G = {"w": normal((4, 5, 6))}
    for spec in (Axes(0, 0), Axes(0, 3), Axes((), 1), Axes((0, -3), 1)):
        with pytest.raises(ValueError, match="different axes of 'w'"):
            make(spec).init(G)
    with pytest.raises(ValueError, match="a tree like the parameters"):
        make({"other": None}).init(G)
    with pytest.raises(TypeError, match="or None at 'w'"):
        make({"w": (0, 1)}).init(G)
    with pytest.raises(ValueError, match="does not fit 'w'"):
        make(Axes(0, (1, 2))).update(G, make(None).init(G), G)


def test_merged_axes_keep_their_shardings():
    mesh, G = jax.make_mesh((2, 2), ("x", "y")), {"w": normal((2, 16, 4, 6))}
    spec = jax.P(None, "x", "y", None)
    split = jax.device_put(G, jax.NamedSharding(mesh, spec))
    for make in MAKERS.values():
        optimiser = make(weight_dimension_numbers=Axes(1, (2, 3)))
        step = jax.jit(lambda G, x=optimiser: x.update(G, x.init(G), G)[0]["w"])
        assert step(split).sharding.spec == spec
        assert distance(step(split), step(G)) < 1e-4
