"""A compressed NNX module computes what it did, and keeps its ties and metadata."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxqlp
from tests.helpers import KEY, distance, with_spectrum
from tests.models import zoo
from tests.optional import nnx

pytestmark = pytest.mark.usefixtures("standard_promotion")

EXACT = with_spectrum([3, 2, 1], (16, 16))  # so compressing changes nothing


def linear(**options):
    def init(*_):
        return jnp.asarray(EXACT)

    return nnx.Linear(16, 16, kernel_init=init, rngs=nnx.Rngs(0), **options)


def size(module):
    return sum(x.size for x in jax.tree.leaves(nnx.state(module, nnx.Param)))


class Tied(nnx.Module):
    def __init__(self):
        self.embed, self.head = nnx.Embed(16, 16, rngs=nnx.Rngs(0)), linear()
        self.embed.embedding = self.head.kernel

    def __call__(self, x):
        return self.head(x + self.embed(zoo.IDS // 2))


class InTuple(nnx.Module):
    def __init__(self):
        self.layers = nnx.data((linear(), linear()))

    def __call__(self, x):
        return self.layers[0](x) @ self.layers[1].kernel[...]


def sharing():
    first, second = linear(), linear()
    second.kernel = first.kernel
    return nnx.Sequential(first, second)


def doubling(*args, **kwargs):
    return 2 * jax.lax.dot_general(*args, **kwargs)


MODULES = {
    "own product": lambda: linear(dot_general=doubling),
    "tied to an embedding": Tied,
    "shared kernel": sharing,
    "in a tuple": InTuple,
    "spectral norm": lambda: nnx.Sequential(
        nnx.SpectralNorm(linear(), rngs=nnx.Rngs(0)), linear()
    ),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", MODULES)
def test_the_function_stays_and_the_size_falls(name):
    module = MODULES[name]()
    small = jaxqlp.nnx.compress(KEY, module, rank=4)
    dense = jaxqlp.decompress(small)
    assert size(small) < size(module) == size(dense)
    assert jax.tree.structure(nnx.state(dense)) == jax.tree.structure(nnx.state(module))
    assert " 4 " in jaxqlp.summary(module, small)
    run = nnx.jit(lambda modules: [m(zoo.X) for m in modules])
    expected, *found = run([module, small, dense])
    assert all(distance(y, expected) < 1e-5 for y in found)
    if name == "tied to an embedding":
        assert small.embed.embedding is small.head.kernel


def test_stacked_biases_and_scales_stay_whole():
    stack = nnx.vmap(
        lambda _: nnx.Sequential(linear(), nnx.LayerNorm(16, rngs=nnx.Rngs(0)))
    )(jnp.arange(12))
    others = {
        "b": (12, 16),
        "gain": (12, 16),
        "ln_1.weight": (9, 16),
        "w": (12, 16, 16),
    }
    params = (
        nnx.state(stack),
        {name: np.ones(shape, "f4") for name, shape in others.items()},
    )
    small = jax.eval_shape(lambda p: jaxqlp.compress(KEY, p, rank=2), params)
    paths = [
        jax.tree_util.keystr(p, simple=True)
        for p, _ in jax.tree.leaves_with_path(small)
    ]
    assert [path for path in paths if path.endswith("left")] == [
        "0layers0kernelvalueleft",
        "1wleft",
    ]


def test_metadata_follows_each_side():
    metadata = {"out_sharding": ("x", "y"), "eager_sharding": False, "tag": "mine"}
    small = jaxqlp.nnx.compress(KEY, linear(kernel_metadata=metadata), rank=4)
    assert (small.left.out_sharding, small.right.out_sharding) == (
        ("x", None),
        (None, "y"),
    )
    assert small.left.tag == small.right.tag == "mine"
    assert jaxqlp.decompress(small).kernel.out_sharding == ("x", "y")
    own = linear(kernel_metadata=metadata, dot_general=doubling)
    kernel = (small := jaxqlp.nnx.compress(KEY, own, rank=4)).kernel
    assert (kernel.left.out_sharding, kernel.right.tag) == (("x", None), "mine")
    assert jaxqlp.decompress(small).kernel.out_sharding == ("x", "y")


def test_nothing_to_compress_is_explained():
    attention = nnx.eval_shape(lambda: nnx.MultiHeadAttention(4, 16, rngs=nnx.Rngs(0)))
    with pytest.raises(ValueError, match=r"no nnx\.Linear. Pass calibration"):
        jaxqlp.nnx.compress(KEY, attention, budget=0.5)
    with pytest.warns(UserWarning, match="inside a SpectralNorm"):
        jaxqlp.nnx.compress(KEY, nnx.SpectralNorm(linear(), rngs=nnx.Rngs(0)), rank=4)


class Network(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.attention = nnx.MultiHeadAttention(4, 16, decode=False, rngs=rngs)
        self.norm, self.drop = nnx.BatchNorm(16, rngs=rngs), nnx.Dropout(0.2, rngs=rngs)
        self.out = linear()

    def __call__(self, x):
        return self.out(self.drop(self.norm(self.attention(x))))


def test_a_calibrated_module_runs_updates_its_state_trains_and_is_stored(tmp_path):
    module = Network()
    seen = jaxqlp.nnx.calibrate(module, [zoo.X], loss=zoo.loss)
    assert len(seen) == 5 and not np.asarray(module.norm.mean[...]).any()
    small = jaxqlp.nnx.compress(KEY, module, rank=4, calibration=seen, pivoted=True)
    assert isinstance(small, Network) and size(small) < 0.6 * size(module)
    dense = jaxqlp.decompress(small)
    assert type(dense) is Network
    assert jaxqlp.fallbacks(small.__class__.__call__, small, zoo.X) == {}
    norm = jaxqlp.nnx.factored(lambda m: abs(m.out.kernel[...]))
    assert list(jaxqlp.fallbacks(norm, small)) == ["out/kernel"]
    jaxqlp.save(tmp_path / "small", small)
    copies = [
        jaxqlp.load(tmp_path / "small", nnx.eval_shape(Network)),
        pickle.loads(pickle.dumps(small.out)),
    ]
    assert distance(copies[1](zoo.X), dense.out(zoo.X)) < 1e-5
    run = nnx.jit(lambda modules: [m(zoo.X) for m in modules])
    expected, *found = run([dense, small, copies[0]])
    assert all(distance(y, expected) < 1e-4 for y in found)
    assert distance(small.norm.mean[...], dense.norm.mean[...]) < 1e-4
    assert small.drop.rngs.count[...] == dense.drop.rngs.count[...] > 0

    @nnx.jit
    def step(model, optimiser):
        loss, gradients = nnx.value_and_grad(lambda m: jnp.mean(m(zoo.X) ** 2))(model)
        optimiser.update(model, gradients)
        return loss

    optimiser = nnx.Optimizer(small, optax.adam(1e-2), wrt=nnx.Param)
    losses = [step(small, optimiser) for _ in range(20)]
    assert losses[-1] < 0.5 * losses[0]
