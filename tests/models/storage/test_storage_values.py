"""What `save` accepts, `load` returns exactly. The rest is refused by name."""

import collections
import dataclasses
import enum
import functools
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import ml_dtypes
import numpy as np
import optax
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxqlp
from tests.helpers import KEY, normal
from tests.models.storage.stored import assert_same, manifest_of
from tests.optional import nnx

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("standard_promotion")]

W = jaxqlp.LowRank(jnp.float32(normal((8, 2))), jnp.float32(normal((2, 4))))
ROWS = NamedSharding(Mesh(jax.devices(), "x"), PartitionSpec("x"))


@pytest.fixture
def path(tmp_path):
    with jax.enable_x64(False):
        yield tmp_path / "small.npz"


def reloaded(path, tree, like=None):
    jaxqlp.save(path, tree)
    return jaxqlp.load(path, like)


def on_rows(*shape):
    return jax.ShapeDtypeStruct(shape, jnp.float32, sharding=ROWS)


TREES = {
    "wide arrays": [np.array([2**40, 1]), np.array(0.1), np.array([0.1j])],
    "wide factors": jax.tree.map(lambda x: np.float64(x) / 3, W),
    "NumPy scalars": [
        *(np.int64(5_000_000_000), np.uint64(2**64 - 1), np.float64(0.1), np.True_),
        *(np.float16(2), np.complex64(1j), np.str_("é"), np.datetime64("2020-02")),
        ml_dtypes.bfloat16(3),
    ],
    "numbers": [True, 1, 1.0, -(2**200), 0.0, -0.0, 0.1, float("nan"), -float("inf")],
    "complex numbers": [1j, complex(float("nan"), -0.0)],
    "text": ["", "é\0\ud800", b"", b"\0\xff\0"],
    "weak types": [jnp.asarray(2), jnp.full((2, 1), 0.1), jnp.float32(2)],
    "empty arrays": [jnp.zeros((0, 3)), np.zeros((2, 0))],
    "keys": [jax.random.split(KEY), jax.random.key(1, impl="rbg")],
    "containers": {"a": None, "b": [(), [], {}, (1, [2, None])], "c": {"d": {}}},
    "dict keys": [
        {key: 1} for key in (7, "7", True, 0.5, None, b"k", (0,), (1, ("a",)), "", 1j)
    ],
    "None at a leaf's path": {"a/b": 1, "a": {"b": None}},
    "pivots": jaxqlp.FactoredWeight(W.left, W.right[:, :2], jnp.ones((2, 2)), "crc"),
    "a shared right factor": jaxqlp.LowRank(jnp.ones((3, 8, 2)), W.right),
    "no weight": [jax.tree.map(jnp.sum, W), jaxqlp.LowRank(W.left, W.left)],
    **{f"only {x!r}": x for x in (None, (), [], {}, 3)},
}


@pytest.mark.parametrize("name", TREES)
def test_round_trip(name, path):
    tree = TREES[name]
    assert_same(reloaded(path, tree), tree)
    assert_same(jaxqlp.load(path, like=tree), tree)


@pytest.mark.parametrize(
    "kind",
    [
        *(">f4", ">i8", ">c16", "U1", "U3", "S5", "M8[s]", "m8[ns]", "V3", "i2,f4"),
        *("?", "f2", "longdouble", np.dtype("i1,f8", align=True)),
        *("bfloat16", "float8_e5m2", "float6_e2m3fn", "int4"),
    ],
    ids=str,
)
def test_dtypes_and_layouts(kind, path):
    x = np.arange(24, dtype="u1").reshape(4, 6).astype(kind)
    arrays = [x, x.T, x[::-1, ::2], np.broadcast_to(x[0], (2, 6))]
    for found, expected in zip(reloaded(path, arrays), arrays, strict=True):
        assert found.dtype == expected.dtype and np.array_equal(found, expected)


def test_arrays_are_jax_arrays_where_that_loses_nothing(path):
    tree = [np.ones(2, "f4"), np.ma.masked_invalid(np.ones(2, "f4")), np.array([0.1])]
    assert_same(reloaded(path, tree), [jnp.ones(2), jnp.ones(2), tree[2]])
    with jax.enable_x64(True):
        assert_same(jaxqlp.load(path)[2], jnp.array([0.1]))


def test_other_containers_are_dicts_without_like(path):
    Pair = collections.namedtuple("Pair", "a b")
    tree = [
        Pair(1, optax.EmptyState()),
        {np.int64(2): 3},
        {range(2): 4},
        {"f": abs},
        abs,
    ]
    plain = [{"a": 1, "b": {}}, {2: 3}, {"range(0, 2)": 4}, {}, None]
    assert_same(reloaded(path, tree), plain)
    assert jaxqlp.load(path, tree) == tree


class Parameter:
    """As in Penzai: a mutable leaf with the array inside."""

    def __init__(self, value):
        self.value, self.cycle = value, self

    def read(self):
        return self.value


@dataclasses.dataclass(slots=True)
class Slot:
    value: object


def deleted():
    (x := jnp.arange(3)).delete()
    return x


REFUSED = {
    "parameter": (lambda: Parameter(W.left), "freeze or unbind"),
    "nested": (lambda: Slot(collections.deque([{"w": np.ones(2)}])), "holds arrays"),
    "method": (lambda: Parameter(W).read, "holds arrays"),
    "partial": (lambda: functools.partial(jnp.dot, W.left), "holds arrays"),
    "closure": (lambda x=W: lambda: x, "holds arrays"),
    "masked": (lambda: np.ma.masked_less([1, 2], 2), "mask"),
    "objects": (lambda: np.array([None]), "dtype object"),
    "strings": (lambda: np.array(["a"], "T"), "dtype StringDType"),
    "abstract": (lambda: on_rows(4), "not a ShapeDtypeStruct"),
    "no factor": (lambda: jaxqlp.LowRank(W.left, None), "not a NoneType"),
    "deleted": (deleted, "deleted"),
    "long integer": (lambda: 10**5000, "digits"),
    "trailing zeros": (lambda: np.bytes_(b"a\0"), "trailing zeros"),
    "surrogates": (lambda: "\ud83d\ude00", "Unicode"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_leaf_and_leaves_the_file(name, path):
    make, cause = REFUSED[name]
    jaxqlp.save(path, 1)
    with pytest.raises((TypeError, ValueError), match=f"(?s)'layer/0'.*{cause}"):
        jaxqlp.save(path, {"a": W, "layer": [make()]})
    assert jaxqlp.load(path) == 1 and list(path.parent.iterdir()) == [path]


def test_a_tracer_is_refused(path):
    with pytest.raises(TypeError, match=r"'w'.*outside jit"):
        jax.jit(lambda x: jaxqlp.save(path, {"w": x}))(1.0)


def test_the_weights_of_like_never_pass_for_saved_ones(path):
    with pytest.raises(TypeError, match=r"like's leaf 'w'.*freeze or unbind"):
        reloaded(path, {"step": 1}, {"step": 0, "w": Parameter(W.left)})


def test_leaves_without_arrays_come_from_like(path):
    assert ROWS.mesh.device_ids.size  # a mesh caches this array
    scale = np.sqrt(2)
    others = [
        *(jax.nn.gelu, jnp.tanh, jnp.float32, lambda x: scale * x @ W, {1}, object()),
        *(Parameter(3), functools.partial(jax.device_put, device=ROWS)),
    ]
    model, other = (eqx.nn.MLP(2, 2, 2, 1, key=key) for key in jax.random.split(KEY))
    found = reloaded(path, (model, others), like=(other, others))
    assert eqx.tree_equal(found[0], model) and found[1] == others


def test_like_gives_an_enum_its_class(path):
    Mode = enum.IntEnum("Mode", "train test")
    assert reloaded(path, [Mode.test], like=[Mode.train])[0] is Mode.test


def test_a_number_and_an_array_without_axes_fit_each_other(path):
    numbers = {"step": 3, "rate": 0.1, "done": True, "phase": 1j, "n": np.int64(2**40)}
    like = jax.eval_shape(lambda: numbers | {"n": 0, "w": W.reconstruct()})
    assert_same(reloaded(path, numbers | {"w": W}, like), numbers | {"w": W})
    assert_same(reloaded(path, [jnp.int32(3)], like=[0]), [jnp.int32(3)])
    for saved, like in ((3, jnp.ones(2)), ("3", jnp.ones(())), (None, jnp.ones(()))):
        with pytest.raises(ValueError, match="another model"):
            reloaded(path, [saved], [like])


def test_a_mesh_narrows_without_changing_an_integer(path):
    tree = [np.arange(4), np.arange(4) / 3]
    for x, saved in zip(reloaded(path, tree, [on_rows(4)] * 2), tree, strict=True):
        assert x.sharding == ROWS and np.array_equal(x, saved.astype(x.dtype))
    with pytest.raises(ValueError, match=r"'0' on a mesh.*64 bits"):
        reloaded(path, [np.arange(4) + 2**40], [on_rows(4)])


def test_tied_leaves_are_stored_once_and_stay_tied(path):
    x = jnp.float32(normal((8, 4)))
    tree = [W, W, x, x, x + 0, jaxqlp.LowRank(W.left, -W.right)]
    jaxqlp.save(path, tree)
    with zipfile.ZipFile(path) as archive:
        assert len(archive.namelist()) == 1 + 5
    for like in (None, jaxqlp.decompress(tree), [on_rows(8, 4) for _ in tree]):
        found = jaxqlp.load(path, like)
        assert_same(found, tree)
        assert found[0] is found[1] and found[2] is found[3] is not found[4]


def test_a_tied_weights_use_stays_one_object(path):
    statistics = {"inputs": {"gram": W.left @ W.left.T}}
    use = jaxqlp.WeightUse(statistics, W.right, (8, 4), (0,), (1,), (0,))
    seen = {
        "table": use,
        "head": use,
        "equal": jax.tree.map(jnp.copy, use),
        "turned": dataclasses.replace(use, gram_axes=(1,)),
    }
    for like in (None, jax.eval_shape(lambda: seen)):
        found = reloaded(path, seen, like)
        assert_same(found, seen)
        assert found["table"] is found["head"] is not found["equal"]


def test_a_module_keeps_wide_values(path):
    module = nnx.Dict(seen=nnx.Variable(np.int64(2**40)), none=nnx.Variable(None))
    like = nnx.Dict(seen=nnx.Variable(np.int64(0)), none=nnx.Variable(None))
    assert reloaded(path, module, like).seen.get_value() == 2**40


def test_an_optimisers_state_for_compressed_weights(path):
    state = optax.adafactor(0.1, min_dim_size_to_factor=2).init({"w": W})
    assert_same(reloaded(path, state, jax.eval_shape(lambda: state)), state)


def test_a_calibration(path):
    params = {"layer": {"w": normal((8, 8))}}
    seen = jaxqlp.calibrate(
        lambda p, x: x @ p["layer"]["w"],
        params,
        [normal((16, 8))],
        loss=lambda y, _: jnp.sum(y**2),
    )
    found = reloaded(path, seen)
    assert_same(found, seen)
    assert_same(jaxqlp.load(path, jax.eval_shape(lambda: seen)), seen)
    compress = functools.partial(jaxqlp.compress, KEY, params, rank=2)
    assert_same(compress(calibration=found), compress(calibration=seen))
    other = dataclasses.replace(seen["layer/w"], input_axes=(1,), output_axes=(0,))
    with pytest.raises(ValueError, match=r"another calibration.*layer/w"):
        jaxqlp.load(path, {"layer/w": other})


@pytest.mark.parametrize(
    "new", [None, (1,), {}, 1j, b"", {0.5: 1}, np.float32(1), np.ones(1), abs], ids=repr
)
def test_every_tree_is_written_in_the_current_format(new, path):
    tree = {"w": W, "key": KEY, "of": [{7: "x"}, 0.5, TREES["pivots"]]}
    for each in (tree, tree | {"new": new}):
        jaxqlp.save(path, each)
        assert manifest_of(path)["format"] == 3
