"""The static fields of a `Quantized`, in a manifest and back."""

import reprlib
from typing import Any

from jaxqlp._models.storage.dtypes import dtype_named
from jaxqlp._models.weights.quantized import Quantized

_FIELDS = "group", "bits", "wide_dtype", "levels"


def rounding_of(W: Quantized) -> dict[str, Any]:
    """W's static fields, if they would be read back as they are."""
    return _checked({name: getattr(W, name) for name in _FIELDS})


def rounding_in(entry: dict) -> dict[str, Any]:
    """The inverse of `rounding_of`, after JSON has made lists of the tuples."""
    fields = {name: entry.get(name, "missing") for name in _FIELDS}
    return _checked({k: tuple(x) if type(x) is list else x for k, x in fields.items()})


def _checked(fields: dict[str, Any]) -> dict[str, Any]:
    group, bits, wide_dtype, levels = fields.values()
    for name, is_valid, kind in (
        ("group", _holds(group, int) and all(n > 0 for n in group), "a tuple of sizes"),
        ("bits", type(bits) is int and bits > 0, "a positive int"),
        ("wide_dtype", _names_a_dtype(wide_dtype), "a name such as 'float32'"),
        ("levels", levels is None or _holds(levels, int | float), "a tuple of floats"),
    ):
        if not is_valid:
            found = reprlib.repr(fields[name])
            raise ValueError(f"A Quantized's {name} must be {kind}, not {found}.")
    return fields


def _holds(x: Any, kind: Any) -> bool:
    return type(x) is tuple and all(isinstance(item, kind) for item in x)


def _names_a_dtype(x: Any) -> bool:
    try:
        return isinstance(x, str) and dtype_named(x).name == x
    except TypeError:
        return False
