"""A leaf as an entry of the manifest and some members of the archive, and back."""

import json
import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqlp._base.checks import is_key
from jaxqlp._base.trees import is_array
from jaxqlp._models.storage.archive import Archive
from jaxqlp._models.storage.dtypes import (
    as_stored,
    dtype_named,
    from_stored,
    is_kept_by_jax,
)
from jaxqlp._models.storage.hidden import check_hides_no_array
from jaxqlp._models.weights.factored_weight import FactoredWeight
from jaxqlp._models.weights.kinds import Compressed, is_compressed
from jaxqlp._models.weights.low_rank import LowRank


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

    def _weight(self, W: Compressed) -> dict:
        entry: dict = {"left": self._shared_array(W.left)}
        entry["right"] = self._shared_array(W.right)
        if isinstance(W, FactoredWeight):
            if not isinstance(W.roles, str):
                raise TypeError(f"Its roles must be a string, not {W.roles!r}.")
            entry["roles"] = W.roles
            entry["pivots"] = None if W.pivots is None else self._shared_array(W.pivots)
        return entry

    def _shared_array(self, x: Any) -> dict:
        if id(x) not in self._known:
            self._known[id(x)] = x, self._array(x)
        return self._known[id(x)][1]

    def _array(self, x: Any) -> dict:
        _check_array(x)
        if is_key(x):
            data, name = jax.random.key_data(x), str(jax.random.key_impl(x))
            jax.random.wrap_key_data(data, impl=name)  # refuses a private generator
            return {"array": self._member(np.asarray(data)), "key": name}
        values = np.asarray(x)
        dtype_named(name := str(values.dtype))  # refuses what cannot be read back
        entry: dict = {"array": self._member(as_stored(values)), "dtype": name}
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
            case {"left": left, "right": right, "roles": str(roles), "pivots": pivots}:
                left, right = self._factor(left), self._factor(right)
                pivots = None if pivots is None else self._factor(pivots)
                return FactoredWeight(left, right, pivots, roles)
            case {"left": left, "right": right, **rest} if not rest:
                return LowRank(self._factor(left), self._factor(right))
            case {"value": int() | float() | str() as value}:
                return value
            case {"complex": [float(real), float(imaginary)]}:
                return complex(real, imaginary)
            case {"bytes": str(name)}:
                return self._archive.take(name).tobytes()
        raise ValueError(f"No leaf is described by {reprlib.repr(entry)}.")

    def _factor(self, entry: Any) -> Any:
        if not (isinstance(entry, dict) and is_array(x := self.leaf(entry))):
            raise ValueError(f"No factor is described by {reprlib.repr(entry)}.")
        return x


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
