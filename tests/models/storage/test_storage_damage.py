"""A file that is damaged or beyond the limits gets a quick `ValueError`."""

import copy
import dataclasses
import functools
import io
import json
import random
import tracemalloc
import zipfile

import jax.numpy as jnp
import numpy as np
import pytest

import jaxqlp
from jaxqlp._models.storage import manifest
from tests.helpers import KEY
from tests.models.storage.stored import assert_same, manifest_of

pytestmark = pytest.mark.quick
DAMAGED = "is damaged, or was not written by jaxqlp.save"
X = jnp.arange(8, dtype="float32").reshape(4, 2)
TREE = {
    "w": [jaxqlp.LowRank(X, X.T), jaxqlp.FactoredWeight(X, X[:2], X[:, 0], "rc")],
    "use": jaxqlp.WeightUse({"inputs": {"gram": X}}, X, (4, 2), (0,), (1,), (0,)),
    "rest": (KEY, None, {0.5: b"text"}, 1j, 3, np.int64(2**40), X.astype("bfloat16")),
}
CODES = jnp.arange(-4, 4, dtype="int8").reshape(4, 2)
ROUNDED = jaxqlp.Quantized(
    CODES, X[:2], CODES[:2], X[:, :1], (2, 1), 3, "float32", (0.5, 1.0)
)
BASES = {
    "base": jaxqlp.Quantized(CODES.astype("int4"), X, None, None, (), 4, "bfloat16"),
    "w": [
        jaxqlp.CorrectedWeight(ROUNDED, jaxqlp.LowRank(X, X[:2])),
        jaxqlp.CorrectedWeight(X, jaxqlp.FactoredWeight(X, X[:2], None, "rc")),
    ],
    "use": dataclasses.replace(TREE["use"], operation="lookup"),
}
TREES = pytest.mark.parametrize("tree", [TREE, BASES], ids=["factors", "bases"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "small.npz"


def npy(x, **claims):
    file = io.BytesIO()
    header = np.lib.format.header_data_from_array_1_0(x) | claims
    np.lib.format.write_array_header_1_0(file, header)
    return file.getvalue() + x.tobytes()


def write(path, text, members=(), compression=zipfile.ZIP_STORED):
    text = text if isinstance(text, bytes) else json.dumps(text).encode()
    with zipfile.ZipFile(path, "w", compression) as archive:
        archive.writestr("manifest.npy", npy(np.frombuffer(text, np.uint8)))
        for name, data in members:
            archive.writestr(f"{name}.npy", data)


def listing(*entries):
    leaves = [{"path": str(i), "keys": [i], **x} for i, x in enumerate(entries)]
    return {"format": 1, "leaves": leaves}


def array(name, dtype="float32"):
    return {"array": str(name), "dtype": dtype}


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_refused(path, cause=""):
    def load():
        with pytest.raises(ValueError, match=f"{DAMAGED}.*{cause}"):
            jaxqlp.load(path)

    assert peak_bytes(load) < 2**22


@TREES
def test_flipped_and_cut_bytes_never_change_a_value(tree, path):
    jaxqlp.save(path, tree)
    whole, chance, refusals = path.read_bytes(), random.Random(0), 0
    directory = whole.index(b"PK\x01\x02")  # no checksum covers it, so it gets more
    for trial in range(800):
        data = bytearray(whole)
        i = chance.randrange(directory * (trial % 2), len(whole))
        match chance.choice(["bit", "bit", "byte", "cut", "gap"]):
            case "bit":
                data[i] ^= 1 << chance.randrange(8)
            case "byte":
                data[i] ^= 0xFF
            case "cut":
                del data[i:]
            case "gap":
                del data[i : i + chance.randrange(1, 65)]
        path.write_bytes(data)
        try:
            assert_same(jaxqlp.load(path), tree)
        except ValueError as error:
            assert DAMAGED in str(error)
            refusals += 1
    assert refusals > 400  # the others changed a date or another unused field


def test_every_bit_of_a_headers_length(path):
    jaxqlp.save(path, jnp.arange(50_000))  # more than a reader buffers
    whole = path.read_bytes()
    start = whole.rindex(b"\x93NUMPY") + 8
    for bit in range(16):
        data = bytearray(whole)
        data[start + bit // 8] ^= 1 << bit % 8
        path.write_bytes(data)
        assert_refused(path, "CRC")


@TREES
def test_a_changed_manifest_loads_or_is_refused(tree, path):
    """These have valid checksums, so only the checks of the contents can object."""
    jaxqlp.save(path, tree)
    original, chance = manifest_of(path), random.Random(0)
    with np.load(path) as archive:
        members = [(name, npy(x)) for name, x in archive.items() if name != "manifest"]
    junk = [None, True, -1, 10**30, 0.5, "", "0", "tuple", [], [[0]], {}, array(0)]

    def places(x):
        for key in x if isinstance(x, dict) else range(len(x)):
            yield x, key
            if isinstance(x[key], dict | list):
                yield from places(x[key])

    for _ in range(400):
        changed = copy.deepcopy(original)
        parent, key = chance.choice(list(places(changed)))
        parent[key] = chance.choice(junk)
        if chance.random() < 0.2:
            del parent[key]
        write(path, changed, members)
        try:
            jaxqlp.load(path, chance.choice([None, tree]))
        except ValueError as error:
            assert str(error).startswith(str(path))


ONE = {"value": 1}
MANIFESTS = {
    "far place": (listing(ONE | {"keys": [[10**7]]}), "unfilled"),
    "negative place": (listing(ONE | {"keys": [[-1]]}), "No key"),
    "deep keys": (listing(ONE | {"keys": ["a"] * 201}), "200 levels"),
    "deep JSON": (b"[" * 100_000, ""),
    "no JSON": (b"\xff{", ""),
    "a list": ([], "no manifest"),
    "no format": ({"format": "1", "leaves": []}, "no manifest"),
    "no entry": ({"format": 1, "leaves": [3]}, "no entry"),
    "no leaf": (listing({"value": [1]}), "No leaf"),
    "one path": (listing(ONE, ONE | {"path": "0"}), "same path"),
    "one place": (listing(ONE, ONE | {"keys": [0]}), "no single tree"),
    "under a leaf": (listing(ONE, ONE | {"keys": [0, 0]}), "no single tree"),
    "code": (listing(ONE | {"keys": [{"literal": "print(1)"}]}), "no literal"),
    "no member": (listing(array(9)), "missing"),
    "two readings": (listing(array(0), array(0) | {"weak": True}), "twice"),
    "other dtype": (listing(array(0, "int32")), "stored as"),
    "objects": (listing(array(0, "object")), "dtype object"),
    "no generator": (listing({"array": "0", "key": "dice"}), "dice"),
    "no factor": (listing({"left": ONE, "right": ONE}), "No factor"),
    "no base": (listing({"base": ONE, "correction": ONE}), "No base"),
    "no correction": (listing({"base": array(0), "correction": array(1)}), "No corr"),
}


@pytest.mark.parametrize("name", MANIFESTS)
def test_malformed_manifests(name, path):
    text, cause = MANIFESTS[name]
    write(path, text, enumerate([npy(np.asarray(X)), npy(np.asarray(X).T.copy())]))
    assert_refused(path, cause)


@pytest.mark.parametrize(
    ("claims", "cause"),
    [
        *(({"shape": x}, "but claims") for x in ([10**12], [4, 3], [5], [2**62] * 64)),
        *(({"shape": x}, "No packed") for x in ([], [-4, -2], [10**30, 0], [8.0], 8)),
        *(({"bits": x}, "No packed") for x in (0, -3, 9, 10**30, "3")),
        ({"bits": 4}, "but claims"),
        *(({"dtype": x}, "No packed") for x in ("float32", "int2", "bool", "<U9")),
        ({"dtype": "uint8"}, "No packed"),
        ({"signed": None}, "No packed"),
        ({"packed": "9"}, "missing"),
    ],
    ids=lambda x: str(x)[:30],
)
def test_packed_values_that_claim_another_array(claims, cause, path):
    entry = {"packed": "0", "dtype": "int8", "shape": [4, 2], "bits": 3, "signed": True}
    members = [(0, npy(np.zeros(3, "u1")))]
    write(path, listing(entry), members)
    assert_same(jaxqlp.load(path), {0: jnp.zeros((4, 2), "int8")})
    write(path, listing(entry | claims), members)
    assert_refused(path, cause)


@pytest.mark.parametrize(
    ("field", "value"),
    [("group", [0]), ("group", 2), ("bits", 0), ("wide_dtype", "f"), ("levels", [[]])],
)
def test_malformed_roundings(field, value, path):
    entry = {"values": array(0), "scale": array(0), "zero_point": None, "divisor": None}
    entry |= {"group": [], "bits": 8, "wide_dtype": "float32", "levels": None}
    write(path, listing(entry | {field: value}), [(0, npy(np.asarray(X)))])
    assert_refused(path, f"{field} must be")


@pytest.mark.parametrize(
    "change",
    [
        *({"group": x} for x in [(1, 1), (1, 2, 1)]),
        *({field: X[:3]} for field in ("scale", "zero_point", "divisor")),
        {"values": CODES[:3], "divisor": None},
    ],
    ids=["group", "axes", "scale", "zero point", "divisor", "values"],
)
def test_a_base_that_disagrees_fits_no_weight(change, path):
    base = dataclasses.replace(ROUNDED, **change)
    for W in (base, dataclasses.replace(BASES["w"][0], base=base)):
        jaxqlp.save(path, [W])
        with pytest.raises(ValueError, match="another model"):
            jaxqlp.load(path, like=[X])


@pytest.mark.parametrize(
    "W",
    [
        jaxqlp.LowRank(X, X),
        *(jaxqlp.FactoredWeight(X, X[:2], None, x) for x in ("rcc", "src", "rx")),
        jaxqlp.FactoredWeight(X, X[:2], X[0], "rc"),
    ],
    ids=["ranks", "columns", "stack", "letter", "pivots"],
)
def test_factors_that_disagree_fit_no_weight(W, path):
    jaxqlp.save(path, [W])
    with pytest.raises(ValueError, match="another model"):
        jaxqlp.load(path, like=[X])


@pytest.mark.parametrize(
    "claims",
    [
        *(
            {"shape": shape}
            for shape in [(10**12,), (7,), (-1,), (-2, -4), (10**30, 0)]
        ),
        *({"descr": descr} for descr in ["|O", "|V0", "<U99999999", "(,"]),
    ],
    ids=str,
)
def test_headers_that_claim_another_array(claims, path):
    write(path, listing(array(0)), [(0, npy(np.asarray(X), **claims))])
    assert_refused(path)


def test_members_that_save_does_not_write(path):
    member = 0, npy(np.zeros(2**21, "f4"))
    write(path, listing(array(0)), [member], zipfile.ZIP_DEFLATED)
    assert_refused(path, "compressed")
    with pytest.warns(UserWarning, match="Duplicate"):
        write(path, listing(array(0)), [member, member])
    assert_refused(path, "same name")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.npy", b"")
        archive.filelist[0].file_size = archive.filelist[0].compress_size = 2**40
    assert_refused(path, "do not fit")


def test_the_unfilled_places_of_all_lists_count_together(path):
    write(path, listing(*(ONE | {"keys": [i, [400_000]]} for i in range(3))))
    with pytest.raises(ValueError, match="over 1,000,000 unfilled"):
        jaxqlp.load(path)


def test_a_later_format_asks_for_an_upgrade(path):
    write(path, {"format": 4})
    with pytest.raises(ValueError, match="has file version 4; upgrade jaxqlp"):
        jaxqlp.load(path)


def test_save_and_load_share_the_limit_on_depth(path):
    deep = functools.reduce(lambda x, _: (x,), range(200), 1)
    jaxqlp.save(path, deep)
    (cycle := []).append(cycle)
    for tree in ([deep], cycle):
        with pytest.raises(ValueError, match="200 levels"):
            jaxqlp.save(path, tree)
    assert jaxqlp.load(path) == jaxqlp.load(path, deep) == deep


def test_save_and_load_share_the_limit_on_size(path, monkeypatch):
    jaxqlp.save(path, "x" * 1000)
    with zipfile.ZipFile(path) as archive:
        size = archive.getinfo("manifest.npy").file_size
    monkeypatch.setattr(manifest, "_MAX_BYTES", size)
    jaxqlp.save(path, "y" * 1000)
    with pytest.raises(ValueError, match="the limit is"):
        jaxqlp.save(path, "z" * 1001)
    assert jaxqlp.load(path) == "y" * 1000
    monkeypatch.setattr(manifest, "_MAX_BYTES", size - 1)
    assert_refused(path, "the limit is")


def test_too_many_values_are_refused_before_they_are_parsed(path):
    with pytest.raises(ValueError, match="the limit is 4,000,000"):
        jaxqlp.save(path, "," * 4_000_000)
    write(path, text := b"[" + b"[]," * 2_000_000 + b"[]]")

    def load():
        with pytest.raises(ValueError, match=f"{DAMAGED}.*the limit is 4,000,000"):
            jaxqlp.load(path)

    assert peak_bytes(load) < 3 * len(text)


def test_reading_makes_no_second_copy(path):
    jaxqlp.save(path, x := np.ones(2**22, "f4"))
    assert peak_bytes(lambda: jaxqlp.load(path)) < 1.1 * x.nbytes
