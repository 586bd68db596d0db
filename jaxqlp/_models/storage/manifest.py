"""The JSON that lists a tree's leaves and nodes, with its file version and limits."""

import json
import reprlib
from typing import Any

import numpy as np

from jaxqlp._models.frameworks.containers import named_leaves
from jaxqlp._models.storage.archive import Archive
from jaxqlp._models.storage.errors import NewerFileVersion
from jaxqlp._models.storage.leaves import LeafWriter
from jaxqlp._models.storage.structure import MAX_DEPTH, nested, walk

_FILE_VERSION = 3  # stored as "format"
_MAX_BYTES = 64 * 2**20
_MAX_MARKS = 4_000_000  # parsing costs time and memory by the value, not by the byte
_ADVICE = "Keep long lists of numbers in arrays, and long texts as bytes."
_HEADER_BYTES = 128  # which NumPy puts before the text


def members_for(tree: Any) -> dict[str, np.ndarray]:
    """The manifest and the arrays of a tree, if `load` could read them back."""
    writer, entries, nodes = LeafWriter(), [], []
    for start, x in walk(tree):
        if "node" in start:
            nodes.append(start)
        elif entry := _entry(writer, start["path"], x):
            entries.append(start | entry)
        else:
            nodes.append(start | {"node": "omitted"})
    leaves = named_leaves(tree)
    manifest = {"format": _FILE_VERSION, "leaves": entries, "nodes": nodes}
    text = json.dumps(manifest).encode()
    _check_size(_HEADER_BYTES + len(text))
    nested(*_parsed(text), leaves)  # refuses what `load` would
    return {"manifest": np.frombuffer(text, np.uint8), **writer.members}


def read(archive: Archive) -> tuple[list[dict], list[dict]]:
    """The entries of the leaves, and those of the nodes."""
    _check_size(archive.size("manifest"))
    return _parsed(archive.take("manifest").tobytes())


def _entry(writer: LeafWriter, path: str, x: Any) -> dict | None:
    try:
        return writer.entry(x)
    except (TypeError, ValueError, RuntimeError) as error:  # the last if x is deleted
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"The leaf {path!r} cannot be saved. {error}") from None


def _check_size(size: int) -> None:
    if size > _MAX_BYTES:
        raise ValueError(
            f"The manifest takes {size:,} bytes, and the limit is {_MAX_BYTES:,}. "
            f"{_ADVICE}"
        )


def _parsed(text: bytes) -> tuple[list[dict], list[dict]]:
    if (marks := sum(map(text.count, b",[{"))) > _MAX_MARKS:
        raise ValueError(
            f"The manifest has {marks:,} commas and opening brackets, and the limit is "
            f"{_MAX_MARKS:,}. {_ADVICE}"
        )
    match manifest := json.loads(text):
        case {"format": int(number)} if number > _FILE_VERSION:
            raise NewerFileVersion(number)
        case {"format": 1, "leaves": list(entries)}:
            nodes: list[dict] = []
        case {"format": 2 | 3, "leaves": list(entries), "nodes": list(nodes)}:
            pass
        case _:
            raise ValueError(f"This is no manifest: {reprlib.repr(manifest)}.")
    for entry in entries:
        _check_entry(entry, is_node=False)
    for entry in nodes:
        _check_entry(entry, is_node=True)
    if len({entry["path"] for entry in entries}) < len(entries):
        raise ValueError("Two leaves have the same path.")
    return entries, nodes


def _check_entry(entry: Any, is_node: bool) -> None:
    match entry:
        case {"path": str(), "keys": list(keys)} if ("node" in entry) == is_node:
            if len(keys) > MAX_DEPTH:
                raise ValueError(f"It is nested more than {MAX_DEPTH} levels deep.")
        case _:
            raise ValueError(f"This is no entry of a manifest: {reprlib.repr(entry)}.")
