"""What an `Operator`'s function computed when the `Operator` was made.

`jax.jit` knows the function by identity alone. With this beside it, a change in what it
closes over makes another key.
"""

import hashlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import use_abstract_mesh
from jax.tree_util import Partial

from jaxqlp._base.calls.host_memory import snapshot
from jaxqlp._base.calls.programs import Recording
from jaxqlp._base.transforms.trees import Static


class Closure:
    """A trace of `product(arrays, column)`, and the values that it closed over."""

    def __init__(self, product: Callable, *types: Any) -> None:
        self._types, self._mesh = types, jax.sharding.get_abstract_mesh()
        self.recording, held = Recording.of(product, *self._types)
        self.constants = snapshot(held)
        self._key = self.recording, *map(_contents, self.constants)

    def has_changed(self, product: Callable) -> bool:
        """Whether the product now computes something else.

        One whose traces always differ, as by a new callback in each, has not.
        """
        with suppress(Exception), use_abstract_mesh(self._mesh):
            now = Closure(product, *self._types)
            return now != self and now == Closure(product, *self._types)
        return False

    def by_columns(self, arrays: list) -> Callable[[Array], Array]:
        """The product with a block, as a pytree that closes over no values."""
        recording = self.recording

        def product(constants: list, arrays: list, X: Array) -> Array:
            def one(x: Array) -> Array:
                return recording(constants, arrays, x[:, None])[:, 0]

            return jax.vmap(one, 1, 1)(X)

        return Partial(product, self.constants, arrays)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Closure) and self._key == other._key


def _contents(x: Any) -> Hashable:
    """A JAX array cannot change, so its identity will do."""
    if not isinstance(x, np.ndarray | np.generic | float | complex):
        return Static(x)
    values = np.asarray(x)
    digest = hashlib.sha256(values.ravel("A").view(np.uint8).data).digest()
    return values.dtype, values.shape, values.flags.fnc, digest
