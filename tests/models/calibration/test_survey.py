"""Which weights `calibrate` finds, in which batches, and what it says of the rest."""

import collections
import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxqlp
from tests.helpers import KEY, assert_close, distance, normal
from tests.models import zoo
from tests.models.calibration.plain_form import gram
from tests.optional import nnx

pytestmark = pytest.mark.usefixtures("standard_promotion")

W = normal((16, 16), seed=1) / 4


def outputs(seen, path=""):
    return seen[path].statistics["outputs"]


def test_rows_beyond_the_last_ragged_group_do_not_count():
    sizes, x = np.array([10, 10], np.int32), normal((100, 16))
    seen = jaxqlp.calibrate(
        lambda W, x: lax.ragged_dot(x, W, sizes), normal((2, 16, 16)), [x]
    )
    assert outputs(seen)["count"].tolist() == [10, 10]


@pytest.mark.parametrize(
    "apply",
    [
        lambda p, x: jnp.einsum("bti,eio->ebto", x, jnp.stack([p["a"], p["b"]])),
        lambda p, x: x @ (jnp.hstack([p["a"], p["b"]]) * 0.5).astype(x.dtype),
    ],
    ids=["stacked", "concatenated and scaled"],
)
def test_joined_weights_are_followed(apply):
    params = {"a": W, "b": W.T}
    seen = jaxqlp.calibrate(apply, params, [zoo.X])
    for path, weight in params.items():
        assert distance(outputs(seen, path)["gram"], gram(zoo.X @ weight)) < 1e-5


def test_every_dense_matrix_is_listed_with_its_reason():
    depthwise = nn.Conv(16, (3,), feature_group_count=16, use_bias=False)

    def apply(p, x):
        x = depthwise.apply({"params": {"kernel": p["depthwise"]}}, x + p["added"])
        x = x @ jnp.hstack([p["reshaped"]] * 2).reshape(32, 16)[:16]
        return x @ p["plain"] @ jnp.tanh(p["squashed"]) @ p["narrow"]

    names = "plain", "reshaped", "squashed", "unused"
    params = {name: W + i for i, name in enumerate(names)}
    params |= {"depthwise": normal((3, 1, 16)), "added": W[:5], "narrow": W[:, :2]}
    with pytest.warns(
        UserWarning, match="'depthwise'.*'reshaped'.*'squashed'"
    ) as caught:
        seen = jaxqlp.calibrate(apply, params, [zoo.X])
    assert len(caught) == 1 and caught[0].filename == __file__
    small = jaxqlp.compress(KEY, params, rank=4, calibration=seen)
    table, reasons = jaxqlp.summary(params, small, apply=apply, batch=zoo.X).split(
        "\n\nleft dense\n"
    )
    assert table.startswith(jaxqlp.summary(params, small))
    reasons = dict(line.split(": ", 1) for line in reasons.splitlines())
    expected = {
        "added": "add at",
        "depthwise": "grouped or depthwise",
        "narrow": "would not shrink",
        "reshaped": "reshape at",
        "squashed": f"tanh at {__file__}",
        "unused": "does not depend on it",
    }
    assert reasons.keys() == expected.keys()
    assert all(expected[path] in reason for path, reason in reasons.items())
    assert list(jaxqlp.calibrate(apply, params, [zoo.X], where="plain")) == ["plain"]


def test_the_reasons_for_a_module():
    layers = nnx.Linear(16, 16, rngs=nnx.Rngs(0)), nnx.Linear(16, 2, rngs=nnx.Rngs(1))
    module = nnx.Sequential(*layers)
    small = jaxqlp.nnx.compress(KEY, module, rank=4)
    text = jaxqlp.summary(module, small, apply=lambda m, x: m(x), batch=zoo.X)
    assert text.split("left dense\n")[1].startswith("layers/1/kernel: it was not")


@dataclasses.dataclass
class Record:
    x: np.ndarray
    name: str = "first"


@pytest.mark.parametrize(
    ("batch", "read"),
    [
        (collections.UserDict(x=zoo.X), lambda batch: batch.data["x"]),
        (Record(zoo.X), lambda batch: batch.x),
        ([Record(collections.UserDict(x=zoo.X))], lambda batch: batch[0].x["x"]),
    ],
    ids=["UserDict", "dataclass", "nested"],
)
def test_batches_that_are_not_pytrees(batch, read):
    seen = jaxqlp.calibrate(lambda W, batch: read(batch) @ W, W, [batch] * 2)
    assert distance(outputs(seen)["gram"], 2 * gram(zoo.X @ W)) < 1e-5


def test_bad_batches_are_explained():
    apply, params, x, _ = zoo.linen(nn.Dense(16), None)
    with pytest.raises(TypeError, match=r"apply\(params, batch\[0\]\)"):
        jaxqlp.calibrate(apply, params, [(x, zoo.IDS)])
    with pytest.raises(TypeError, match="leaf 'text' of a batch is an array of <U"):
        jaxqlp.calibrate(apply, params, [{"x": x, "text": np.array(["a"])}])


def test_one_buffer_may_be_refilled():
    def batches():
        buffer = np.empty((512, 16), np.float32)
        for seed in range(3):
            buffer[:] = normal(buffer.shape, seed=seed)
            yield buffer
        buffer[:] = 0

    expected = sum(gram(x @ W) for x in batches())
    seen = jaxqlp.calibrate(lambda W, x: x @ W, W, batches(), progress=False)
    assert distance(outputs(seen)["gram"], expected) < 1e-5


def test_a_weight_that_only_a_later_batch_uses():
    seen = jaxqlp.calibrate(
        lambda p, batch: batch[1] @ p[batch[0]],
        {"text": W, "image": W.T},
        [("text", zoo.X), ("image", zoo.X), ("text", zoo.X)],
    )
    assert [outputs(seen, path)["count"] for path in ("image", "text")] == [15, 30]


def test_a_weight_that_no_sample_reaches_is_named():
    def apply(p, x):
        return lax.cond(x.max() > 0, lambda: x @ p["a"], lambda: x @ p["b"])

    with pytest.warns(UserWarning, match=r"No sample reached \['b'\]"):
        jaxqlp.calibrate(apply, {"a": W, "b": W.T}, [zoo.X])


def test_a_use_that_cannot_be_recorded_is_named():
    def apply(W, x):
        heads = jnp.einsum("bti,ihk->bthk", x, W)
        return heads, jnp.einsum("btk,ihk->btih", heads[:, :, 0], W)

    with pytest.warns(UserWarning, match="as a matrix in several ways"):
        jaxqlp.calibrate(apply, W.reshape(16, 4, 4), [zoo.X])


@pytest.mark.parametrize("gradients", [False, True])
def test_a_callback_in_a_custom_derivative_runs_once(gradients):
    calls = []

    @jax.custom_jvp
    def product(W, x):
        jax.debug.callback(lambda: calls.append(None))
        return x @ W

    product.defjvp(lambda primals, dots: (product(*primals), dots[1] @ primals[0]))
    jaxqlp.calibrate(product, W, [zoo.X], gradients=gradients)
    jax.effects_barrier()
    assert len(calls) == 1


def test_a_weight_in_the_condition_of_a_loop():
    def apply(W, x):
        return lax.while_loop(lambda x: abs(x @ W).max() < limit, lambda x: 2 * x, x)

    limit = 3 * abs(zoo.X @ W).max()
    found = outputs(jaxqlp.calibrate(apply, W, [zoo.X], gradients=False))
    assert_close(found, {"count": 45, "gram": (1 + 4 + 16) * gram(zoo.X @ W)}, 1e-5)


@pytest.mark.parametrize("is_used", [False, True])
def test_scanned_norm_scales_are_no_table(is_used):
    def apply(params, x):
        [scales] = params["scale"]
        first = jnp.take(scales, np.zeros(1, np.int32), 0)
        x = lax.scan(lambda x, scale: (x * scale, None), x, scales)[0] @ params["w"]
        return x + first if is_used else x

    params = {"scale": [1 + normal((12, 16)) / 10], "w": W}
    assert list(jaxqlp.calibrate(apply, params, [zoo.X])) == ["w"]


def test_one_array_at_two_paths_is_one_weight():
    def apply(params, ids):
        return jnp.tanh(params["table"][ids]) @ params["head"].T

    table = normal((100, 32))
    params = {"table": table, "head": table}
    seen = jaxqlp.calibrate(apply, params, [zoo.IDS])
    plain = jaxqlp.calibrate(
        lambda W, ids: apply({"table": W, "head": W}, ids), table, [zoo.IDS]
    )
    assert seen["table"] is seen["head"]
    assert_close(seen["table"], plain[""], 1e-6)


def test_a_calibration_can_be_traced():
    def calibrate(W, x):
        return jaxqlp.calibrate(
            lambda W, x: x @ W, W, [x], mask=lambda x: x[..., 0] > 0
        )

    assert_close(jax.jit(calibrate)(W, zoo.X), calibrate(W, zoo.X), 1e-5)
