"""A call written against a signature in `signatures.json` means the same today."""

import inspect
import json
import pkgutil
from collections import Counter
from functools import cache
from importlib.util import find_spec

import pytest

import jaxqlp
from tests.optional import needs, nnx
from tests.release.writers.write_format_1 import HERE, signatures

pytestmark = pytest.mark.quick
RELEASED = json.loads((HERE / "signatures.json").read_text("utf-8"))


@cache
def signatures_beside(name):
    """Those of the package, and of the submodule if this names one."""
    if name == "nnx":
        needs(nnx)
    is_module = find_spec(f"jaxqlp.{name}") is not None
    return signatures(["jaxqlp", *[f"jaxqlp.{name}"] * is_module])


def breaks(old, new):
    """The ways in which a call that fitted `old` could fail or change with `new`."""
    places = {name: i for i, (name, _, _) in enumerate(new)}
    for i, (name, kind, default) in enumerate(old):
        if name not in places:
            yield f"{name} is gone"
            continue
        _, new_kind, new_default = new[places[name]]
        if kind.startswith("POSITIONAL") and places[name] != i:
            yield f"{name} has moved"
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is now {new_kind}"
        if default not in (None, new_default):
            yield f"{name} has lost its default"
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("VAR"):
            yield f"{name} is newly required"


@pytest.mark.parametrize("path", RELEASED)
def test_released_name(path):
    today = signatures_beside(path.split(".")[1])
    assert path in today
    assert (RELEASED[path] is None) == (today[path] is None)
    assert not list(breaks(RELEASED[path] or [], today[path] or []))


def test_every_public_name_is_pinned():
    needs(nnx)
    assert not signatures().keys() - RELEASED.keys()


def test_each_kind_of_break_is_noticed():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert not list(breaks([a], [a, b]))
    for new in ([a], [b, a], [a, [*b[:2], None]], [a, ["b", "KEYWORD_ONLY", "1"]]):
        assert list(breaks([a, b], new))
    assert list(breaks([b], [b, a])) == ["a is newly required"]


def test_public_names_report_a_public_module():
    for name in jaxqlp.__all__:
        x = getattr(jaxqlp, name)
        assert inspect.ismodule(x) or x.__module__ == "jaxqlp"


def test_no_folder_has_over_fifteen_files():
    roots = (HERE.parents[1] / name for name in ("jaxqlp", "tests", "benchmarks"))
    counts = Counter(path.parent for root in roots for path in root.rglob("*.py"))
    assert max(counts.values()) <= 15, counts.most_common(1)


def test_private_code_is_in_folders():
    modules = pkgutil.iter_modules(jaxqlp.__path__)
    assert all(module.ispkg == module.name.startswith("_") for module in modules)
