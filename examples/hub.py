"""Finding a model's files, in a folder or on Hugging Face, and reading text for it."""

import re
import sys
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

from huggingface_hub import hf_hub_download


def model_file(name: str | Path, file: str) -> Path:
    """One file of a folder, or of the model that the hub knows as "owner/name"."""
    if Path(name).is_dir():
        if not (Path(name) / file).is_file():
            raise ValueError(f"{name} has no {file}")
        return Path(name) / file
    if not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", str(name)):
        raise ValueError(f"{name} is neither a folder nor a name such as owner/model")
    try:
        return Path(hf_hub_download(str(name), file))
    except Exception as error:  # the client raises those of its HTTP library too
        raise ValueError(
            f"{name} is no folder, and its download failed: {error}"
        ) from None


def check_settings(settings: dict[str, Any], supported: dict[str, Any]) -> None:
    """Refuse a variant of the architecture that the example does not compute."""
    for name, value in supported.items():
        if settings.get(name, value) != value:
            raise ValueError(f"{name} must be {value!r}, not {settings[name]!r}")


def read_text(path: Path) -> str:
    """A file in UTF-8, or in UTF-16 with a byte order mark."""
    raw = path.read_bytes()
    is_utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
    try:
        return raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: save the file as UTF-8") from None


def prose(text: str) -> list[str]:
    """The distinct long paragraphs that are nearly all letters and spaces, sorted."""
    paragraphs = {" ".join(p.split()) for p in re.split(r"\n\s*\n", text)}
    return sorted(
        p
        for p in paragraphs
        if len(p) > 200 and sum(c.isalpha() or c == " " for c in p) > 0.92 * len(p)
    )


def manual() -> list[str]:
    """The paragraphs of Python's own manual."""
    return prose("\n\n".join(topics.values()))


def licence() -> str:
    """Python's history and licence."""
    folders = Path(sysconfig.get_path("stdlib")), Path(sys.base_prefix)
    for path in (folder / "LICENSE.txt" for folder in folders):
        if path.is_file():
            return "\n".join(prose(read_text(path)))
    raise ValueError("Python's LICENSE.txt was not found; pass --other-text")
