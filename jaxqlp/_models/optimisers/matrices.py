"""A leaf seen as a stack of matrices, on whatever mesh it is."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import PartitionSpec

from jaxqlp._base.calls.dispatch import Axes, over_batch
from jaxqlp._base.transforms.meshes import spec_of
from jaxqlp._models.parameters import roles


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class View:
    """A pytree without leaves, so that only leaves that are read alike share a loop."""

    roles: str
    shape: tuple[int, ...]
    split: tuple[Any, ...]  # the leaf's explicit mesh axes
    is_transposed: bool  # the rows are the layer's outputs

    @classmethod
    def of(cls, x: Any, letters: str, may_transpose: bool = True) -> "View":
        """For roles with the inputs as rows. Transposing spares a copy of the leaf."""
        own = roles.as_stored(letters) if may_transpose else letters
        split = spec_of(x) if isinstance(x, Array) else (None,) * x.ndim
        return cls(own, x.shape, split, own != letters)

    @property
    def stack(self) -> tuple[int, ...]:
        """The shape of the layers."""
        return roles.matrix_shape(self.roles, self.shape)[:-2]

    @property
    def sides(self) -> tuple[int, ...]:
        """(m, n)."""
        return roles.matrix_shape(self.roles, self.shape)[-2:]

    def spec(self, layout: str | None = None) -> PartitionSpec:
        """The leaf's, or that of a stack with a layout as in `dispatch.py`."""
        if layout is None:
            return PartitionSpec(*self.split)
        *stack, m, n = roles.matrix_spec(self.roles, self.split)
        return Axes(tuple(stack), m, n).specs(layout)

    def matrices(self, x: Array) -> Array:
        """The leaf as (..., m, n)."""
        return roles.as_matrices(self.roles, x)

    def leaf(self, M: Array) -> Array:
        """The inverse of `matrices`."""
        return roles.from_matrices(self.roles, self.shape, M)

    def each(self, function: Callable, own: tuple, shared: tuple = ()) -> Any:
        """`function(*own, *shared)` for each layer of the stacks in `own`."""
        call = over_batch(lambda own, shared: function(*own, *shared), len(self.stack))
        return call(own, shared)
