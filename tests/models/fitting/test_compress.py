"""`compress` and `LowRank` on a trained network."""

import copy
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxqlp
from jaxqlp import LowRank
from jaxqlp._models.fitting.budget import Offer, by_error
from tests.helpers import (
    KEY,
    assert_close,
    best_rank,
    distance,
    normal,
    widen,
    with_spectrum,
)
from tests.models import digits


def kernels(params):
    return [widen(layer["kernel"]) for layer in jaxqlp.decompress(params)]


def test_by_rank_is_near_the_svd_and_leaves_the_rest():
    params = digits.trained()
    small = jaxqlp.compress(KEY, params, rank=16)
    for W, found in zip(kernels(params)[:3], kernels(small), strict=False):
        assert distance(found, W) <= 1.02 * distance(best_rank(W, 16), W)
    assert [layer["kernel"].rank for layer in small[:3]] == [16] * 3
    assert small[3]["kernel"] is params[3]["kernel"]
    assert all(a["bias"] is b["bias"] for a, b in zip(small, params, strict=True))
    assert digits.accuracy(digits.activations(small, digits.X)[-1]) > 0.9


def test_a_compressed_model_trains():
    small = jaxqlp.compress(KEY, digits.trained(), rank=16)
    tuned = digits.train(small, optax.adam(1e-3), 30)
    assert digits.loss(tuned) < 0.7 * digits.loss(small)
    assert not np.array_equal(tuned[0]["kernel"].right, small[0]["kernel"].right)


def test_a_leaf_depends_on_its_path_and_not_its_neighbours():
    params = digits.trained()
    small = jaxqlp.compress(KEY, params, rank=16)
    for where in (r"^2/", lambda path: path == "2/kernel"):
        alone = jaxqlp.compress(KEY, params, rank=16, where=where)
        assert alone[1]["kernel"] is params[1]["kernel"]
        assert_close(alone[2]["kernel"], small[2]["kernel"], 1e-3)
    twins = jaxqlp.compress(KEY, [params[1]["kernel"]] * 2, rank=16)
    assert not np.array_equal(twins[0].left, twins[1].left)
    traced = jax.jit(lambda p: jaxqlp.compress(KEY, p, rank=16, where="^2/"))(params)
    assert_close(traced[2]["kernel"], small[2]["kernel"], 1e-3)


def test_stacks_narrow_dtypes_and_foreign_leaves():
    stack = np.stack([with_spectrum([3, 2, s], (20, 30), seed=s) for s in range(3)])
    params = {
        "stack": jnp.asarray(stack, jnp.bfloat16),
        "bias": jnp.ones((20, 30)),
        "others": [np.eye(30, dtype=int), "name", jax.nn.relu, None, KEY],
    }
    small = jaxqlp.compress(KEY, params, rank=3)
    assert (
        small["stack"].dtype == jaxqlp.decompress(small)["stack"].dtype == jnp.bfloat16
    )
    assert distance(np.float32(small["stack"].reconstruct()), stack) < 0.01
    assert small["bias"] is params["bias"]
    assert all(a is b for a, b in zip(small["others"], params["others"], strict=True))
    with pytest.warns(UserWarning, match="compressed already"):
        assert jaxqlp.compress(KEY, small, rank=2)["stack"] is small["stack"]


def test_by_tolerance():
    params = {
        "fast": with_spectrum(0.5 ** np.arange(40), (60, 40)),
        "slow": with_spectrum(0.8 ** np.arange(40), (60, 40)),
        "flat": normal((60, 40)),
        "zero": np.zeros((60, 40), np.float32),
    }
    small = jaxqlp.compress(KEY, params, rtol=0.05)
    assert small["flat"] is params["flat"]
    assert [small[name].rank for name in ("fast", "slow", "zero")] == [5, 14, 1]
    assert_close(jaxqlp.decompress(small), params, 0.05)


def test_without_a_loss_a_budget_is_one_rank_for_all():
    params = digits.trained()
    uniform = jaxqlp.compress(KEY, params, rank=16)
    total, allowed = (
        sum(x.size for layer in tree for x in jax.tree.leaves(layer["kernel"]))
        for tree in (params, uniform)
    )
    assert_close(jaxqlp.compress(KEY, params, budget=allowed / total), uniform, 0)
    chex.assert_trees_all_equal(jaxqlp.compress(KEY, params, budget=1), params)


def test_a_budget_is_not_spent_on_layers_that_are_exact():
    params = [normal((60, 40)), *[with_spectrum([2, 1], (60, 40))] * 3]
    small = jaxqlp.compress(KEY, params, budget=0.25)
    assert [W.rank for W in small] == [18, 2, 2, 2]


def test_allocation_matches_exhaustive_search():
    rng = np.random.default_rng(0)
    for budget in range(100, 700, 40):
        gains = -np.sort(-(rng.random((3, 24)) ** 3))
        offers = [
            Offer(c * np.arange(1, 13), np.append(np.cumsum(g[::-1])[::-1][1:12], 0))
            for g, c in zip(gains, (15, 20, 25), strict=True)
        ]

        def outcome(options, offers=offers):
            pairs = list(zip(offers, options, strict=True))
            return sum(o.costs[i] for o, i in pairs), sum(o.errors[i] for o, i in pairs)

        options = map(outcome, itertools.product(range(12), repeat=3))
        cost, error = outcome(by_error(offers, budget))
        assert budget - 25 < cost <= budget
        assert np.isclose(error, min(e for c, e in options if c <= budget))


def test_an_rbg_key_draws_the_same_with_and_without_a_sibling():
    key, W = jax.random.key(0, impl="rbg"), normal((60, 40))
    alone = jaxqlp.compress(key, {"b1": W}, rank=5)["b1"]
    assert_close(jaxqlp.compress(key, {"a": W, "b1": W}, rank=5)["b1"], alone, 0)
    traced = jax.jit(lambda p: jaxqlp.compress(key, p, rank=5))({"a": W, "b1": W})
    assert_close(traced["b1"].reconstruct(), alone.reconstruct(), 1e-4)


def test_the_user_is_told_why_nothing_shrinks():
    class Tensor:
        shape = (8, 8)

    with pytest.raises(TypeError, match="Tensor leaves, but only JAX and NumPy"):
        jaxqlp.compress(KEY, {"w": Tensor()}, budget=0.5)
    with pytest.warns(UserWarning, match=r"no floating-point array.*int8\[8, 8\]"):
        jaxqlp.compress(KEY, {"w": np.eye(8, dtype="i1")}, rank=2)
    with pytest.warns(UserWarning, match="at rank=4.*'w'.*up to rank 3"):
        jaxqlp.compress(KEY, {"w": np.eye(8)}, rank=4)


@pytest.mark.parametrize("samples", [500, 10])
def test_inputs_minimise_the_output_error(samples):
    params = digits.trained()
    X, W = digits.X[:samples], kernels(params)[0]
    assert not X[:, 0].any()  # a dead feature
    small = jaxqlp.compress(KEY, params, rank=16, where="^0", inputs={"0/kernel": X})
    found, outputs = kernels(small)[0], X @ W
    best = distance(best_rank(outputs, 16), outputs)
    assert distance(X @ found, outputs) <= 1.02 * best + 1e-4
    assert distance(X @ found, outputs) < 0.9 * distance(X @ best_rank(W, 16), outputs)
    assert np.linalg.matrix_rank(found, rtol=1e-3) == 16 and distance(found, W) < 1


def test_inputs_on_the_other_side_of_a_stack():
    W = normal((2, 30, 30), np.complex64)
    X = normal((2, 50, 4), np.complex64, seed=1) @ normal(
        (2, 4, 30), np.complex64, seed=2
    )
    small = jaxqlp.compress(KEY, {"a": [W]}, rank=4, inputs={"a": [X]}, input_axis=-1)
    assert distance(small["a"][0] @ X.mT, W @ X.mT) < 1e-4


def test_low_rank_acts_like_its_matrix():
    W = LowRank(jnp.asarray(normal((6, 2))), jnp.asarray(normal((2, 4))))
    dense = np.asarray(W.left) @ np.asarray(W.right)
    x, y, rows = normal((3, 6)), normal(4), np.array([[5, 0]])

    def uses(W):
        return x @ W, jnp.asarray(x[0]) @ W, W @ y, y @ W.T, W[rows], W[1], list(W)

    assert_close(uses(W), uses(dense), 1e-6)
    stack = jax.tree.map(lambda f: jnp.stack([f, 2 * f]), W)
    _, scanned = jax.lax.scan(lambda _, W: (None, x @ W), None, stack)
    assert_close([scanned[1], x @ stack[1]], [4 * x @ dense] * 2, 1e-6)
    assert "6x4" not in jax.jit(lambda W: (x @ W, W @ y)).lower(W).as_text()
    assert [path[0].name for path, _ in jax.tree.leaves_with_path(W)] == [
        "left",
        "right",
    ]


def test_summary_and_progress(capsys):
    params = digits.trained()
    small = jaxqlp.compress(KEY, params, rank=16, progress=True)
    assert capsys.readouterr().err.endswith("] 3/3\n")
    rows = [line.split() for line in jaxqlp.summary(params, small).splitlines()]
    error = distance(kernels(small)[0], kernels(params)[0])
    assert rows[1] == ["0/kernel", "64x96", "16", f"{error:.3g}", "2,560", "41.7%"]
    assert rows[4][:3] == ["3/kernel", "96x10", "dense"]
    jax.eval_shape(lambda p: jaxqlp.compress(KEY, p, rank=16, progress=True), params)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, TypeError, "exactly one"),
        ({"rank": 2, "budget": 0.5}, TypeError, "exactly one"),
        ({"rank": 0}, ValueError, "rank=0"),
        ({"budget": 50}, ValueError, "fraction"),
        ({"budget": 0.001}, ValueError, "which rank 1 needs"),
        ({"rtol": -1}, ValueError, "rtol=-1"),
        ({"rank": 2, "where": "dense"}, ValueError, "selects none"),
        ({"rank": 2, "where": 3}, TypeError, "regular expression"),
        ({"rank": 2, "inputs": {"w": digits.X}}, ValueError, "not matrices of params"),
        (
            {"rank": 2, "inputs": {"1/kernel": digits.X}},
            ValueError,
            r"needs \(samples, 96\)",
        ),
        ({"rank": 2, "inputs": {"0/kernel": digits.X * np.nan}}, ValueError, "NaN"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        jaxqlp.compress(KEY, digits.untrained(), **options)


def test_bad_weights_and_tracing():
    with pytest.raises(ValueError, match="'encoder/1' holds NaN or infinity"):
        jaxqlp.compress(
            KEY, {"encoder": [jnp.eye(9), jnp.full((9, 9), np.inf)]}, rank=1
        )
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda p: jaxqlp.compress(KEY, p, budget=0.5))(digits.untrained())


def table_and_head(params, ids):
    return jnp.tanh(params["table"][ids]) @ params["head"].T


@pytest.mark.parametrize("size", [{"budget": 0.6}, {"rank": 14}, {"rtol": 0.3}])
def test_one_array_at_two_paths_is_one_weight(size):
    W = jnp.asarray(with_spectrum(0.9 ** np.arange(32), (100, 32)))
    params, ids = {"table": W, "head": W, "unused": W}, np.arange(60)
    once = jaxqlp.calibrate(
        lambda W, ids: table_and_head({"table": W, "head": W}, ids), W, [ids]
    )
    # As after loading, the records are equal but distinct.
    seen = {path: copy.deepcopy(once[""]) for path in ("table", "head")}
    small = jaxqlp.compress(KEY, params, calibration=seen, **size)
    assert small["table"] is small["head"] and small["unused"] is W
    assert_close(small["head"], jaxqlp.compress(KEY, W, calibration=once, **size), 0)


def test_a_budget_counts_a_tied_weight_once():
    W, other = jnp.asarray(normal((100, 32))), jnp.asarray(normal((100, 32), seed=1))
    params = {"table": W, "head": W, "other": other}

    def apply(params, ids):
        return table_and_head(params, ids) @ params["other"]

    seen = jaxqlp.calibrate(apply, params, [np.arange(60)])
    small = jaxqlp.compress(KEY, params, budget=0.6, calibration=seen)
    distinct = {id(x): x.size for x in jax.tree.leaves(small)}
    assert small["table"] is small["head"]
    assert 0.6 * 6400 - 132 < sum(distinct.values()) <= 0.6 * 6400


@pytest.mark.parametrize("size", [{"budget": 0.5}, {"rtol": 0.3}, {"rank": 8}])
@pytest.mark.parametrize("path", [None, "inputs", "calibration"])
def test_no_transfer_is_implicit(size, path):
    W = jnp.asarray(with_spectrum(0.8 ** np.arange(40), (60, 40)))
    x, options = jnp.asarray(normal((50, 60))), size | {"pivoted": True}
    if path == "inputs":
        options |= {"inputs": x, "damping": 0.1}
    elif path == "calibration":
        options["calibration"] = jaxqlp.calibrate(lambda W, x: x @ W, W, [x])
    with jax.transfer_guard("disallow"):
        guarded = jaxqlp.compress(KEY, W, **options)
    assert 1 < guarded.rank < 20
    assert_close(guarded, jaxqlp.compress(KEY, W, **options), 0)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_no_transfer_is_implicit_on_a_mesh(kind):
    W, mesh = normal((60, 40)), jax.make_mesh((2,), ("x",), axis_types=(kind,))
    split = jax.device_put(W, NamedSharding(mesh, PartitionSpec("x")))
    with jax.transfer_guard("disallow"):
        guarded = jaxqlp.compress(KEY, split, budget=0.5, pivoted=True)
    expected = jaxqlp.compress(KEY, W, budget=0.5, pivoted=True)
    assert_close(guarded.reconstruct(), expected.reconstruct(), 1e-3)


@pytest.mark.parametrize("traced", [False, True])
def test_host_arrays_may_change_once_the_call_returns(traced):
    def fit(W, x):
        def call(key):
            return jaxqlp.compress(key, W, rank=8, inputs=x, progress=False)

        return jax.vmap(call)(KEY[None]) if traced else call(KEY)

    W, x = normal((600, 400)), normal((500, 600), seed=1)
    expected = jax.block_until_ready(fit(W, x))
    found = fit(W, x)
    W[:], x[:] = 0, 0
    assert_close(found, expected, 0)
