"""A leaf as an entry of the manifest and some members of the archive, and back."""

import json
import reprlib
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np

from jaxqlp._base.calls.checks import is_key
from jaxqlp._base.transforms.trees import is_array
from jaxqlp._models.storage.archive import Archive
from jaxqlp._models.storage.dtypes import (
    as_stored,
    dtype_named,
    from_stored,
    is_kept_by_jax,
)
from jaxqlp._models.storage.hidden import check_hides_no_array
from jaxqlp._models.storage.packing import packed, packing_of, unpacked
from jaxqlp._models.weights.kinds import Compressed, is_compressed
from jaxqlp._models.weights.low_rank import LowRank
from jaxqlp._models.weights.schema import Part, Static


class LeafWriter:
    """Describes leaves, and collects their arrays in `members`, each object once."""

    def __init__(self) -> None:
        self.members: dict[str, np.ndarray] = {}
        self._known: dict[int, tuple[Any, dict]] = {}  # holding x keeps its id unique

    def entry(self, x: Any) -> dict | None:
        """What the manifest says of x, or None if x has to come from `like`."""
        if is_compressed(x):
            return self._weight(x)
        if is_array(x) or hasattr(x, "shape"):
            return self._shared_array(x)
        if isinstance(x, int | str) and json.loads(json.dumps(x)) != x:
            raise ValueError("It is not valid Unicode; encode it as bytes.")
        if isinstance(x, int | float | str):
            return {"value": x}
        if isinstance(x, complex):
            return {"complex": [x.real, x.imag]}
        if isinstance(x, bytes):
            return {"bytes": self._member(np.frombuffer(x, np.uint8))}
        check_hides_no_array(x)
        return None

    def _weight(self, W: Any) -> dict:
        for name, field in W._schema.items():
            if isinstance(field, Static):  # first, since packing needs valid bits
                field.checked(name, getattr(W, name))
        return {name: self._field(W, name) for name in W._schema}

    def _field(self, W: Any, name: str) -> Any:
        field, x = W._schema[name], getattr(W, name)
        if field is str and not isinstance(x, str):
            raise TypeError(f"Its {name} must be a string, not {x!r}.")
        if not isinstance(field, Part) or (x is None and field.may_be_none):
            return x
        if isinstance(x, field.weights):
            return self._weight(x)
        if field.may_be_array:
            return self._shared_array(x, W.bits if field.is_packed else None)
        kinds = " or a ".join(kind.__name__ for kind in field.weights)
        raise TypeError(f"Its {name} must be a {kinds}, not a {type(x).__name__}.")

    def _shared_array(self, x: Any, bits: int | None = None) -> dict:
        if id(x) not in self._known:
            self._known[id(x)] = x, self._array(x, bits)
        return self._known[id(x)][1]

    def _array(self, x: Any, bits: int | None) -> dict:
        _check_array(x)
        if is_key(x):
            data, name = jax.random.key_data(x), str(jax.random.key_impl(x))
            jax.random.wrap_key_data(data, impl=name)  # refuses a private generator
            return {"array": self._member(np.asarray(data)), "key": name}
        values = np.asarray(x)
        dtype_named(name := str(values.dtype))  # refuses what cannot be read back
        if bits and (packing := packing_of(values, bits)):
            member = self._member(packed(values, packing["bits"]))
            entry: dict = {"packed": member, "dtype": name, **packing}
        else:
            entry = {"array": self._member(as_stored(values)), "dtype": name}
        if isinstance(x, np.generic):
            entry["scalar"] = True
        elif getattr(x, "weak_type", False):
            entry["weak"] = True
        return entry

    def _member(self, x: np.ndarray) -> str:
        self.members[name := str(len(self.members))] = x
        return name


def _check_array(x: Any) -> None:
    if not is_array(x):
        raise TypeError(
            f"Only JAX and NumPy arrays can be saved, not a {type(x).__name__}."
        )
    if isinstance(x, jax.core.Tracer):
        raise TypeError("It is traced; call save outside jit, grad and vmap.")
    if isinstance(x, str | bytes) and len(np.asarray(x).item()) < len(x):
        raise ValueError("NumPy drops its trailing zeros; use Python's str or bytes.")
    if isinstance(x, np.ma.MaskedArray) and x.mask.tobytes().strip(b"\0"):
        raise TypeError("Its mask would be lost; save .data and .mask as two leaves.")


class LeafReader:
    """Builds leaves. Entries that name the same members give the same object."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._known: dict[str, Any] = {}

    def leaf(self, entry: dict) -> Any:
        """The inverse of `LeafWriter.entry`."""
        entry = {name: x for name, x in entry.items() if name not in ("path", "keys")}
        if (text := repr(entry)) not in self._known:
            self._known[text] = self._built(entry)
        return self._known[text]

    def _built(self, entry: dict) -> Any:
        match entry:
            case {"array": str(name), "key": str(generator)}:
                data = jnp.asarray(self._archive.take(name))
                return jax.random.wrap_key_data(data, impl=generator)
            case {"array": str(name), "dtype": str(dtype)}:
                return _restored(from_stored(self._archive.take(name), dtype), entry)
            case {"packed": str(name), "dtype": str()}:
                return _restored(unpacked(self._archive.take(name), entry), entry)
        for kind in get_args(Compressed):
            if _is_kind(entry, kind):
                fields = kind._schema.items()
                return kind(**{name: self._field(entry, name, x) for name, x in fields})
        match entry:
            case {"value": int() | float() | str() as value}:
                return value
            case {"complex": [float(real), float(imaginary)]}:
                return complex(real, imaginary)
            case {"bytes": str(name)}:
                return self._archive.take(name).tobytes()
        raise ValueError(f"No leaf is described by {reprlib.repr(entry)}.")

    def _field(self, entry: dict, name: str, field: Any) -> Any:
        x = entry.get(name, "missing")
        if isinstance(field, Static):  # JSON has made lists of the tuples
            return field.checked(name, tuple(x) if type(x) is list else x)
        if field is str or (x is None and field.may_be_none):
            return x
        part = self.leaf(x) if isinstance(x, dict) else None
        if isinstance(part, field.weights) or (field.may_be_array and is_array(part)):
            return part
        role = name if field.weights else "factor"
        raise ValueError(f"No {role} is described by {reprlib.repr(x)}.")


def _is_kind(entry: dict, kind: Any) -> bool:
    """Whether an entry has all the parts and strings of this class of weight."""
    if kind is LowRank:  # with any more, it may be a damaged FactoredWeight
        return entry.keys() == kind._schema.keys()
    return all(
        isinstance(entry.get(name), str) if field is str else name in entry
        for name, field in kind._schema.items()
        if not isinstance(field, Static)
    )


def _restored(x: np.ndarray, entry: dict) -> Any:
    """A JAX array if that loses nothing, with the weak type that it had."""
    if entry.get("scalar"):
        return x[()]
    if not is_kept_by_jax(x.dtype):
        return x
    if entry.get("weak"):  # only a Python number can make a weak type
        weak = jnp.full(x.shape, x.dtype.type(0).item())
        if weak.dtype == x.dtype:
            return weak.at[...].set(x)
    try:
        return jax.device_put(x)
    except jax.errors.JaxRuntimeError as error:
        if "Unknown NumPy dtype" not in str(error):  # JAX names some that XLA lacks
            raise
        return x
