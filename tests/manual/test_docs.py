"""Every example in a docstring, the README or the manual runs."""

import doctest
import pkgutil
import re
from pathlib import Path

import griffe
import jax
import jax.numpy as jnp
import pytest

import jaxqlp
from tests.helpers import quick
from tests.optional import needs, nnx

ROOT = Path(__file__).parents[2]
MODULES = "jaxqlp", "jaxqlp.gallery", "jaxqlp.nnx", "jaxqlp.optax", "jaxqlp.sklearn"
PACKAGE = griffe.load("jaxqlp", search_paths=[ROOT])  # reads, and imports nothing
PUBLIC = [
    f"{module.path}.{name}"
    for module in (PACKAGE, *PACKAGE.modules.values())
    if module.path in MODULES
    for name in module.exports
    if name not in module.modules
]
REFERENCE = (ROOT / "docs/api.md").read_text("utf-8")
PAGES = [
    p
    for p in (ROOT / "README.md", *ROOT.glob("docs/*.md"))
    if "```python" in p.read_text("utf-8")
]


@pytest.fixture(autouse=True)
def _default_settings():
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.enable_x64(False),
    ):
        yield


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    if ".nnx." in name:
        needs(nnx)
    names = {"jax": jax, "jnp": jnp, "jaxqlp": jaxqlp, "nnx": nnx}
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(
        pkgutil.resolve_name(name), name, module=False, globs=names
    ):
        runner.run(test)
    assert runner.tries > 0 and runner.failures == 0
    assert re.search(rf"(^|`|\.){name.split('.')[-1]}[(`]", REFERENCE, re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [quick(x) if x.name == "README.md" else x for x in sorted(PAGES)],
    ids=lambda page: page.name,
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    assert any("assert" in block for block in blocks)
    names = {"__name__": "page"}
    for block in blocks:
        if "import nnx" in block:
            needs(nnx)
        exec(compile(block, page.name, "exec"), names)
