"""Small numbers at a few bits each, with the first in the lowest bits of a byte."""

import math
import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqlp._models.storage.dtypes import dtype_named

_CHUNK = 2**18  # numbers at a time; each eight of them fill whole bytes


def packing_of(x: np.ndarray, bits: int) -> dict | None:
    """The fewest bits, from `bits` up, that hold all of x; None if none are saved."""
    if not (x.ndim and x.size and (own := _own_bits(x.dtype))):
        return None
    signed, needed = False, own
    if jnp.issubdtype(x.dtype, np.integer):
        low, high = _extremes(x)
        signed = low < 0
        needed = max(high, ~low).bit_length() + signed
    bits = min(max(bits, needed), own)
    if bits > 8 or bits == 8 * x.itemsize:
        return None
    return {"shape": list(x.shape), "bits": bits, "signed": signed}


def packed(x: np.ndarray, bits: int) -> np.ndarray:
    """The lowest bits of each number, in ⌈size · bits / 8⌉ bytes."""
    x, data = x.ravel(), np.empty(_bytes(x.size, bits), np.uint8)
    for start in range(0, x.size, _CHUNK):
        part = x[start : start + _CHUNK]
        codes = part.view(np.uint8) if x.itemsize == 1 else part.astype(np.uint8)
        place = data[_bytes(start, bits) : _bytes(start + _CHUNK, bits)]
        words = np.zeros(-(-len(codes) // 8), "<u8")
        for i in range(8):
            column = (codes[i::8] & (2**bits - 1)).astype("<u8")
            words[: len(column)] |= column << (i * bits)
        place[:] = words.view(np.uint8).reshape(-1, 8)[:, :bits].ravel()[: len(place)]
    return data


def unpacked(data: np.ndarray, entry: dict) -> np.ndarray:
    """The inverse of `packed`. The entry's claims are checked before allocating."""
    shape, bits, table = _claims(entry)
    if (data.dtype, data.shape) != (np.uint8, (_bytes(math.prod(shape), bits),)):
        raise ValueError(
            f"The member {entry['packed']!r} is {data.dtype}{list(data.shape)}, but "
            f"claims {reprlib.repr(shape)} numbers of {bits} bits."
        )
    x = np.empty(math.prod(shape), table.dtype)
    for start in range(0, x.size, _CHUNK):
        part = data[_bytes(start, bits) : _bytes(start + _CHUNK, bits)]
        rows = np.pad(part, (0, -len(part) % bits)).reshape(-1, bits)
        words = np.pad(rows, [(0, 0), (0, 8 - bits)]).view("<u8").ravel()
        for i in range(8):
            column = x[start + i : start + _CHUNK : 8]
            column[:] = table[(words[: len(column)] >> (i * bits)) & (2**bits - 1)]
    return x.reshape(shape)


def _claims(entry: dict) -> tuple[list[int], int, np.ndarray]:
    """The shape, the bits, and the number that each pattern of bits stands for."""
    match entry:
        case {"shape": list(shape), "bits": int(bits), "signed": bool(signed)} if (
            0 < len(shape) <= 64
            and all(type(n) is int and 0 < n < 2**63 for n in shape)
            and 0 < bits <= min(_own_bits(dtype := dtype_named(entry["dtype"])), 8)
        ):
            codes: Any = np.arange(2**bits)
            if not jnp.issubdtype(dtype, np.integer):
                return shape, bits, codes.astype(np.uint8).view(dtype)
            if signed:
                codes[2 ** (bits - 1) :] -= 2**bits
            if not signed or jnp.issubdtype(dtype, np.signedinteger):
                return shape, bits, codes.astype(dtype)
    raise ValueError(f"No packed array is described by {reprlib.repr(entry)}.")


def _own_bits(dtype: np.dtype) -> int:
    """The width of an integer or of a one-byte float; 0 for what is never packed."""
    is_integer = jnp.issubdtype(dtype, np.integer) and dtype.kind != "m"
    is_tiny = jnp.issubdtype(dtype, np.floating) and dtype.itemsize == 1
    can_pack = dtype.isnative and (is_integer or is_tiny)
    return jax.dtypes.itemsize_bits(dtype) if can_pack else 0


def _extremes(x: np.ndarray) -> tuple[int, int]:
    if x.dtype.kind not in "iu":  # NumPy compares int4 slowly
        x = x.astype(np.int8)
    return int(x.min()), int(x.max())


def _bytes(count: int, bits: int) -> int:
    return -(-count * bits // 8)
