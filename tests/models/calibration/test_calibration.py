"""What `calibrate` records, and what `compress` makes of it, against NumPy."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg

import jaxqlp
from tests.helpers import (
    KEY,
    assert_close,
    best_rank,
    distance,
    normal,
    widen,
    with_spectrum,
)
from tests.models import digits, zoo

W = normal((16, 16), seed=1) / 4


def product(W, x):
    return x @ W


def rows(x):
    return widen(x).reshape(-1, x.shape[-1])


def gram(x):
    return rows(x).conj().T @ rows(x)


def size(tree):
    return sum(x.size for x in jax.tree.leaves(tree))


def test_statistics_add_up_over_a_stream(capsys):
    batches = [normal((3, 5, 16), seed=seed) for seed in range(3)]
    once = jaxqlp.calibrate(product, W, batches[:1], loss=zoo.loss)
    seen = jaxqlp.calibrate(product, W, iter(batches), loss=zoo.loss, progress=True)
    assert capsys.readouterr().err.endswith("] 3\n") and size(seen) == size(once)
    y = np.stack(batches) @ W
    expected = {"count": 45.0, "gradient_gram": gram(np.cos(y)), "gram": gram(y)}
    assert_close(seen[""].statistics, {"outputs": expected}, 1e-5)


@pytest.mark.parametrize("name", ["routed experts", "ragged experts"])
def test_each_expert_sees_its_own_samples(name):
    apply, experts, x, _ = zoo.model(name)
    found = jaxqlp.calibrate(apply, experts, [x])[""].statistics["outputs"]
    x = rows(x)
    routes = x[:, 0] > 0 if name == "routed experts" else np.arange(15) >= 6
    assert_close(
        list(found["gram"]),
        [gram(x[routes == i] @ widen(experts[i])) for i in (0, 1)],
        1e-5,
    )
    assert found["count"].tolist() == np.bincount(routes).tolist()


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("shape", [(32, 16), (16, 32)])
def test_the_two_sided_error_is_the_least_possible(shape, dtype):
    (m, n), weight = shape, normal(shape, dtype, seed=1)
    x, g = (
        normal((200, k), dtype, seed)
        @ with_spectrum(0.8 ** np.arange(k), (k, k), dtype, seed)
        for seed, k in enumerate(shape)
    )
    seen = jaxqlp.calibrate(product, weight, [x], loss=lambda y, _: jnp.sum(y * g).real)
    assert seen[""].gram_axes == (int(n < m),)
    found = jaxqlp.compress(KEY, weight, rank=4, calibration=seen).reconstruct()
    G = gram(g).conj()
    C, G = map(scipy.linalg.sqrtm, (gram(x), G + 0.1 * np.trace(G) / n * np.eye(n)))
    target = C @ weight @ G
    best = distance(best_rank(target, 4), target)
    assert distance(C @ found @ G, target) < 1.005 * best
    one_sided = np.linalg.solve(C, best_rank(C @ weight, 4))
    assert distance(C @ one_sided @ G, target) > 1.05 * best


@pytest.mark.parametrize("shape", [(32, 16), (16, 32)])
def test_few_samples_dead_features_and_a_tolerance(shape):
    weight, x = normal(shape, seed=1), normal((3, shape[0]))
    x[:, :5] = 0
    seen = jaxqlp.calibrate(product, weight, [x])
    small = jaxqlp.compress(KEY, weight, rank=4, calibration=seen)
    assert distance(x @ small, x @ weight) < 1e-3
    assert distance(small.reconstruct(), weight) < 2
    assert jaxqlp.compress(KEY, weight, rtol=0.05, calibration=seen).rank == 3


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize("layout", ["as it is", "flat", "time first", "recurrent"])
def test_padding_is_left_out(layout):
    apply = {
        "as it is": product,
        "flat": lambda W, x: x.reshape(15, 16) @ W,
        "time first": lambda W, x: x.swapaxes(0, 1) @ W,
        "recurrent": lambda W, x: jax.lax.map(lambda x: x @ W, x.swapaxes(0, 1)),
    }[layout]
    is_real = np.arange(5) < np.array([[5], [2], [3]])
    batch = {"x": np.where(is_real[..., None], zoo.X, np.nan), "mask": is_real}
    seen = jaxqlp.calibrate(
        lambda W, b: apply(W, b["x"]), W, [batch], mask=lambda b: b["mask"]
    )
    expected = {"count": 10.0, "gram": gram(zoo.X[is_real] @ W)}
    found = seen[""].statistics["outputs"]
    assert_close({field: found[field] for field in expected}, expected, 1e-5)
    assert np.isfinite(found["gradient_gram"]).all()


def test_a_loss_moves_the_budget_to_where_it_matters():
    def apply(params, x):
        return x @ params["loud"] * 1e-4 + x @ params["quiet"], jax.lax.stop_gradient(
            x @ params["unseen"]
        )

    params = {"loud": 100 * W, "quiet": W.T, "unseen": W, "unused": W}
    seen = jaxqlp.calibrate(apply, params, [zoo.X], loss=lambda y, x: zoo.loss(y[0], x))
    small = jaxqlp.compress(KEY, params, budget=0.5, calibration=seen)
    assert [small[name].rank for name in ("loud", "quiet", "unseen")] == [1, 7, 4]
    assert small["unused"] is W
    seen = jaxqlp.calibrate(apply, params, [zoo.X], gradients=False)
    small = jaxqlp.compress(
        KEY, params, budget=0.5, calibration=seen, where="loud|quiet"
    )
    assert small["loud"].rank == small["quiet"].rank == 4 and small["unseen"] is W


def test_a_pivoted_model_is_within_budget_trains_and_survives_bfloat16():
    def apply(params, x):
        return digits.activations(params, x)[-1]

    def loss(small):
        return digits.cross_entropy(jaxqlp.factored(apply)(small, digits.X))

    params = digits.trained()
    seen = jaxqlp.calibrate(
        apply,
        params,
        [digits.X],
        loss=lambda y, _: digits.cross_entropy(y),
        where="[12]",
    )
    small = jaxqlp.compress(KEY, params, budget=0.12, calibration=seen, pivoted=True)
    kernels = [layer["kernel"] for layer in small[1:3]]
    assert all(size(x) == x.rank * (192 - x.rank) + 96 for x in kernels)
    assert 0.11 < size(kernels) / (2 * 96 * 96) <= 0.12
    narrow = [x.astype(jnp.bfloat16) for x in kernels]
    for x, rounded in zip(kernels, jaxqlp.decompress(narrow), strict=True):
        assert distance(np.float32(rounded), x.reconstruct()) < 0.01
    tuned = digits.train(small, optax.adamw(1e-3, weight_decay=1.0), 30, loss)
    assert loss(tuned) < 0.8 * loss(small)
    assert np.array_equal(tuned[1]["kernel"].pivots > 0, kernels[0].pivots > 0)


@pytest.mark.usefixtures("standard_promotion")
def test_a_bfloat16_model():
    layer = nn.Dense(16, dtype=jnp.bfloat16, param_dtype=jnp.bfloat16)
    apply, params, x, _ = zoo.linen(layer, None)
    seen = jaxqlp.calibrate(apply, params, [x], loss=zoo.loss)
    small = jaxqlp.compress(KEY, params, rank=4, calibration=seen, pivoted=True)
    found = jax.jit(jaxqlp.factored(apply))(small, x)
    assert {leaf.dtype for leaf in jax.tree.leaves((small, found))} == {
        jnp.dtype("bfloat16")
    }
    assert (
        distance(np.float32(found), np.float32(apply(jaxqlp.decompress(small), x)))
        < 0.02
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"batches": iter([])}, ValueError, "batches is empty"),
        ({"batches": {"x": zoo.X}}, TypeError, r"pass \[batch\]"),
        (
            {"batches": [zoo.X, zoo.X * np.inf]},
            ValueError,
            "batch 1, the activations at 'w'",
        ),
        ({"loss": lambda y, x: jnp.sqrt(0 * y).sum()}, ValueError, "loss's gradients"),
        ({"loss": lambda y, x: y}, TypeError, "real scalar"),
        (
            {"mask": lambda x: np.ones((7, 2))},
            ValueError,
            "fits the samples of no layer",
        ),
        ({"mask": lambda x: np.zeros((3, 5))}, ValueError, "all masked"),
        ({"where": "kernel"}, ValueError, "selects none"),
        ({"apply": lambda p, x: x @ W}, ValueError, "multiplies by none"),
        ({"apply": None}, TypeError, "apply must be a function"),
    ],
)
def test_bad_calibrations(options, error, message):
    defaults = {
        "apply": lambda p, x: x @ p["w"],
        "params": {"w": W},
        "batches": [zoo.X],
    }
    with pytest.raises(error, match=message):
        jaxqlp.calibrate(**defaults | options)


def test_a_calibration_from_another_model():
    seen = jaxqlp.calibrate(lambda p, x: x @ p["w"], {"w": W}, [zoo.X])
    others = {
        "not among": {"v": W},
        "has shape": {"w": W[:8]},
        "other values": {"w": W.T},
    }
    for cause, params in others.items():
        with pytest.raises(
            ValueError, match=f"another model: its weight 'w' .*{cause}"
        ):
            jaxqlp.compress(KEY, params, rank=4, calibration=seen)
    with pytest.raises(TypeError, match=r"what jaxqlp\.calibrate returned"):
        jaxqlp.compress(KEY, {"w": W}, rank=4, calibration={"w": zoo.X})
