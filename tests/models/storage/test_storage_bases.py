"""Quantised and corrected weights come back exactly, from files of the least size."""

import dataclasses
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxqlp
from tests.helpers import KEY, normal
from tests.models.storage.stored import assert_same, manifest_of
from tests.optional import qwix

pytestmark = pytest.mark.usefixtures("standard_promotion")

W = jnp.float32(normal((32, 16), seed=1))
X = jnp.float32(normal((50, 32)))
FACTORS = jaxqlp.LowRank(W[:, :2], W[:2])
NPY_HEADER = 128


@pytest.fixture
def path(tmp_path):
    with jax.enable_x64(False):
        yield tmp_path / "small.npz"


def product(W, x):
    return x @ W


def holding(values, bits):
    scale = jnp.ones((1,) * values.ndim, "float32")
    return jaxqlp.Quantized(values, scale, None, None, (), bits, "float32")


def member_of(path):
    """The stored form of the values of a file's only weight."""
    values = manifest_of(path)["leaves"][0]["values"]
    with np.load(path) as archive:
        return archive[values.get("packed", values.get("array"))]


def assert_round_trip(path, tree, *likes):
    jaxqlp.save(path, tree)
    for like in (None, tree, jax.eval_shape(lambda: tree), *likes):
        assert_same(jaxqlp.load(path, like), tree)


@pytest.mark.parametrize("bits", [2, 3, 4, 5, 8])
def test_the_size_is_that_of_the_arithmetic(bits, path):
    m, n, group, rank = 1024, 520, 64, 8  # more values than are packed at a time
    weight = jnp.float32(normal((m, n)))
    base = jaxqlp.quantize(product, weight, jnp.ones(m), bits=bits, group=group)
    factors = jaxqlp.LowRank(weight[:, :rank], weight[:rank])
    assert_round_trip(path, jaxqlp.CorrectedWeight(base, factors), weight)
    expected = m * n * bits // 8 + m // group * n * 2 + rank * (m + n) * 4
    with zipfile.ZipFile(path) as archive:
        sizes = [x.file_size - NPY_HEADER for x in archive.infolist()[1:]]
    assert sum(sizes) == expected < path.stat().st_size < expected + 2000


@pytest.mark.parametrize("count", [1, 7, 8, 9, 67])
@pytest.mark.parametrize("bits", range(1, 8))
def test_the_layout_against_one_long_integer(bits, count, path):
    half, chance = 2 ** (bits - 1), np.random.default_rng(count)
    for low in (-half, 0):
        values = chance.integers(low, low + 2 * half, count)
        assert_round_trip(path, holding(jnp.asarray(values, "int8"), bits))
        number = sum(int(x) % 2**bits << i * bits for i, x in enumerate(values))
        expected = number.to_bytes(-(-count * bits // 8), "little")
        assert member_of(path).tobytes() == expected


@pytest.mark.parametrize(
    ("values", "kind", "bits", "stored"),
    [
        ([-8, 7], "int4", 4, 4),
        ([-8, 7], "int4", 8, 4),
        ([-2, 1], "int4", 2, 2),
        ([0, 15], "uint4", 4, 4),
        ([-2, 1], "int2", 2, 2),
        ([0, 255], "uint8", 8, 8),
        ([-128, 127], "int32", 8, 8),
        ([-6, 0.5], "float4_e2m1fn", 4, 4),
        ([-448, 0.5], "float8_e4m3fn", 8, 8),
        # Values that need more bits than they claim keep them.
        ([-5, 3], "int8", 3, 4),
        ([-1, 4], "int8", 3, 4),
        ([-128, 127], "int8", 2, 8),
        ([0, 256], "int16", 4, 16),
        ([0.1, 3], "float32", 4, 32),
    ],
)
def test_each_type_of_value(values, kind, bits, stored, path):
    values = jnp.asarray(np.tile(values, (8, 1)).astype(kind))
    assert_round_trip(path, holding(values, bits))
    assert member_of(path).nbytes == values.size * stored // 8


def test_values_in_any_layout(path):
    x = np.arange(24, dtype="i1").reshape(4, 6) % 7 - 3
    for values in (
        x.T,
        x[::-1, ::2],
        x[:0],
        x[0, 0, ...],
        x.astype(">i2"),
        np.int64(x),
    ):
        jaxqlp.save(path, holding(values, 3))
        found = jaxqlp.load(path).values
        assert found.dtype == values.dtype and np.array_equal(found, values)


@pytest.mark.parametrize(
    ("qtype", "options"),
    [
        ("int4", {"tiled_axes": {0: 8, 1: 4}, "calibration_method": "minmax"}),
        ("nf4", {"channelwise_axes": [1], "tiled_axes": {0: 16}}),
        ("float8_e4m3fn", {}),
    ],
)
def test_a_base_from_qwix(qtype, options, path):
    base = qwix.quantize(W, getattr(jnp, qtype, qtype), **options)
    assert_round_trip(path, jaxqlp.compress(KEY, W, rank=2, base=base), W)


def test_every_field_and_every_pair_of_base_and_correction(path):
    base = jaxqlp.quantize(product, W, X, bits=3, group=12)  # the last group is short
    full = dataclasses.replace(
        base, zero_point=base.values[:3], divisor=W[:, :1], levels=(0.1, -2.0)
    )
    pivoted = jaxqlp.FactoredWeight(W[:, :2], W[:2, 2:], W[0], "rc")
    tree = [base, full.astype("bfloat16")]
    for x in (base, full, W.astype("bfloat16")):
        tree += [jaxqlp.CorrectedWeight(x, y) for y in (FACTORS, pivoted)]
    assert_round_trip(path, tree, [W] * len(tree))
    assert manifest_of(path)["format"] == 3


def test_adapters_share_one_stored_base(path):
    base = jaxqlp.quantize(product, W, X)
    first, second = (
        jaxqlp.CorrectedWeight(base, x) for x in (FACTORS, FACTORS.astype("float16"))
    )
    assert_round_trip(path, [first, first, second, base, base.values])
    with zipfile.ZipFile(path) as archive:
        assert len(archive.namelist()) == 1 + 2 + 4
    found = jaxqlp.load(path)
    assert found[0] is found[1] and found[0].base is found[2].base is found[3]


def test_an_optimisers_state_and_a_split_tree(path):
    small = {"w": jaxqlp.CorrectedWeight(W, FACTORS)}
    state = optax.adafactor(0.1, min_dim_size_to_factor=2).init(small)
    small["rounded"] = jaxqlp.quantize(product, W, X)
    for tree in (state, jaxqlp.freeze_bases(small), jax.tree.map(jnp.ravel, small)):
        jaxqlp.save(path, tree)
        assert_same(jaxqlp.load(path, jax.eval_shape(lambda x=tree: x)), tree)


def test_like_puts_a_base_on_its_mesh(path):
    small = jaxqlp.CorrectedWeight(jaxqlp.quantize(product, W, X, group=12), FACTORS)
    split = NamedSharding(Mesh(np.reshape(jax.devices(), (2, 2)), ("x", "y")), P(*"xy"))
    jaxqlp.save(path, small)
    found = jaxqlp.load(path, jax.ShapeDtypeStruct(W.shape, W.dtype, sharding=split))
    assert_same(found, small)
    specs = [x.sharding.spec for x in jax.tree.leaves(found)]
    assert specs == [P("x", "y"), P(None, "y"), P("x", None), P(None, "y")]
    assert_round_trip(path, found)


def test_a_calibration_keeps_its_base_and_its_operations(path):
    def apply(p, ids):
        return p["table"][ids] @ p["head"]

    params, ids = {"table": W, "head": -W.T}, jnp.arange(32)
    base = jaxqlp.quantize(apply, params, ids)
    plain, based = (
        jaxqlp.calibrate(apply, params, [ids], base=x) for x in (None, base)
    )
    for use in (plain["head"], plain["table"], based["head"]):
        assert_round_trip(path, {"w": use})
    jaxqlp.save(path, (based, base))
    found, expected = (
        jaxqlp.compress(KEY, params, rank=2, calibration=seen, base=x)
        for seen, x in (jaxqlp.load(path), (based, base))
    )
    assert_same(found, expected)
    other = based | {"table": dataclasses.replace(based["table"], operation="dot")}
    with pytest.raises(ValueError, match=r"another calibration.*'lookup'"):
        jaxqlp.load(path, (other, base))


ONES = holding(jnp.ones((32, 16), "int8"), 2)


@pytest.mark.parametrize(
    ("leaf", "cause"),
    [
        (dataclasses.replace(ONES, scale=None), "not a NoneType"),
        (dataclasses.replace(ONES, group=[2, 1]), "group must be a tuple"),
        (dataclasses.replace(ONES, bits=2.0), "bits must be"),
        (dataclasses.replace(ONES, wide_dtype=jnp.float32), "wide_dtype must be"),
        (dataclasses.replace(ONES, levels=np.ones(4)), "levels must be"),
        (jaxqlp.CorrectedWeight(FACTORS, FACTORS), "not a LowRank"),
        (jaxqlp.CorrectedWeight(ONES, W), "correction must be"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_refusal_names_the_weight(leaf, cause, path):
    with pytest.raises((TypeError, ValueError), match=f"'w'.*{cause}"):
        jaxqlp.save(path, {"w": leaf})
    assert not path.exists()
