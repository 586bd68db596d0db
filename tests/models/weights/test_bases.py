"""A base plus low rank: quantised models, adapters and extracted LoRAs."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxqlp
from tests.helpers import (
    KEY,
    assert_close,
    best_rank,
    distance,
    normal,
    optimised_jit,
    widen,
)
from tests.models import zoo
from tests.models.calibration.plain_form import gram
from tests.optional import needs, qwix

pytestmark = pytest.mark.usefixtures("standard_promotion")

W = normal((32, 16), seed=1)
X = normal((200, 32))


def product(W, x):
    return x @ W


def corrected(small):
    def is_corrected(x):
        return isinstance(x, jaxqlp.CorrectedWeight)

    return list(filter(is_corrected, jax.tree.leaves(small, is_corrected)))


@pytest.mark.parametrize("bits", range(2, 9))
@pytest.mark.parametrize("group", [None, 8, 12])
def test_rounding_against_numpy(bits, group):
    base = jaxqlp.quantize(product, W, X, bits=bits, group=group)
    values, half = np.asarray(base.values, int), 2 ** (bits - 1)
    assert -half <= values.min() and values.max() < half and base.bits == bits
    for start in range(0, 32, group or 32):
        rows = slice(start, start + (group or 32))
        step = abs(W[rows]).max(0) / (half - 0.5)
        slack = 1 + half * 2.0**-7  # the scale is rounded to bfloat16
        assert (abs(base.reconstruct()[rows] - W[rows]) <= slack * step / 2).all()
        assert np.allclose(np.float32(base.scale[start // (group or 32)]), step, 2**-8)


@pytest.mark.parametrize("bits", range(2, 9))
def test_ordinary_weights_are_rounded_as_by_qwix(bits):
    """A stored calibration accepts only the base that it was made with."""
    qtype = {4: jnp.int4, 8: jnp.int8}.get(bits, f"int{bits}")
    options = {"channelwise_axes": [1], "tiled_axes": {0: 8}, "scale_dtype": "bfloat16"}
    theirs = jax.jit(lambda W: qwix.quantize(W, qtype, **options))(W)
    ours = jaxqlp.quantize(product, W, X, bits=bits, group=8)
    for found, expected in (ours.values, theirs.qvalue), (ours.scale, theirs.scale):
        assert found.dtype == expected.dtype and found.tolist() == expected.tolist()


@pytest.mark.parametrize("bits", [2, 4, 8])
@pytest.mark.parametrize("dtype", [np.float16, jnp.bfloat16, np.float32, np.float64])
def test_rounding_at_any_scale(bits, dtype, tmp_path):
    info, half = jnp.finfo(dtype), 2 ** (bits - 1)
    sizes = [*np.geomspace(float(info.tiny), float(info.max) / 2, 13), 0]
    sizes += [float(info.max), 0.99 * float(info.max)]
    shape = np.float64(W[:8, :8]).clip(-1, 1)
    shape[:2] = [[1], [-1]]
    weight = np.concatenate([size * shape for size in sizes]).astype(dtype)
    x = np.eye(len(weight), dtype=dtype)
    jaxqlp.save(tmp_path / "w", jaxqlp.quantize(product, weight, x, bits=bits, group=8))
    base = jaxqlp.load(tmp_path / "w")
    largest = np.repeat(sizes, 8)[:, None]
    steps = 0.5 + half * (2.0**-8 + float(info.eps))  # scale and result are rounded too
    bound = largest * (steps / (half - 0.5)) + float(info.tiny)
    for found in base.reconstruct(), jax.jit(jaxqlp.factored(product))(base, x):
        assert found.dtype == dtype
        assert (abs(np.float64(found) - np.float64(weight)) <= bound).all()


def test_groups_lie_along_the_summed_axes():
    def apply(p, ids):
        x = jnp.einsum("bti,ihk->bthk", p["table"][ids], p["heads"])
        return jnp.einsum("bthk,ohk->bto", x, p["out"]) @ p["torch"].T * p["added"]

    shapes = {"table": (32, 16), "heads": (16, 4, 4), "out": (16, 4, 4)}
    params = {path: normal(shape) for path, shape in shapes.items()}
    params |= {"torch": normal((6, 16)), "added": normal((5, 6))}
    base = jaxqlp.quantize(apply, params, zoo.IDS, group=8)
    assert base.pop("added") is params["added"]
    assert {path: x.scale.shape for path, x in base.items()} == {
        "table": (32, 2),
        "heads": (2, 4, 4),
        "out": (16, 2, 1),
        "torch": (6, 2),
    }


@pytest.mark.parametrize("name", zoo.MAKERS)
def test_every_model_runs_and_trains_on_a_corrected_base(name):
    apply, params, x, _ = zoo.model(name)
    base = jaxqlp.quantize(apply, params, x, bits=3, group=6)
    batches = [x, -x] if name == "cond" else [x]
    seen = jaxqlp.calibrate(apply, params, batches, base=base)
    small = jaxqlp.compress(
        KEY, params, rank=4, calibration=seen, base=base, pivoted=len(name) % 2 == 0
    )
    assert len(corrected(small)) == len(seen)
    assert jaxqlp.fallbacks(apply, small, x) == {}
    trainable, with_bases = jaxqlp.freeze_bases(small)

    def results(function):
        def loss(trainable):
            y = function(with_bases(trainable), x)
            return zoo.loss(y, None), y

        gradient, y = jax.jit(jax.grad(loss, has_aux=True))(trainable)
        return y, np.concatenate([np.ravel(g) for g in jax.tree.leaves(gradient)])

    found = results(jaxqlp.factored(apply))
    assert_close(found, results(lambda p, x: apply(jaxqlp.decompress(p), x)), 1e-4)
    exact, rounded = apply(params, x), jax.jit(jaxqlp.factored(apply))(base, x)
    assert distance(found[0], exact) < 0.9 * distance(rounded, exact)


@pytest.mark.parametrize("shape", [(32, 16), (16, 32)])
def test_the_correction_is_the_best_possible(shape):
    n, W = shape[1], normal(shape, seed=1)
    x, g = (normal((200, k), seed=k) * 0.9 ** np.arange(k, dtype="f4") for k in shape)
    base = jaxqlp.quantize(product, W, x, bits=3)
    seen = jaxqlp.calibrate(
        product, W, [x], loss=lambda y, _: jnp.sum(y * g), base=base
    )
    small = jaxqlp.compress(KEY, W, rank=4, calibration=seen, base=base, damping=0)
    assert small.base.values is base.values
    G = gram(g) + 0.1 * np.trace(gram(g)) / n * np.eye(n)
    C, G = map(scipy.linalg.sqrtm, (gram(x), G))
    target = C @ (W - widen(base.reconstruct())) @ G
    found = C @ widen(small.correction.reconstruct()) @ G
    assert distance(found, target) < 1.005 * distance(best_rank(target, 4), target)


def test_the_model_that_is_watched_is_the_original():
    def apply(p, x):
        return jnp.tanh(x @ p["a"]) @ p["b"]

    params = {"a": W / 4, "b": normal((16, 8), seed=2)}
    base = jax.tree.map(lambda W: W / 4, params)
    found, expected = (
        jaxqlp.calibrate(apply, params, [X], base=x) for x in (base, None)
    )
    for use in expected.values():
        use.statistics["outputs"]["gram"] *= 0.75**2
    assert_close(
        *([x.statistics for x in seen.values()] for seen in (found, expected)), 1e-5
    )


@pytest.mark.parametrize("size", [{"rank": 2}, {"rtol": 1e-3}, {"budget": 0.5}])
@pytest.mark.parametrize("known", [None, "inputs"])
def test_a_lora_is_extracted_exactly(size, known):
    base = {"tuned": W.astype(jnp.bfloat16), "frozen": W.T, "bias": np.zeros(16, "f4")}
    update = normal((32, 2), seed=2) @ normal((2, 16), seed=3) / 100
    params = {
        "tuned": np.float32(base["tuned"]) + update,
        "frozen": W.T.copy(),
        "bias": W[0],
    }
    inputs = {"tuned": X} if known else None
    small = jaxqlp.compress(KEY, params, base=base, inputs=inputs, **size)
    assert small["frozen"] is params["frozen"] and small["bias"] is params["bias"]
    assert small["tuned"].base is base["tuned"] and small["tuned"].dtype == np.float32
    assert small["tuned"].rank == 2 or "budget" in size
    assert distance(small["tuned"].correction.reconstruct(), update) < 1e-4


def test_training_leaves_the_base_alone():
    params = {"a": W, "b": W.T, "bias": jnp.zeros(32)}

    def apply(p, x):
        return x @ p["a"] @ p["b"] + p["bias"]

    base = jaxqlp.quantize(apply, params, X, bits=2)
    small = jaxqlp.compress(KEY, params, rank=4, base=base, where="a")
    small["b"] = base["b"]
    trainable, with_bases = jaxqlp.freeze_bases(small)
    optimiser, target = optax.adamw(1e-2, weight_decay=0.1), apply(params, X)

    def loss(trainable, with_bases):
        return jnp.mean(
            (jaxqlp.factored(apply)(with_bases(trainable), X) - target) ** 2
        )

    @jax.jit
    def step(trainable, state, with_bases):
        gradient = jax.grad(loss)(trainable, with_bases)
        updates, state = optimiser.update(gradient, state, trainable)
        return optax.apply_updates(trainable, updates), state

    before, state = loss(trainable, with_bases), optimiser.init(trainable)
    for _ in range(30):
        trainable, state = step(trainable, state, with_bases)
    tuned = with_bases(trainable)
    assert loss(trainable, with_bases) < 0.9 * before
    assert tuned["a"].base.scale is base["a"].scale
    assert tuned["b"].values is base["b"].values


@pytest.mark.parametrize("use", ["scan", "lookup"])
def test_a_base_is_widened_only_where_it_is_used(use):
    def scanned(W, x):
        return lax.scan(lambda x, W: (jnp.tanh(x @ W), None), x, W)[0]

    apply, shape, x = scanned, (32, 256, 256), normal((4, 256))
    if use == "lookup":
        apply, shape, x = lambda W, ids: W[ids], (8192, 256), zoo.IDS

    def make(W):
        base = jaxqlp.quantize(apply, W, x, bits=8)
        return jaxqlp.freeze_bases(jaxqlp.compress(KEY, W, rank=2, base=base))

    def loss(trainable, with_bases):
        return jaxqlp.factored(apply)(with_bases(trainable), x).sum()

    shapes = jax.eval_shape(make, jax.ShapeDtypeStruct(shape, np.float32))
    program = optimised_jit(jax.value_and_grad(loss)).lower(*shapes).compile()
    assert program.memory_analysis().temp_size_in_bytes < np.prod(shape)  # a quarter


@pytest.mark.parametrize(
    ("loop", "narrow"),
    [
        ("scan", jnp.int4),
        ("scan", jnp.float8_e4m3fn),
        ("scan", jnp.bfloat16),
        ("gradient", jnp.int4),
        ("while", jnp.int4),
    ],
)
def test_a_loop_unpacks_one_layer_at_a_time(loop, narrow):
    def apply(W, x):
        if loop == "while":
            count = 32 * jnp.isfinite(x).all()
            return lax.fori_loop(0, count, lambda i, x: jnp.tanh(x @ W[i]), x).sum()
        return lax.scan(lambda x, W: (jnp.tanh(x @ W), None), x, W)[0].sum()

    values = jax.ShapeDtypeStruct((32, 512, 512), narrow)
    scale = jax.ShapeDtypeStruct((32, 8, 512), jnp.bfloat16)
    base = jaxqlp.Quantized(values, scale, None, None, (64, 1), 4, "float32")
    run = jaxqlp.factored(apply)
    run = jax.grad(run, argnums=1) if loop == "gradient" else run
    program = optimised_jit(run).lower(base, normal((4, 512))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2 * 512 * 512 * 4


@pytest.mark.parametrize(
    ("qtype", "options"),
    [
        ("int4", {"tiled_axes": {0: 8, 1: 4}}),
        ("int8", {"channelwise_axes": [1], "calibration_method": "minmax"}),
        ("nf4", {"channelwise_axes": [1], "tiled_axes": {0: 16}}),
        ("float8_e4m3fn", {}),
    ],
)
def test_an_array_from_qwix(qtype, options):
    base = qwix.quantize(jnp.asarray(W), getattr(jnp, qtype, qtype), **options)
    small = jaxqlp.compress(KEY, W, rank=4, base=base)
    assert small.base.values is base.qvalue
    assert distance(small.base.reconstruct(), qwix.dequantize(base)) < 1e-6
    assert distance(X @ small, X @ small.reconstruct()) < 1e-5


@pytest.mark.filterwarnings("ignore:.VariableState. was removed")  # by Qwix
@pytest.mark.parametrize("method", ["gptq", "awq"])
def test_a_model_from_gptq_or_awq(method):
    needs(qwix)
    from qwix.contrib import awq, gptq

    layer, x = nn.Dense(16), X * 0.9 ** np.arange(32, dtype="f4")
    variables = layer.init(KEY, x)
    module, rule, watcher, runner = {
        "gptq": (gptq, gptq.GptqRule, gptq.GptqCalibrationProvider, qwix.PtqProvider),
        "awq": (awq, awq.AwqRule, awq.AwqCalibrationProvider, awq.AwqInferenceProvider),
    }[method]
    rules = [rule(module_path=".*", weight_qtype=jnp.int4)]
    watched, rounded = (qwix.quantize_model(layer, x(rules)) for x in (watcher, runner))
    _, found = watched.apply(variables, x, mutable="quant_stats")
    shapes = jax.eval_shape(rounded.init, KEY, x)["params"]
    base = {
        "params": module.quantize_params(
            variables["params"], shapes, found["quant_stats"]
        )
    }
    seen = jaxqlp.calibrate(layer.apply, variables, [x], base=base)
    small = jaxqlp.compress(KEY, variables, rank=4, calibration=seen, base=base)
    theirs, exact = rounded.apply(base, x), layer.apply(variables, x)
    assert distance(x @ small["params"]["kernel"].base, theirs) < 1e-5
    ours = jaxqlp.factored(layer.apply)(small, x)
    assert distance(ours, exact) < 0.8 * distance(theirs, exact)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_on_a_mesh(kind):
    mesh = jax.make_mesh((2, 2), ("x", "y"), axis_types=(kind, kind))

    def apply(W, x):
        is_explicit = jax.typeof(W).sharding.mesh.explicit_axes
        split = NamedSharding(mesh, P(None, "y")) if is_explicit else None
        return jnp.matmul(x, W, out_sharding=split)

    def results(W):
        base = jaxqlp.quantize(apply, W, X, group=12)
        seen = jaxqlp.calibrate(apply, W, [X, X], base=base)
        small = jaxqlp.compress(KEY, W, rank=4, calibration=seen, base=base)
        y = jax.jit(jaxqlp.factored(apply))(small, X)
        return small, seen, (y, small.reconstruct())

    split = NamedSharding(mesh, P("x", "y"))
    small, seen, found = results(jax.device_put(W, split))
    assert_close(found, results(W)[2], 1e-4)
    assert small.base.values.sharding.is_equivalent_to(split, 2)
    for field in ("gram", "gradient_gram"):
        shards = seen[""].statistics["outputs"][field].addressable_shards
        assert [x.data.shape for x in shards] == [(4, 16)] * 4


def test_a_calibration_needs_the_same_base():
    four, three = (jaxqlp.quantize(product, W, X, bits=bits) for bits in (4, 3))
    with_four, plain = (jaxqlp.calibrate(product, W, [X], base=x) for x in (four, None))
    for seen, base, cause in [
        (with_four, three, "with another base"),
        (with_four, None, "with a base"),
        (plain, four, "without a base"),
    ]:
        with pytest.raises(ValueError, match=f"calibrated {cause}"):
            jaxqlp.compress(KEY, W, rank=4, calibration=seen, base=base)


def test_tied_weights_stay_tied_only_if_their_bases_are_equal():
    def apply(p, x):
        return jnp.tanh(x @ p["a"]) + jnp.sin(x**2 @ p["b"])

    def compressed(params, base):
        seen = jaxqlp.calibrate(apply, params, [X], base=base)
        return jaxqlp.compress(KEY, params, rank=4, calibration=seen, base=base)

    tied = {"a": W, "b": W}
    four, three = (jaxqlp.quantize(product, W, X, bits=bits) for bits in (4, 3))
    small = compressed(tied, {"a": four, "b": jax.tree.map(jnp.copy, four)})
    assert small["a"] is small["b"]
    base = {"a": four, "b": three}
    small, apart = (compressed(x, base) for x in (tied, {"a": W, "b": W.copy()}))
    assert small["a"].base.values is four.values
    assert small["b"].base.values is three.values
    assert_close(jaxqlp.decompress(small), jaxqlp.decompress(apart), 1e-6)


def test_a_tree_that_is_compressed_already_is_named():
    def apply(p, x):
        return x @ p["w"] + p.get("added", 0)

    params = {"w": W}
    seen = jaxqlp.calibrate(apply, params, [X])
    rounded = jaxqlp.quantize(apply, params, X)
    for small in rounded, {"w": jaxqlp.LowRank(W, W[:16]), "added": W[:1]}:
        for call in (
            partial(jaxqlp.quantize, apply, small, X),
            partial(jaxqlp.quantize, apply, small, X, where="w"),
            partial(jaxqlp.calibrate, apply, small, [X]),
            partial(jaxqlp.compress, KEY, small, rank=2, where="w"),
            partial(jaxqlp.compress, KEY, small, rank=2, inputs={"w": X}),
            partial(jaxqlp.compress, KEY, small, rank=2, calibration=seen),
        ):
            with pytest.raises(ValueError, match=r"\['w'\] are .* compressed already"):
                call()


@pytest.mark.parametrize(
    ("base", "error", "message"),
    [
        ({"v": W}, ValueError, "lacks 'w'"),
        ({"w": W.T}, ValueError, r"has shape \(16, 32\)"),
        ({"w": W.astype(np.int8)}, TypeError, "floating-point or quantised"),
        ({"w": jaxqlp.LowRank(W, W[:16])}, TypeError, "decompress"),
        ({"w": W * np.nan}, ValueError, "base at 'w' holds NaN"),
    ],
)
def test_bad_bases(base, error, message):
    with pytest.raises(error, match=message):
        jaxqlp.compress(KEY, {"w": W}, rank=4, base=base)
    with pytest.raises(error, match=message):
        jaxqlp.calibrate(lambda p, x: x @ p["w"], {"w": W}, [X], base=base)


@pytest.mark.parametrize(
    ("weight", "options", "error", "message"),
    [
        (W, {"bits": 1}, ValueError, "from 2 to 8"),
        (W, {"bits": 9}, ValueError, "from 2 to 8"),
        (W, {"group": 0}, ValueError, "group=0"),
        (W * np.inf, {}, ValueError, "NaN or infinity"),
        (W * np.complex64(1j), {}, TypeError, "is complex"),
    ],
)
def test_bad_quantisations(weight, options, error, message):
    with pytest.raises(error, match=message):
        jaxqlp.quantize(product, weight, X, **options)


def test_numpy_factors_in_double_precision_run_without_a_warning():
    factors = jaxqlp.LowRank(np.ones((4, 2)), np.ones((2, 4)))
    weight = jaxqlp.CorrectedWeight(np.eye(4), factors)
    with jax.enable_x64(False):
        assert factors.reconstruct().tolist() == [[2] * 4] * 4
        assert (jnp.ones(4) @ weight).tolist() == [9] * 4
