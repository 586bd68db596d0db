"""Real Flax, Equinox, Optax and Orbax."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import jaxqlp
from tests.helpers import KEY, distance
from tests.models import digits
from tests.optional import nnx


@pytest.fixture(autouse=True)
def _standard_promotion():
    """These libraries rely on it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def logits(params):
    return digits.activations(params, digits.X)[-1]


def flax_model():
    layers = []
    for trained in digits.trained():
        linear = nnx.Linear(*trained["kernel"].shape, rngs=nnx.Rngs(0))
        linear.kernel[...], linear.bias[...] = trained["kernel"], trained["bias"]
        layers += [linear, nnx.relu]
    return nnx.Sequential(*layers[:-1])


def test_flax_module_runs_and_trains_compressed():
    model = flax_model()
    small = jaxqlp.nnx.compress(KEY, model, rank=16)
    kinds = [type(layer) for layer in small.layers[::2]]
    assert kinds == [jaxqlp.nnx.LowRankLinear] * 3 + [nnx.Linear]
    assert type(model.layers[0]) is nnx.Linear
    assert digits.accuracy(small(digits.X)) > 0.9

    graph, state = nnx.split(small)

    def loss(state):
        return digits.cross_entropy(nnx.merge(graph, state)(digits.X))

    assert loss(digits.train(state, optax.adam(1e-3), 30, loss)) < 0.7 * loss(state)


def test_flax_inputs_and_shared_layers():
    first = flax_model().layers[0]
    X = digits.X[:10]
    small = jaxqlp.nnx.compress(KEY, first, rank=16, inputs={"kernel": X})
    assert distance(small(X), first(X)) < 1e-4
    shared = nnx.Sequential(first, lambda x: x[:, :64], first)
    small = jaxqlp.nnx.compress(KEY, shared, rank=16, inputs={"layers/0": X})
    assert small.layers[0] is small.layers[2]
    assert distance(small.layers[2](X), first(X)) < 1e-4


def test_equinox_model_runs_as_it_is():
    params = digits.trained()
    model = eqx.tree_at(
        lambda m: [x for layer in m.layers for x in (layer.weight, layer.bias)],
        eqx.nn.MLP(64, 10, 96, 3, key=KEY),
        [x for layer in params for x in (layer["kernel"].T, layer["bias"])],
    )
    small = jaxqlp.compress(KEY, model, rank=16, where="layers/[12]")
    run = eqx.filter_jit(lambda model: jax.vmap(model)(digits.X))
    assert small.layers[1].weight.rank == 16
    assert distance(run(small), run(jaxqlp.decompress(small))) < 1e-5
    assert digits.accuracy(run(small)) > 0.9

    X = digits.activations(params, digits.X[:10])[1]
    small = jaxqlp.compress(
        KEY, model, rank=16, where="layers/1", inputs={"layers/1/weight": X}
    )
    assert distance(small.layers[1].weight @ X.T, model.layers[1].weight @ X.T) < 1e-4


def test_orbax_round_trip(tmp_path):
    optimiser = jaxqlp.optax.galore(0.1, KEY, rank=4)
    saved = {
        "plain": jaxqlp.compress(KEY, digits.trained(), rank=16),
        "flax": nnx.state(jaxqlp.nnx.compress(KEY, flax_model(), rank=16)),
        "stream": jaxqlp.Stream.init(KEY, (60, 40), 8, dtype="f4"),
        "optimiser": optimiser.init({"w": jnp.ones((6, 5))}),
    }
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "model", saved)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(
            tmp_path / "model", jax.tree.map(jnp.zeros_like, saved)
        )
    chex.assert_trees_all_equal(restored, saved)
    assert np.array_equal(logits(restored["plain"]), logits(saved["plain"]))
