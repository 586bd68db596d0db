"""`map_by_shape` is `jax.tree.map`, with fewer programs and bounded copies."""

import gc
import weakref
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P
from jax.sharding import AxisType, NamedSharding

import jaxqlp
from tests.counting import compilations
from tests.helpers import KEY, assert_close, normal, optimised_jit, quick
from tests.optional import nnx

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


def test_a_plain_call_traces_once_for_each_kind_and_keeps_no_function_alive():
    traces = []

    def double(_, x):
        traces.append(x.shape)
        return 2 * x

    jaxqlp.map_by_shape(double, KEY, TREE)
    alive = weakref.ref(double)
    del double
    gc.collect()
    assert len(traces) == 3 and alive() is None


def in_new_jit(function):
    return lambda *arguments: jax.jit(lambda: function(*arguments))()


@pytest.mark.parametrize("wrap", [quick(lambda f: f), in_new_jit], ids=["plain", "jit"])
def test_each_call_sees_what_the_function_holds_then(wrap):
    tree = [*TREE["square"], TREE["other"][0]]
    held = SimpleNamespace(host=np.ones((), "f4"), column=np.ones((4, 1), "f4"))
    functions = [
        lambda _, x: x * held.number,
        lambda _, x: x * held.array,
        lambda _, x: x * held.host + held.column,
        lambda _, x: jax.jit(lambda y: y * held.column)(x),
        lambda _, x: jax.lax.fori_loop(0, 2, lambda _, y: y * held.number, x),
        lambda _, x: x[:, : held.rank],
    ]
    for value in (1, 2, 3, 1):
        held.number, held.array, held.rank = value / 2, jnp.float32(value), value
        held.host[...] = held.column[...] = value
        for function in functions:
            found = wrap(partial(jaxqlp.map_by_shape, function))(KEY, tree)
            assert_close(found, jax.tree.map(partial(function, KEY), tree), 1e-6)


def test_each_call_sees_a_module_as_it_is_then():
    layer = nnx.Linear(4, 2, rngs=nnx.Rngs(0))

    def apply(_, x):
        return layer(x)

    for seed in range(2):
        layer.kernel[...] = normal((4, 2), seed=seed)
        expected = [x @ normal((4, 2), seed=seed) for x in TREE["square"]]
        assert_close(jaxqlp.map_by_shape(apply, KEY, TREE["square"]), expected, 1e-6)


def test_new_functions_and_values_compile_nothing():
    def call(scale):
        shift = jnp.asarray(np.float32(scale))

        def function(key, x):
            y = jax.lax.fori_loop(0, 2, lambda _, y: jax.nn.relu(y) + shift, x * scale)
            return jaxqlp.rqlp(key, y, 2).L

        return jaxqlp.map_by_shape(function, KEY, TREE["square"])

    def gradient():
        total = partial(jaxqlp.map_by_shape, lambda _, x: jnp.sum(x**2), KEY)
        return jax.grad(total)(TREE["square"][0])

    call(1.0), gradient()
    with compilations() as compiled:
        call(1.0), call(2.0), gradient()
    assert not compiled


@pytest.mark.parametrize("place", ["plain", "jit", "mesh", "shard_map"])
def test_results_may_be_keys_or_integers(place):
    def function(key, x):
        return jax.random.split(key), (x > 0).astype(np.int8), x > 0

    def mapped(keys, leaves):
        found = jaxqlp.map_by_shape(function, keys[0], leaves)
        return [(jax.random.key_data(keys), *rest) for keys, *rest in found]

    mesh, leaves = jax.make_mesh((1,), ("x",)), TREE["square"]
    call = mapped if place == "plain" else jax.jit(mapped)
    if place == "shard_map":
        call = jax.shard_map(call, in_specs=P("x"), out_specs=P("x"))
    with nullcontext() if place in ("plain", "jit") else jax.set_mesh(mesh):
        arguments = KEY[None], leaves
        found = call(
            *jax.device_put(arguments, P("x")) if place == "shard_map" else arguments
        )
    for i, x in enumerate(leaves):
        keys, *rest = function(jax.random.fold_in(KEY, i), x)
        for pair in zip(found[i], (jax.random.key_data(keys), *rest), strict=True):
            np.testing.assert_array_equal(*pair, strict=True)


def test_weak_types_stay_weak():
    [found] = jaxqlp.map_by_shape(lambda _, x: x * 2.0, KEY, [1.0])
    assert jax.typeof(found) == jax.typeof(2.0)


def test_errors():
    with pytest.raises(ValueError, match="structure of tree as a prefix"):
        jaxqlp.map_by_shape(noisy, KEY, TREE, TREE["square"])
    with pytest.raises(TypeError, match="PRNG key"):
        jaxqlp.map_by_shape(noisy, 0, TREE)
