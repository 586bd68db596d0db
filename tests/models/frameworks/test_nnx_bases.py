"""An NNX module with bases computes what NumPy does, and trains only its factors."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxqlp
from tests.helpers import KEY, best_rank, distance, normal
from tests.models.storage.stored import assert_same
from tests.optional import nnx, qwix

pytestmark = pytest.mark.usefixtures("standard_promotion")

X = normal((100, 32))
IDS = np.arange(40) % 32


class MLP(nnx.Module):
    def __init__(self, seed=0, **options):
        options |= {"bias_init": nnx.initializers.normal(1), "rngs": nnx.Rngs(seed)}
        self.up, self.down = (
            nnx.Linear(32, 24, **options),
            nnx.Linear(24, 16, **options),
        )

    def __call__(self, x):
        return self.down(jnp.tanh(self.up(x)))


class Tied(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.embed = nnx.Embed(32, 32, rngs=rngs)
        self.head = nnx.Linear(32, 32, use_bias=False, rngs=rngs)
        self.head.kernel = self.embed.embedding
        self.mix = nnx.LinearGeneral(32, (4, 8), use_bias=False, rngs=rngs)

    def __call__(self, ids):
        return self.head(jnp.tanh(self.mix(self.embed(ids))).reshape(-1, 32))


def wide(variable):
    return np.asarray(variable[...]).astype(float)


def base_of(kernel, axis=0):
    """From the stored arrays, with groups along one axis."""
    if kernel.scale is None:
        return wide(kernel.base)
    values, scale = wide(kernel.base), wide(kernel.scale)
    return values * scale.repeat(values.shape[axis] // scale.shape[axis], axis)


def formed(kernel):
    if isinstance(kernel, nnx.Variable):
        return wide(kernel)
    if kernel.left is None:
        return base_of(kernel)
    left, right = wide(kernel.left), wide(kernel.right)
    if kernel.roles == "cr":
        return base_of(kernel) + (left @ right).T
    if kernel.roles == "crr":
        return base_of(kernel) + np.einsum("hkr,rd->dhk", left, right)
    return base_of(kernel) + np.tensordot(left, right, 1)


def hidden(model):
    return np.tanh(X @ formed(model.up.kernel) + wide(model.up.bias))


def by_numpy(model):
    return hidden(model) @ formed(model.down.kernel) + wide(model.down.bias)


def rounded(model, bits=3):
    return jaxqlp.nnx.quantize(model, X, bits=bits, group=8)


def corrected(model):
    return jaxqlp.nnx.compress(KEY, model, rank=4, base=rounded(model))


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_a_quantised_module(bits):
    base = rounded(model := MLP(), bits)
    assert isinstance(base, MLP) and type(model.up.kernel) is nnx.Param
    W = wide(model.up.kernel)
    step = abs(W).reshape(4, 8, 24).max(1).repeat(8, 0) / (2 ** (bits - 1) - 0.5)
    slack = 1 + 2.0 ** (bits - 8)  # the scale is rounded to bfloat16
    assert (abs(base_of(base.up.kernel) - W) <= slack * step / 2).all()
    assert distance(base(X), by_numpy(base)) < 1e-5
    assert distance(base.up.kernel[...], base_of(base.up.kernel)) < 1e-6
    assert [x.ndim for x in jax.tree.leaves(nnx.state(base, nnx.Param))] == [1, 1]
    assert nnx.graphdef(jaxqlp.decompress(base)) == nnx.graphdef(model)
    assert f"{bits}-bit" in jaxqlp.summary(model, base)


def test_a_module_that_is_compressed_already_is_named():
    model = MLP()
    for small in rounded(model), jaxqlp.nnx.compress(KEY, model, rank=4):
        with pytest.raises(ValueError, match="compressed already"):
            rounded(small)
        with pytest.raises(ValueError, match="compressed already"):
            jaxqlp.nnx.calibrate(small, [X])


def test_the_dense_rest_of_a_module_is_rounded_and_corrected():
    half = jaxqlp.nnx.compress(KEY, MLP(), rank=4, where="up")
    base = rounded(half)
    seen = jaxqlp.nnx.calibrate(half, [X], base=base)
    small = jaxqlp.nnx.compress(KEY, half, rank=4, calibration=seen, base=base)
    assert list(seen) == ["down/kernel"] and (small.up.left == half.up.left).all()
    assert distance(small(X), half(X)) < distance(base(X), half(X))


def test_quantize_takes_apply_and_where():
    def apply(model, batch):
        return model(batch["x"])

    base = jaxqlp.nnx.quantize(model := MLP(), {"x": X}, apply=apply, where="down")
    small = jaxqlp.nnx.compress(KEY, model, rank=4, base=base)
    assert type(base.up.kernel) is type(small.up.kernel) is nnx.Param
    assert small.down.kernel.left.shape[-1] == 4
    assert distance(small(X), by_numpy(small)) < 1e-5


@pytest.mark.parametrize("size", [{"rank": 4}, {"rtol": 0.7}, {"budget": 0.4}], ids=str)
@pytest.mark.parametrize("known", [None, "inputs", "calibration"])
def test_a_correction_is_near_the_best_of_its_rank(size, known):
    base, options = rounded(model := MLP()), {"damping": 0}
    if known == "inputs":
        options["inputs"] = {"up": X}
    elif known:
        options[known] = jaxqlp.nnx.calibrate(model, [X], base=base, gradients=False)
    small = jaxqlp.nnx.compress(KEY, model, base=base, **size, **options)
    kernel, x = small.up.kernel, X if known else np.eye(32)
    np.testing.assert_array_equal(base_of(kernel), base_of(base.up.kernel))
    target = x @ (wide(model.up.kernel) - base_of(kernel))
    error = distance(x @ (formed(kernel) - base_of(kernel)), target)
    rank = kernel.left.shape[-1]
    assert error < 1.02 * distance(best_rank(target, rank), target)
    assert rank == size.get("rank", rank) and error <= size.get("rtol", 1)
    factors = [x for x in jax.tree.leaves(nnx.state(small, nnx.Param)) if x.ndim == 2]
    assert sum(x.size for x in factors) <= size.get("budget", 1) * 24 * (32 + 16)
    assert distance(small(X), by_numpy(small)) < 1e-5
    assert jaxqlp.fallbacks(type(small).__call__, small, X) == {}


@pytest.mark.parametrize("form", ["module", "state", "dict"])
def test_a_lora_is_extracted_from_a_floating_point_base(form):
    base, model = MLP(param_dtype=jnp.bfloat16), MLP()
    update = normal((32, 2), seed=2) @ normal((2, 24), seed=3) / 100
    model.up.kernel[...] = np.float32(wide(base.up.kernel) + update)
    model.down.kernel[...] = np.float32(wide(base.down.kernel))
    by_path = {"up/kernel": base.up.kernel[...], "down/kernel": base.down.kernel[...]}
    base = {"module": base, "state": nnx.state(base), "dict": by_path}[form]
    seen = jaxqlp.nnx.calibrate(model, [X], base=base)
    small = jaxqlp.nnx.compress(KEY, model, rtol=1e-3, base=base, calibration=seen)
    kernel = small.up.kernel
    assert (
        type(kernel.base) is jaxqlp.nnx.BaseWeight and kernel.base.dtype == jnp.bfloat16
    )
    assert kernel.left.shape[-1] == 2 and type(small.down.kernel) is nnx.Param
    assert distance(formed(kernel) - base_of(kernel), update) < 1e-4
    assert distance(small(X), by_numpy(model)) < 1e-5


@pytest.mark.filterwarnings("ignore::DeprecationWarning:qwix")  # it lags behind Flax
@pytest.mark.parametrize(
    "rule",
    [
        {"weight_qtype": "int4", "tile_size": 8},
        {"weight_qtype": "nf4"},
        {"weight_qtype": "int4", "weight_calibration_method": "minmax"},
    ],
    ids=["groups", "levels", "zero points"],
)
def test_a_module_from_qwix(rule):
    provider = qwix.PtqProvider([qwix.QuantizationRule(**rule)])
    base = qwix.quantize_model(model := MLP(), provider, X)
    seen = jaxqlp.nnx.calibrate(model, [X], base=base)
    small = jaxqlp.nnx.compress(KEY, model, rank=6, base=base, calibration=seen)
    exact = by_numpy(model)
    assert distance(small(X), exact) < 0.9 * distance(base(X), exact)
    for layer in (small.up, small.down):
        layer.kernel.left[...] *= 0
    assert distance(small(X), base(X)) < 1e-5


@pytest.mark.parametrize("kind", ["quantised", "float"])
def test_training_changes_the_factors_and_not_the_base(kind):
    model = MLP()
    base = rounded(model, 2) if kind == "quantised" else MLP(seed=1)
    small = jaxqlp.nnx.compress(KEY, model, rank=4, base=base)
    target = np.float32(by_numpy(model))

    def loss(small):
        return jnp.sum((small(X) - target) ** 2) / 2

    kernel, found = small.down.kernel, nnx.grad(loss)(small)["down"]["kernel"]
    G = hidden(small).T @ (by_numpy(small) - target)
    G = G.T if kernel.roles == "cr" else G
    assert list(found) == ["left", "right"]
    assert distance(found["left"][...], G @ wide(kernel.right).T) < 1e-4
    assert distance(found["right"][...], wide(kernel.left).T @ G) < 1e-4

    @nnx.jit
    def step(small, optimiser):
        value, gradients = nnx.value_and_grad(loss)(small)
        optimiser.update(small, gradients)
        return value

    before = nnx.clone(small)
    optimiser = nnx.Optimizer(small, optax.adamw(1e-2, weight_decay=0.1), wrt=nnx.Param)
    losses = [step(small, optimiser) for _ in range(30)]
    assert losses[-1] < 0.8 * losses[0]
    assert distance(kernel.left[...], before.down.kernel.left[...]) > 0.01
    assert_same(
        nnx.state(small, jaxqlp.nnx.BaseWeight),
        nnx.state(before, jaxqlp.nnx.BaseWeight),
    )
    assert distance(small(X), by_numpy(small)) < 1e-5


@pytest.mark.parametrize("kind", ["quantised", "corrected", "float"])
def test_copies_by_every_route(kind, tmp_path):
    model = MLP()
    small = MLP(seed=1) if kind == "float" else rounded(model)
    if kind != "quantised":
        small = jaxqlp.nnx.compress(KEY, model, rank=4, base=small)
    jaxqlp.save(tmp_path / "small", small)
    likes = (
        nnx.eval_shape(MLP),
        MLP(seed=2),
        rounded(model, 8),
        nnx.eval_shape(lambda: small),
    )
    copies = [jaxqlp.load(tmp_path / "small", like) for like in likes]
    copies.append(nnx.merge(*nnx.split(small, nnx.Param, jaxqlp.nnx.BaseWeight)))
    run, expected = nnx.jit(lambda m: m(X)), by_numpy(small)
    for copy in copies:
        assert nnx.graphdef(copy) == nnx.graphdef(small)
        assert_same(nnx.state(copy), nnx.state(small))
        assert distance(run(copy), expected) < 1e-5
    assert distance(jax.jit(lambda m: m(X))(small), expected) < 1e-5
    assert distance(pickle.loads(pickle.dumps(small))(X), expected) < 1e-5
    assert distance(jaxqlp.decompress(small)(X), expected) < 1e-5
    found = jaxqlp.load(tmp_path / "small")["up/kernel"]
    assert distance(found.reconstruct(), formed(small.up.kernel)) < 1e-6


def test_the_summary():
    small = corrected(model := MLP())
    text = jaxqlp.summary(model, small, apply=lambda m, x: m(x), batch=X)
    rows = {row[0]: row[1:] for row in map(str.split, text.splitlines()) if row}
    error = distance(formed(small.up.kernel), wide(model.up.kernel))
    assert rows["up/kernel"][:3] == ["32x24", "3-bit+4", f"{error:.3g}"]
    entries, factors = 24 * (32 + 16), 4 * (32 + 24 + 24 + 16)
    size = entries * 3 // 8 + entries // 8 * 2 + 4 * (factors + 24 + 16)
    assert rows["bytes"][1] == f"{size:,}"
    assert rows["output"][1] == f"{distance(by_numpy(small), by_numpy(model)):.3g}"


def test_ties_and_weights_with_more_axes(tmp_path):
    base = jaxqlp.nnx.quantize(model := Tied(), IDS, group=8)
    seen = jaxqlp.nnx.calibrate(model, [IDS], base=base)
    small = jaxqlp.nnx.compress(KEY, model, rank=4, base=base, calibration=seen)
    jaxqlp.save(tmp_path / "small", small)
    loaded = jaxqlp.load(tmp_path / "small", nnx.eval_shape(Tied))
    for module in (base, small, loaded):
        assert module.embed.embedding is module.head.kernel
        assert len(jax.tree.leaves(nnx.state(module, jaxqlp.nnx.BaseWeight))) == 4
        table, mix = formed(module.head.kernel), formed(module.mix.kernel)
        expected = np.tanh(table[IDS] @ mix.reshape(32, 32)) @ table
        assert distance(nnx.jit(lambda m: m(IDS))(module), expected) < 1e-5
    assert distance(small(IDS), model(IDS)) < distance(base(IDS), model(IDS))


def test_a_scan_over_a_stack_of_layers():
    def apply(stack, x):
        scan = nnx.scan(in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)
        return scan(lambda x, layer: jnp.tanh(layer(x)))(x, stack)

    keys = jax.random.split(KEY, 3)
    stack = nnx.vmap(lambda key: nnx.Linear(32, 32, rngs=nnx.Rngs(key)))(keys)
    base = jaxqlp.nnx.quantize(stack, X, apply=apply, group=8)
    kernel = (small := jaxqlp.nnx.compress(KEY, stack, rank=4, base=base)).kernel
    expected = X
    for W in base_of(kernel, 1) + wide(kernel.left) @ wide(kernel.right):
        expected = np.tanh(expected @ W)
    assert distance(apply(small, X), expected) < 1e-5


def test_metadata_follows_each_array():
    metadata = {"out_sharding": ("x", "y"), "eager_sharding": False, "tag": "mine"}
    model = nnx.Linear(32, 16, kernel_metadata=metadata, rngs=nnx.Rngs(0))
    base = rounded(model)
    small = jaxqlp.nnx.compress(KEY, model, rank=4, base=base)
    state = nnx.state(small)["kernel"]
    assert {name: (type(x), x.out_sharding, x.tag) for name, x in state.items()} == {
        "base": (jaxqlp.nnx.BaseWeight, ("x", "y"), "mine"),
        "scale": (jaxqlp.nnx.BaseWeight, (None, "y"), "mine"),
        "left": (nnx.Param, ("x", None), "mine"),
        "right": (nnx.Param, (None, "y"), "mine"),
    }
    halved = {"kernel": model.kernel[...] / 2}
    other = jaxqlp.nnx.compress(KEY, model, rank=4, base=halved)
    assert other.kernel.base.out_sharding == ("x", "y")
    for module in (base, small, other):
        assert nnx.graphdef(jaxqlp.decompress(module)) == nnx.graphdef(model)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_on_a_mesh(kind, tmp_path):
    mesh = jax.make_mesh((2, 2), ("x", "y"), axis_types=(kind, kind))

    def make():
        metadata = {"out_sharding": (None, "y")}
        return nnx.Linear(32, 16, kernel_metadata=metadata, rngs=nnx.Rngs(0))

    with jax.set_mesh(mesh):
        base = rounded(model := make())
        seen = jaxqlp.nnx.calibrate(model, [X], base=base)
        small = jaxqlp.nnx.compress(KEY, model, rank=4, base=base, calibration=seen)
        jaxqlp.save(tmp_path / "small", small)
        for module in (small, jaxqlp.load(tmp_path / "small", model)):
            found = nnx.jit(lambda m: m(X))(module)
            assert distance(found, X @ formed(small.kernel)) < 1e-5
            for x in nnx.state(module)["kernel"].values():
                named = NamedSharding(mesh, P(*x.out_sharding))
                assert x[...].sharding.is_equivalent_to(named, 2)
            assert module.kernel.base.out_sharding == (None, "y")


def test_a_layers_own_attributes_are_no_base():
    model = nnx.Linear(32, 16, rngs=nnx.Rngs(0))
    model.scale = nnx.Param(jnp.ones(16))
    dense = jaxqlp.decompress(small := jaxqlp.nnx.compress(KEY, model, rank=4))
    assert distance(dense(X), X @ wide(small.left) @ wide(small.right)) < 1e-5


def test_bad_input():
    model = MLP()
    with pytest.raises(TypeError, match=r"must be an nnx\.Module"):
        jaxqlp.nnx.quantize({"w": X}, X)
    with pytest.raises(TypeError, match="apply must be a function"):
        jaxqlp.nnx.quantize(model, X, apply=X)
    with pytest.raises(ValueError, match="lacks 'down/kernel'"):
        jaxqlp.nnx.compress(KEY, model, rank=4, base=model.up)
    with pytest.raises(TypeError, match=r"CorrectedWeight.*decompress"):
        jaxqlp.nnx.compress(KEY, model, rank=4, base=corrected(model))
    seen = jaxqlp.nnx.calibrate(model, [X], base=rounded(model, 2))
    with pytest.raises(ValueError, match="with another base"):
        jaxqlp.nnx.compress(KEY, model, rank=4, base=rounded(model), calibration=seen)
