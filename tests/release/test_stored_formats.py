"""What commit 0728e49 stored still opens, whole. `write_format_1.py` wrote it."""

import pickle
import pickletools

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jaxqlp
from tests.helpers import assert_close, assert_exact, distance
from tests.optional import needs, nnx
from tests.release.writers.write_format_1 import (
    GRADIENTS,
    HERE,
    KEY,
    A,
    leaves_by_path,
    linear,
    optimiser,
    pytrees,
)

pytestmark = pytest.mark.quick
FOLDER = HERE / "format_1"
NAMES = sorted(path.stem for path in FOLDER.glob("*.pickle"))
with np.load(FOLDER / "values.npz") as archive:
    VALUES = dict(archive)


def expected(name):
    return {k: x for k, x in VALUES.items() if k.startswith((f"{name}.", f"{name}["))}


def unpickled(name):
    if name == "LowRankLinear":
        needs(nnx)
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def restored(name):
    """Into a template made by today's code, as a user's script would."""

    def templates():
        return pytrees() | {
            "GaLoreState": optimiser().init({"w": A}),
            "LowRankLinear": nnx.state(linear()),
        }

    device = KEY.sharding
    template = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=device),
        jax.eval_shape(templates),
    )
    with ocp.StandardCheckpointer() as checkpointer:
        tree = checkpointer.restore(FOLDER / "orbax", template)[name]
    if name == "LowRankLinear":
        return nnx.merge(nnx.graphdef(nnx.eval_shape(linear)), tree)
    return tree


READERS = pytest.mark.parametrize("read", [unpickled, restored])


@READERS
@pytest.mark.parametrize("name", NAMES)
def test_values_and_types(name, read):
    label = "projected only" if (name, read) == ("GaLoreState", restored) else name
    tree, wanted = read(name), expected(label)
    found = leaves_by_path(label, tree)
    assert found.keys() == wanted.keys()
    for path, x in found.items():
        np.testing.assert_array_equal(x, wanted[path], strict=True)
    submodule = {"LowRankLinear": "nnx", "GaLoreState": "optax"}.get(name)
    module = getattr(jaxqlp, submodule) if submodule else jaxqlp
    assert type(tree[0] if name == "GaLoreState" else tree) is getattr(module, name)


@READERS
def test_factors_still_compute(read):
    for f in (read("QLP"), read("AdaptiveQLP").qlp, read("LowRank")):
        assert distance(f.reconstruct(), A) < 1e-5
    assert read("CPQR").rank == 3


@READERS
def test_a_layer_still_computes(read):
    assert distance(read("LowRankLinear")(np.eye(12, dtype="f4")), A + A[1]) < 1e-5


@READERS
def test_a_stream_carries_on(read):
    stream = read("Stream").add_rows(A[5:], 5)
    assert_close(leaves_by_path("finished", stream), expected("finished"), 1e-6)
    assert_exact(stream.qlp(), A)


@READERS
def test_an_optimiser_carries_on(read):
    state = read("GaLoreState")
    gradients = {name: GRADIENTS[name] for name in state[0].projector}
    update = jax.jit(optimiser().update)
    step, state = update(gradients, state, gradients)
    for path, x in leaves_by_path("step", step).items():
        assert distance(x, VALUES[path]) < 1e-4
    # The gradient is unchanged, so a refresh must find the same projector again.
    _, refreshed = update(gradients, state, gradients)
    assert refreshed[0].count == 3
    assert distance(refreshed[0].projector["w"], state[0].projector["w"]) < 1e-4


@pytest.mark.parametrize("name", NAMES)
def test_new_pickles_and_reprs_name_only_public_paths(name):
    tree = unpickled(name)
    words = [str(word) for _, word, _ in pickletools.genops(pickle.dumps(tree))]
    assert any(word.startswith("jaxqlp") for word in words)
    assert "jaxqlp._" not in " ".join([*words, repr(tree), repr(type(tree))])
