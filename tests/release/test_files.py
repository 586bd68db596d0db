"""What `write_files.py` saved still opens, whole."""

import dataclasses

import pytest

import jaxqlp
from tests.models.storage.stored import assert_same, manifest_of
from tests.release.writers.write_files import FOLDER, trees

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("name", ["leaves", "calibration", "state"])
def test_format_1_with_like(name):
    tree = trees(1)[name]
    assert_same(jaxqlp.load(FOLDER / f"{name}_1.npz", like=tree), tree)


def test_format_1_without_like():
    assert_same(jaxqlp.load(FOLDER / "leaves_1.npz"), trees(1)["leaves"])
    use = trees(1)["calibration"]["layer/w"]  # its axes are not in the file
    arrays = {"layer/w": {"statistics": use.statistics, "entries": use.entries}}
    assert_same(jaxqlp.load(FOLDER / "calibration_1.npz"), arrays)
    assert_same(jaxqlp.load(FOLDER / "state_1.npz"), trees(1)["state"])


def test_a_function_of_like_may_hold_arrays():
    tree = trees(1)["state"]
    like = tree | {"f": lambda: tree}
    assert jaxqlp.load(FOLDER / "state_1.npz", like)["f"] is like["f"]


def test_format_2(tmp_path):
    path, tree = FOLDER / "kinds_2.npz", trees(2)["kinds"]
    assert_same(jaxqlp.load(path, like=tree), tree)
    jaxqlp.save(tmp_path / "today", tree)
    assert manifest_of(tmp_path / "today")["leaves"] == manifest_of(path)["leaves"]
    del tree["function"]
    assert_same(found := jaxqlp.load(path), tree)
    assert found["tied"][0] is found["tied"][1]


def test_like_gives_a_use_of_format_2_its_operation():
    tree = trees(2)["kinds"]
    use = dataclasses.replace(tree["calibration"]["layer/w"], operation="lookup")
    tree["calibration"]["layer/w"] = use
    assert_same(jaxqlp.load(FOLDER / "kinds_2.npz", like=tree), tree)
