"""The three calls on unmodified Linen, Equinox and plain JAX code."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxqlp
from jaxqlp import LowRank
from tests.helpers import KEY, assert_close, distance, normal, optimised_jit
from tests.models import zoo

pytestmark = pytest.mark.usefixtures("standard_promotion")


def densely(apply):
    return lambda small, x: apply(jaxqlp.decompress(small), x)


def with_gradients(apply):
    def run(small, x):
        gradients = eqx.filter_grad(lambda both: zoo.loss(apply(*both), None))
        return apply(small, x), gradients((small, x))

    return run


def low_rank(m, n, r=3):
    return LowRank(jnp.asarray(normal((m, r))), jnp.asarray(normal((r, n), seed=1)))


@pytest.mark.parametrize("name", zoo.MAKERS)
def test_values_and_gradients_are_those_of_the_dense_model(name):
    apply, params, x, input_axes = zoo.model(name)
    seen = jaxqlp.calibrate(
        apply, params, [x, -x] if name == "cond" else [x], loss=zoo.loss
    )
    assert [seen[path].input_axes for path in sorted(seen)] == input_axes
    assert all(np.asarray(s).any() for s in jax.tree.leaves(seen))
    plain, pivoted = (
        jaxqlp.compress(KEY, params, rank=4, calibration=seen, pivoted=flag)
        for flag in (False, True)
    )
    assert_close(jaxqlp.decompress(pivoted), jaxqlp.decompress(plain), 1e-4)
    assert (
        jaxqlp.fallbacks(apply, plain, x) == jaxqlp.fallbacks(apply, pivoted, x) == {}
    )

    @eqx.filter_jit
    def results(plain, pivoted, x):
        functions = jaxqlp.factored(apply), densely(apply)
        return [(f(plain, x), with_gradients(f)(pivoted, x)) for f in functions]

    found, expected = (
        [
            np.concatenate([np.ravel(x) for x in jax.tree.leaves(part)])
            for part in result
        ]
        for result in results(plain, pivoted, x)
    )
    assert_close(found, expected, 1e-4)


@pytest.mark.parametrize("pivoted", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
def test_flops_and_memory_are_those_of_the_factors(pivoted, transposed):
    def apply(W, x):
        W = W.astype(x.dtype).reshape(1024, 1024)
        return jax.checkpoint(jnp.matmul)(x, W.T if transposed else W)

    W = jax.ShapeDtypeStruct((1024, 1024), np.float32)
    x = jax.ShapeDtypeStruct((8, 1024), np.float32)
    shapes = [(1024, 64), (64, 960), (1024,)] if pivoted else [(1024, 64), (64, 1024)]
    parts = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    small = jaxqlp.FactoredWeight(*parts, "rc") if pivoted else LowRank(*parts)
    run = jaxqlp.factored(apply)
    dense, fast = (optimised_jit(run).lower(w, x).compile() for w in (W, small))
    assert fast.cost_analysis()["flops"] < 0.15 * dense.cost_analysis()["flops"]
    gradient = jax.grad(lambda W, x: jnp.sum(run(W, x) ** 2))
    for program in (fast, optimised_jit(gradient).lower(small, x).compile()):
        assert program.memory_analysis().temp_size_in_bytes < W.size  # a quarter of W
    assert "prevent_cse=True" in str(jax.make_jaxpr(run)(small, x))


def test_other_uses_form_the_weight_and_are_listed():
    def apply(params, x):
        return x @ params["used"] @ jnp.tanh(params["squashed"]), params["returned"]

    small = dict.fromkeys(("used", "squashed", "returned"), low_rank(16, 16))
    assert_close(
        jaxqlp.factored(apply)(small, zoo.X), densely(apply)(small, zoo.X), 1e-5
    )
    places = jaxqlp.fallbacks(jax.jit(apply), small, zoo.X)
    assert sorted(places) == ["returned", "squashed"]
    assert places["squashed"][0].startswith(f"tanh at {__file__}")


OPERATIONS = {
    "rows and columns mixed": lambda W, x: (
        x @ W.reshape(8, 2, 16).swapaxes(1, 2).reshape(16, 16)
    ),
    "flattened": lambda W, x: W.ravel() @ W.ravel(),
    "both sides summed": lambda W, x: jnp.einsum("io,io", W, x[0].T @ x[1]),
    "two weights": lambda W, x: W @ W.T,
    "strided": lambda W, x: x[..., :8] @ W[::2, 3:9],
    "reversed": lambda W, x: x @ W[::-1, ::-1],
    "one column": lambda W, x: x @ W[:, 2:3],
    "repeated columns": lambda W, x: x @ W[:, np.arange(16) // 2].T,
    "out of range": lambda W, x: jnp.take(W, np.array([1, 99]), 0, fill_value=0),
    "filled": lambda W, x: jnp.take(W, np.array([1, 99]), 1, fill_value=7),
    "entries": lambda W, x: W[np.array([1, 2]), np.array([3, 4])],
    "broadcast": lambda W, x: jnp.einsum(
        "bti,bio->bto", x, jnp.stack([W] * 3) + 0 * W[None]
    ),
    "repeated": lambda W, x: x @ jnp.broadcast_to(W, (3, 16, 16)),
    "joined": lambda W, x: (
        jnp.concatenate([x, x], -1) @ jnp.vstack([W, np.eye(16, dtype="f4")])
    ),
    "rounded": lambda W, x: x @ W.astype(np.int8),
    "per column": lambda W, x: x @ (W / x[0, 0]),
    "while": lambda W, x: lax.while_loop(
        lambda y: abs(y).max() < 1e3, lambda y: y @ W, x
    ),
    "while under vmap": lambda W, x: jax.vmap(lambda x: OPERATIONS["while"](W, x))(x),
    "gradient inside": lambda W, x: jax.grad(lambda x: jnp.sum(jnp.sin(x @ W / 9)))(x),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_any_operation_agrees(name):
    signs = np.where(np.arange(16) % 6 == 1, 1, -1).astype("f4")
    plain = low_rank(16, 16)
    pivoted = jaxqlp.FactoredWeight(plain.left, plain.right[:, 3:], signs, "rc")
    by_hand = np.empty((3, 16), "f4")
    by_hand[:, signs > 0], by_hand[:, signs < 0] = np.eye(3), pivoted.right
    dense = [
        np.asarray(plain.left) @ right for right in (np.asarray(plain.right), by_hand)
    ]
    run = jaxqlp.factored(OPERATIONS[name])
    found = jax.jit(lambda weights, x: [run(W, x) for W in weights])(
        [plain, pivoted, *dense], zoo.X
    )
    assert_close(found[:2], found[2:], 1e-4)


def test_any_argument_static_values_and_vmap():
    def apply(x, first, *, second, mode):
        return {"y": x @ first @ second if mode == "both" else x, "mode": mode}

    W, x = low_rank(16, 16), jnp.asarray(zoo.X)
    dense, run = np.asarray(W.reconstruct()), jaxqlp.factored(apply)
    result = run(x, W, second=W, mode="both")
    assert result["mode"] == "both"
    assert distance(result["y"], zoo.X @ dense @ dense) < 1e-5
    stack = jax.tree.map(lambda f: jnp.stack([f, 2 * f, 0 * f]), W)
    mapped = jax.vmap(lambda x, V: run(x, V, second=W, mode="both")["y"])(x, stack)
    assert distance(mapped[1], 4 * zoo.X[1] @ dense @ dense) < 1e-5
