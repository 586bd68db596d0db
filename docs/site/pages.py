"""MkDocs hooks for the pages that are made rather than written.

The changelog is a page too. The home page is the README, and the navigation follows
its table of pages. The reference has a page for the package and each public submodule.
"""

import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text("utf-8")
CHANGELOG = (ROOT / "CHANGELOG.md").read_text("utf-8")
PACKAGE = griffe.load("jaxqlp", search_paths=[ROOT])
SUBMODULES = [m for name, m in sorted(PACKAGE.modules.items()) if name[0] != "_"]
REFERENCE = {f"reference/{m.path}.md": m for m in (PACKAGE, *SUBMODULES)}


def on_config(config: MkDocsConfig) -> None:
    """Set the navigation."""
    rows = re.findall(r"(?m)^\| \[(.+?)\]\(docs/(\w+\.md)\)", README)
    config.nav = [
        {"Home": "index.md"},
        {"Manual": [{title: page} for title, page in rows]},
        {"Reference": [{module.path: page} for page, module in REFERENCE.items()]},
        {"Changelog": "CHANGELOG.md"},
    ]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the pages."""
    pages = {page: _reference(module) for page, module in REFERENCE.items()}
    for page, text in (("index.md", README), ("CHANGELOG.md", CHANGELOG)):
        pages[page] = text.replace("](docs/", "](")
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))


def _reference(module: griffe.Module) -> str:
    names = sorted(set(module.exports) - set(module.modules), key=str.swapcase)
    entries = [f"::: {module.path}.{name}" for name in names]
    return "\n\n".join([f"# {module.path}", module.docstring.value, *entries])
