"""`factored` at the edges: padding ids, float16, result types and memory."""

import gc
import weakref
from pathlib import Path

import flax
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqlp
from jaxqlp import FactoredWeight, LowRank
from tests.helpers import assert_close, normal
from tests.models import zoo

pytestmark = pytest.mark.usefixtures("standard_promotion")

MANUAL = Path(__file__).parents[3] / "docs" / "models.md"


def weight(left, right, pivoted):
    if not pivoted:
        return LowRank(jnp.asarray(left), jnp.asarray(right))
    rank, n = right.shape
    signs = np.where(np.arange(n) < rank, 1, -1).astype(left.dtype)
    return FactoredWeight(*map(jnp.asarray, (left, right[:, rank:], signs)), "rc")


@pytest.fixture(params=[False, True], ids=["plain", "pivoted"])
def small(request):
    return weight(normal((16, 3)), normal((3, 16), seed=1), request.param)


def test_a_padding_id_out_of_range_leaves_the_gradient_finite(small):
    def loss(W, ids):
        return jnp.where(ids[:, None] < 16, jnp.take(W, ids, 0), 0).sum()

    ids = np.array([3, 99, 5], np.int32)
    found = jax.grad(jaxqlp.factored(loss))(small, ids)
    assert_close(found, jax.grad(lambda W: loss(W.reconstruct(), ids))(small), 1e-5)


@pytest.mark.parametrize("pivoted", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
def test_float16_overflows_no_sooner_than_the_dense_product(pivoted, transposed):
    def apply(W, x):
        return jnp.matmul(x, W.T if transposed else W, preferred_element_type="float32")

    small = weight(np.full((64, 2), 8, "f2"), np.full((2, 4), 8, "f2"), pivoted)
    x = np.full((1, 4), 20000, "f2") if transposed else np.full((1, 64), 200, "f2")
    found = jaxqlp.factored(apply)(small, x)
    assert np.array_equal(found, apply(small.reconstruct(), x))
    assert found.dtype == np.float32 and np.isfinite(found).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda W: jnp.zeros(()),
        lambda W: W[0, 0] * jnp.ones((1, 1), W.dtype),
        lambda W: jnp.ones((1, 1, 1), W.dtype) * W,
    ],
)
def test_results_have_the_type_that_they_have_without_factors(small, function):
    found, expected = jaxqlp.factored(function)(small), function(small.reconstruct())
    assert isinstance(found, jax.Array) and jax.typeof(found) == jax.typeof(expected)
    assert_close(found, expected, 1e-5)


def test_a_jit_over_the_batch_does_not_keep_it_alive(small):
    run = jaxqlp.factored(lambda W, x: jax.jit(lambda W: x @ W)(W))
    batches = []
    for seed in range(3):
        x = jnp.asarray(normal((5, 16), seed=seed))
        run(small, x).block_until_ready()
        batches.append(weakref.ref(x))
    del x
    gc.collect()
    assert all(batch() is None for batch in batches[:-1])


def test_fallbacks_takes_a_numpy_batch_and_weights_have_a_size(small):
    def apply(W, x):
        return x.at[0].set(0) @ W / W.size

    assert jaxqlp.fallbacks(apply, small, zoo.X) == {} and small.size == 256


def test_a_custom_rule_may_close_over_a_constant(small):
    @jax.custom_vjp
    def apply(W, x):
        return x @ W * zoo.X

    apply.defvjp(lambda W, x: (apply(W, x), W), lambda W, g: (2 * W, g))
    found, expected = (
        jax.grad(lambda W, f=f: f(W, zoo.X).sum())(small)
        for f in (jaxqlp.factored(apply), lambda W, x: apply(W.reconstruct(), x))
    )
    assert_close(found, expected, 1e-5)


def test_linen_without_factored_raises_the_error_that_the_manual_shows(small):
    with pytest.raises(flax.errors.ScopeParamShapeError) as caught:
        nn.Dense(16, use_bias=False).apply({"params": {"kernel": small}}, zoo.X)
    phrases = "initializer is expected to generate shape", "ScopeParamShapeError"
    assert all(x in str(caught.value) and x in MANUAL.read_text() for x in phrases)
