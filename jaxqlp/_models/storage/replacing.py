"""Replacing a file so that a reader, or a crash, finds the old one or the new one."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file, which takes this one's place and permissions once it is whole."""
    path = Path(os.path.realpath(path))  # a link stays, and its target is replaced
    old = _status(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".jaxqlp-{secrets.token_hex(8)}.partial")
    create = partial(os.open, mode=0o666 if old is None else 0o600)
    try:
        with open(draft, "xb", opener=create) as file:
            yield file
            file.flush()
            if old is not None:
                _inherit(draft, old)
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    _flush_folder(path.parent)


def _status(path: Path) -> os.stat_result | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(status.st_mode):
        error = IsADirectoryError if stat.S_ISDIR(status.st_mode) else ValueError
        raise error(f"{path} is not a regular file, so save cannot replace it.")
    return status


def _inherit(path: Path, old: os.stat_result) -> None:
    """Take the group, owner and mode, as far as the user and the file system may."""
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError, AttributeError):  # Windows has no chown
            os.chown(path, owner, group)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


def _flush_folder(folder: Path) -> None:
    """Make the renaming last, on the systems that can flush a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
