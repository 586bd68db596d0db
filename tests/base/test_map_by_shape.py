"""`map_by_shape` is `jax.tree.map`, with fewer programs and bounded copies."""

import gc
import weakref
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P
from jax.sharding import AxisType, NamedSharding

import jaxqlp
from tests.helpers import KEY, assert_close, normal, optimised_jit

TREE = {
    "square": [normal((4, 4), seed=i) for i in range(5)],
    "other": (normal((4, 3)), None, normal((4, 4), np.complex64)),
}


def noisy(key, x, extra):
    return {"y": x * extra[0].astype(x.dtype), "z": jax.random.normal(key, x.shape)}


@pytest.mark.quick
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("limit", [0, 500, 2**28])
def test_each_leaf_gets_its_own_call_and_key(wrap, limit):
    extras = jax.tree.map(lambda x: (x[0, 0].real, None), TREE)
    mapped = partial(jaxqlp.map_by_shape, noisy, max_bytes=limit)
    leaves, tree = jax.tree.flatten(TREE)
    calls = enumerate(zip(leaves, tree.flatten_up_to(extras), strict=True))
    expected = tree.unflatten([noisy(jax.random.fold_in(KEY, i), *x) for i, x in calls])
    found = wrap(mapped)(KEY, TREE, extras)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    assert_close(found, expected, 1e-6)


def test_one_copy_of_the_function_for_each_kind():
    def cosines(limit):
        mapped = partial(jaxqlp.map_by_shape, lambda _, x: jnp.cos(x), max_bytes=limit)
        return (
            jax.jit(mapped)
            .lower(KEY, TREE["square"])
            .compile()
            .as_text()
            .count(" cosine(")
        )

    assert (cosines(2**28), cosines(400), cosines(0)) == (1, 2, 5)


def test_the_stacks_stay_within_the_limit():
    leaves = [jax.ShapeDtypeStruct((512, 512), "f4")] * 32
    limit, size = 9 * 2**20, 2**20
    mapped = partial(jaxqlp.map_by_shape, lambda _, x: x @ x, KEY, max_bytes=limit)
    plan = optimised_jit(mapped).lower(leaves).compile().memory_analysis()
    assert plan.temp_size_in_bytes <= limit + 2 * size


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_leaves_stay_as_they_are(kind):
    mesh = jax.make_mesh((4,), ("x",), (kind,))
    shardings = [NamedSharding(mesh, spec) for spec in (P("x"), P(None, "x"), P())] * 2
    leaves = jax.device_put([normal((8, 8), seed=i) for i in range(6)], shardings)
    mapped = jax.jit(partial(jaxqlp.map_by_shape, lambda _, x: 2 * x, KEY))
    assert "all-" not in mapped.lower(leaves).compile().as_text()
    for x, y in zip(leaves, mapped(leaves), strict=True):
        assert y.sharding.is_equivalent_to(x.sharding, 2)
        np.testing.assert_array_equal(y, 2 * np.asarray(x))


def test_gradients_and_empty_trees():
    def loss(leaves):
        return sum(jaxqlp.map_by_shape(lambda _, x: jnp.sum(x**2) / 2, KEY, leaves))

    assert_close(jax.grad(loss)(TREE["square"]), TREE["square"], 1e-6)
    assert jaxqlp.map_by_shape(noisy, KEY, {"a": None}) == {"a": None}


def test_plain_calls_trace_once_for_each_kind_and_keep_no_function_alive():
    traces = []

    def double(_, x):
        traces.append(x.shape)
        return 2 * x

    for _ in range(2):
        jaxqlp.map_by_shape(double, KEY, TREE)
    alive = weakref.ref(double)
    del double
    gc.collect()
    assert len(traces) == 3 and alive() is None


def test_errors():
    with pytest.raises(ValueError, match="structure of tree as a prefix"):
        jaxqlp.map_by_shape(noisy, KEY, TREE, TREE["square"])
    with pytest.raises(TypeError, match="PRNG key"):
        jaxqlp.map_by_shape(noisy, 0, TREE)
