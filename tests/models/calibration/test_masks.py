"""Only real tokens count, wherever the model moves them."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxqlp
from tests.helpers import assert_close, distance, normal
from tests.models import zoo
from tests.models.calibration.plain_form import gram

pytestmark = pytest.mark.usefixtures("standard_promotion")

W = normal((16, 16), seed=1) / 4
LENGTHS = np.array([5, 2, 3], np.int32)
IS_REAL = np.arange(5) < LENGTHS[:, None]
BATCH = {"x": zoo.X, "mask": IS_REAL}


def its_mask(batch):
    return batch["mask"]


def counts(seen):
    return {
        path: sum(side["count"] for side in use.statistics.values()).tolist()
        for path, use in seen.items()
    }


def activations(seen):
    return {
        path: [(side["gram"], side["count"]) for side in use.statistics.values()]
        for path, use in seen.items()
    }


def assert_as_without_padding(apply, params):
    """The same statistics as from each sequence alone, cut to its length."""
    alone = [
        {"x": x[None, :n], "mask": np.ones((1, n), bool)}
        for x, n in zip(zoo.X, LENGTHS, strict=True)
    ]
    found = jaxqlp.calibrate(apply, params, [BATCH], mask=its_mask)
    expected = jaxqlp.calibrate(apply, params, alone, gradients=False)
    assert_close(activations(found), activations(expected), 1e-5)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_recurrent_layer(reverse):
    layer = nn.RNN(nn.SimpleCell(16), reverse=reverse)

    def apply(params, batch):
        return layer.apply(params, batch["x"], seq_lengths=batch["mask"].sum(1))

    assert_as_without_padding(apply, zoo.linen(layer, None).params)


def test_attention_and_a_pooled_head():
    layer = nn.MultiHeadAttention(4)

    def apply(params, batch):
        is_real = batch["mask"]
        x = layer.apply(params["layer"], batch["x"], mask=is_real[:, None, None])
        return (nn.gelu(x) * is_real[..., None]).sum(1) @ params["head"]

    params = {"layer": zoo.linen(layer, None).params, "head": W}
    assert_as_without_padding(apply, params)


def test_a_causal_convolution():
    layer = nn.Conv(16, (3,), padding="CAUSAL")
    params = zoo.linen(layer, None).params
    assert_as_without_padding(lambda p, batch: layer.apply(p, batch["x"]), params)


@pytest.mark.parametrize("dispatch", ["sorted", "one-hot"])
def test_tokens_sent_to_experts(dispatch):
    def by_sorting(W, x, routes):
        sizes = jnp.bincount(routes, length=2).astype(np.int32)
        return lax.ragged_dot(x[jnp.argsort(routes)], W, sizes)

    def by_product(W, x, routes):
        choice = jax.nn.one_hot(routes, 2, dtype=x.dtype)
        places = jax.nn.one_hot(
            choice.cumsum(0).astype(np.int32) - 1, 15, dtype=x.dtype
        )
        return jnp.einsum("tec,ti->eci", places * choice[..., None], x) @ W

    def apply(W, batch):
        x = batch["x"].reshape(15, 16)
        send = by_sorting if dispatch == "sorted" else by_product
        return send(W, x, (x[:, 0] > 0).astype(np.int32))

    experts, x = normal((2, 16, 16)), zoo.X[IS_REAL]
    seen = jaxqlp.calibrate(apply, experts, [BATCH], mask=its_mask)
    expected = [gram(x[(x[:, 0] > 0) == i] @ experts[i]) for i in (0, 1)]
    assert_close(list(seen[""].statistics["outputs"]["gram"]), expected, 1e-5)


PAIR = {
    "source": normal((4, 6, 16)),
    "target": normal((4, 6, 16), seed=1),
    "mask": np.tile(np.arange(6) < 2, (4, 1)),
}
SEQ2SEQ = {"encoder": W, "decoder": W + 1, "out": W + 2}


def translate(params, batch, attends_to_padding=False):
    keys, queries = (
        batch["source"] @ params["encoder"],
        batch["target"] @ params["decoder"],
    )
    scores = jnp.einsum("bqi,bki->bqk", queries, keys)
    if not attends_to_padding:
        scores = jnp.where(batch["mask"][:, None], scores, -1e9)
    return (queries + jax.nn.softmax(scores) @ keys) @ params["out"]


def test_the_mask_of_a_source_leaves_the_target_alone():
    seen = jaxqlp.calibrate(translate, SEQ2SEQ, [PAIR], mask=its_mask)
    assert counts(seen) == {"encoder": 8, "decoder": 24, "out": 24}


def test_a_mask_for_each_input():
    def mask(batch):
        return {"source": batch["mask"], "target": (np.arange(6) < 5)[None]}

    seen = jaxqlp.calibrate(translate, SEQ2SEQ, [PAIR], mask=mask)
    assert counts(seen) == {"encoder": 8, "decoder": 20, "out": 20}


def test_a_mask_that_could_be_either_inputs_is_not_guessed():
    def apply(params, batch):
        return translate(params, batch, attends_to_padding=True)

    with pytest.warns(UserWarning, match=r"any of the inputs \['source', 'target'\]"):
        seen = jaxqlp.calibrate(apply, SEQ2SEQ, [PAIR], mask=its_mask)
    assert set(counts(seen).values()) == {24}


def test_a_mask_that_fits_only_a_layer_says_so():
    with pytest.warns(UserWarning, match=r"by its shape alone at \['w'\]"):
        seen = jaxqlp.calibrate(
            lambda p, batch: batch["x"][:, 1:] @ p["w"],
            {"w": W},
            [BATCH],
            mask=lambda batch: batch["mask"][:, 1:],
        )
    expected = gram(zoo.X[:, 1:][IS_REAL[:, 1:]] @ W)
    assert distance(seen["w"].statistics["outputs"]["gram"], expected) < 1e-5


def test_an_operation_that_padding_cannot_cross_is_named():
    def apply(params, batch):
        x = jax.pure_callback(lambda x: x[:, ::-1], batch["x"], batch["x"])
        return x @ params["w"]

    with pytest.warns(UserWarning, match=r"counted at \['w'\].*pure_callback"):
        seen = jaxqlp.calibrate(apply, {"w": W}, [BATCH], mask=its_mask)
    assert counts(seen) == {"w": 15}


def test_a_padded_output_sends_no_gradient_back():
    def apply(params, batch):
        return (batch["x"] @ params["w"]).cumsum(1)

    def gradient_gram(batch, mask):
        seen = jaxqlp.calibrate(apply, {"w": W}, [batch], mask=mask)
        return seen["w"].statistics["outputs"]["gradient_gram"]

    first = {"x": zoo.X[:1], "mask": IS_REAL[1:2]}
    found = gradient_gram(first, its_mask)
    assert distance(found, gradient_gram({"x": zoo.X[:1, :2]}, None)) < 1e-5


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        ({"y": IS_REAL}, "a mask for 'y', but the arrays of the batch are"),
        ({"x": IS_REAL.T}, "does not broadcast against the leading axes"),
    ],
)
def test_bad_masks(mask, message):
    with pytest.raises(ValueError, match=message):
        jaxqlp.calibrate(lambda W, b: b["x"] @ W, W, [BATCH], mask=lambda _: mask)
