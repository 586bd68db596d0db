"""An `.npz` archive, read without trusting it.

NumPy's own reader allocates what a header claims, and misses the checksum if that is
less than the member holds.
"""

import io
import math
import os
import zipfile
from typing import Any, BinaryIO

import numpy as np

_CHUNK = 2**18  # bytes read at a time, which stay in cache for the checksum
_ALIGNMENT = 64  # of data within a member; JAX adopts such a buffer without a copy
_MAX_HEADER = 4096  # bytes; 64 axes need less than half of it
_ENCRYPTED = 1  # a flag of a member


def write_archive(file: BinaryIO, members: dict[str, Any]) -> None:
    """Write these arrays uncompressed, each with its checksum."""
    np.savez(file, **members)


class Archive:
    """Gives out each member once, so all of them need no more memory than the file."""

    def __init__(self, file: BinaryIO) -> None:
        size = file.seek(0, os.SEEK_END)
        self._zip = zipfile.ZipFile(file)
        members = self._zip.infolist()
        self._unread = {member.filename: member for member in members}
        if len(self._unread) < len(members):
            raise ValueError("Two members have the same name.")
        if any(x.compress_type or x.flag_bits & _ENCRYPTED for x in members):
            raise ValueError("A member is compressed or encrypted.")
        if sum(x.file_size for x in members) > size or not all(
            x.file_size == x.compress_size and 0 <= x.header_offset < size
            for x in members
        ):
            raise ValueError("The members do not fit in the file.")

    def size(self, name: str) -> int:
        """The bytes that an unread member takes, with its header."""
        if (member := self._unread.get(f"{name}.npy")) is None:
            raise ValueError(f"The member {name!r} is missing, or is used twice.")
        return member.file_size

    def take(self, name: str) -> np.ndarray:
        """A member's array. Its checksum is verified before its header is parsed."""
        data = _aligned(self.size(name))
        with self._zip.open(self._unread.pop(f"{name}.npy")) as member:
            for start in range(0, len(data), _CHUNK):
                chunk = np.frombuffer(member.read(_CHUNK), np.uint8)
                data[start : start + _CHUNK] = chunk
        header = io.BytesIO(data[:_MAX_HEADER].tobytes())
        if np.lib.format.read_magic(header) != (1, 0):
            raise ValueError(f"The member {name!r} has an unknown kind of header.")
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(header)
        values = np.frombuffer(data[header.tell() :], dtype)
        if math.prod(shape) != len(values):
            raise ValueError(
                f"The member {name!r} has {len(values)} entries, but claims {shape}."
            )
        return values.reshape(shape, order="F" if is_fortran else "C")


def _aligned(size: int) -> np.ndarray:
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    return buffer[-buffer.ctypes.data % _ALIGNMENT :][:size]
