"""A batch of any kind, as arrays that can be traced and a rest that is static."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import valid_jaxtype

from jaxqlp._base.transforms.trees import is_array
from jaxqlp._models.parameters.selection import path_name


class Batch(NamedTuple):
    """A batch's arrays with their paths, and all that is needed to rebuild it."""

    arrays: Sequence
    paths: tuple[str, ...]
    structure: Any
    others: tuple  # for each leaf, None if it is an array

    @classmethod
    def of(cls, batch: Any) -> "Batch":
        """Flatten a batch, with its mappings and dataclasses, known to JAX or not."""
        pairs, structure = jax.tree.flatten_with_path(_opened(batch))
        leaves = [(path_name(path), _leaf(path_name(path), x)) for path, x in pairs]
        return cls(
            [x for _, x in leaves if is_array(x)],
            tuple(path for path, x in leaves if is_array(x)),
            structure,
            tuple(None if is_array(x) else x for _, x in leaves),
        )

    def with_arrays(self, arrays: Sequence) -> Any:
        """The batch in its own types, holding these arrays."""
        fresh = iter(arrays)
        return self.structure.unflatten(
            [next(fresh) if x is None else x for x in self.others]
        )


def _leaf(path: str, x: Any) -> Any:
    if hasattr(x, "__array__") and not is_array(x):  # a PyTorch tensor, for instance
        x = np.asarray(x)
    if not (valid_jaxtype(x) if is_array(x) else isinstance(x, Hashable)):
        kind = f"an array of {x.dtype}" if is_array(x) else f"a {type(x).__name__}"
        raise TypeError(
            f"{f'The leaf {path!r} of a' if path else 'A'} batch is {kind}, which JAX "
            "can neither trace nor hash. Leave it out, or turn it into numbers."
        )
    return x


def _opened(tree: Any) -> Any:
    def is_container(x: Any) -> bool:
        is_instance = dataclasses.is_dataclass(x) and not isinstance(x, type)
        return is_instance or isinstance(x, Mapping | SimpleNamespace)

    return jax.tree.map(lambda x: _Container(x) if is_container(x) else x, tree)


@jax.tree_util.register_pytree_with_keys_class
class _Container:
    """Flattens an object that JAX does not know, and unflattens to its type."""

    def __init__(self, original: Any) -> None:
        self.original = original

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        x = items = self.original
        if dataclasses.is_dataclass(x):
            items = {f.name: getattr(x, f.name) for f in dataclasses.fields(x)}
        elif not isinstance(x, Mapping):
            items = vars(x)
        children = [(jax.tree_util.DictKey(k), _opened(v)) for k, v in items.items()]
        return children, (type(x), tuple(items))

    @classmethod
    def tree_unflatten(cls, static: tuple, children: Sequence) -> Any:
        kind, names = static
        items = dict(zip(names, children, strict=True))
        if not dataclasses.is_dataclass(kind) and issubclass(kind, Mapping):
            return kind(items)
        x = kind.__new__(kind)  # its __init__ may check or convert arrays
        for name, value in items.items():
            object.__setattr__(x, name, value)
        return x
