"""A weight of any shape, stored as factors that may be pivoted."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxqlp._algorithms.results.arithmetic import matrix_dtype
from jaxqlp._base.transforms.meshes import spec_of
from jaxqlp._base.transforms.trees import flatten
from jaxqlp._models.parameters import roles
from jaxqlp._models.parameters.placement import placed, replicated
from jaxqlp._models.tracing.products import Pivoted, Product
from jaxqlp._models.weights.low_rank import LowRank, alike, check_cast
from jaxqlp._models.weights.schema import Part, Schema, part_shapes, stacks_broadcast
from jaxqlp._models.weights.stand_in import StandIn
from jaxqlp._operands.reading.host_arrays import common_dtype


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FactoredWeight(StandIn):
    """What `compress` stores where a `LowRank` cannot: several axes, or pivots.

    It is a trainable pytree node. Run its model through `factored`; `x @ W`,
    `W @ x`, `W.T` and `W[index]` also work without.

    Attributes:
        left: (*stack, *rows, r).
        right: (*stack, r, *columns). With pivots it is (*stack, r, n − r), for the
            columns that are not pivots; the pivot columns are `left` itself.
        pivots: None, or (*stack, *columns): positive at the r pivots and negative
            elsewhere. Signs, unlike integers, pass through `jax.grad`, and they
            survive weight decay and casts.
        roles: a letter for each axis of the weight: "r" if it is among the rows,
            "c" the columns and "s" the stack. Leading "s" are left out.

    Example:
        >>> left, right = jnp.ones((6, 2)), jnp.ones((2, 3, 4))
        >>> W = jaxqlp.FactoredWeight(left, right, None, "rcc")
        >>> W.shape, W.rank
        ((6, 3, 4), 2)
    """

    left: Array
    right: Array
    pivots: Array | None
    roles: str = dataclasses.field(metadata={"static": True})

    _schema: ClassVar[Schema] = {
        "left": Part(),
        "right": Part(),
        "roles": str,
        "pivots": Part(may_be_none=True),
    }

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the weight."""
        return self._per_axis(np.shape)

    @property
    def ndim(self) -> int:
        """The length of `shape`."""
        return self.left.ndim - 1 + self.roles.count("c")

    @property
    def dtype(self) -> np.dtype:
        """The factors' dtype. If they differ or are integers, a float that fits."""
        return matrix_dtype((self.left, self.right))

    @property
    def rank(self) -> int:
        """r, the inner size of the factors."""
        return self.left.shape[-1]

    @property
    def T(self) -> "FactoredWeight":
        """The transpose of a single matrix."""
        if self.ndim > 2:
            raise ValueError(f"A weight of shape {self.shape} has no .T.")
        return dataclasses.replace(self, roles=self.roles[::-1])

    def astype(self, dtype: Any) -> "FactoredWeight":
        """Cast the factors.

        Example:
            >>> W = jaxqlp.FactoredWeight(jnp.ones((6, 2)), jnp.eye(2, 4), None, "cr")
            >>> W.astype(jnp.bfloat16).dtype.name
            'bfloat16'
        """
        check_cast(self, dtype)
        return jax.tree.map(lambda x: x.astype(dtype), self)

    def reconstruct(self) -> Array:
        """Form the weight, at full precision and in the factors' dtype.

        Example:
            >>> W = jaxqlp.FactoredWeight(jnp.ones((6, 2)), jnp.eye(2, 4), None, "cr")
            >>> W.reconstruct().shape
            (4, 6)
        """
        return _reconstruct(self)

    def _view(self, name: str) -> Product | Pivoted:
        return _as_view(name, alike(self))

    def _parts_agree(self) -> bool:
        left, right, *pivots = part_shapes(self)
        depth = len(left) - 1 - self.roles.count("r")
        if set(self.roles) - set("src") or depth < self.roles.count("s"):
            return False
        stack, rank, axes = left[:depth], left[-1], depth + self.roles.count("c")
        if not pivots:
            has_rank = len(right) == axes + 1 and right[depth] == rank
            return has_rank and stacks_broadcast(stack, right[:depth])
        [signs] = pivots
        expected = *stack, rank, math.prod(signs[depth:]) - rank
        return (len(signs), signs[:depth], right) == (axes, stack, expected)

    def _per_axis(self, read: Any) -> tuple:
        """Something that each axis of the factors has, for each axis of the weight."""
        letters, left = self.roles.rjust(self.ndim, "s"), read(self.left)
        depth = letters.count("s")
        columns = read(self.right)[1:] if self.pivots is None else read(self.pivots)
        return roles.interleaved(letters, left[:depth], left[depth:], columns[depth:])


Factored = LowRank | FactoredWeight


def general(W: Factored) -> FactoredWeight:
    """Either kind of factors, as the more general."""
    return FactoredWeight(W.left, W.right, None, "rc") if isinstance(W, LowRank) else W


def factor_specs(W: Factored, split: tuple) -> Any:
    """Partition specs that split each factor as its side of the weight is split."""
    stack, rows, columns = roles.grouped(general(W).roles.rjust(len(split), "s"), split)
    specs = [(*stack, *rows, None), (*stack, None, *columns)]
    if general(W).pivots is not None:  # n − r columns do not divide evenly
        specs[1:] = (*stack, None, None), (*stack, *columns)
    return flatten(W)[1].unflatten(PartitionSpec(*spec) for spec in specs)


def _as_view(name: str, W: FactoredWeight) -> Product | Pivoted:
    letters = W.roles.rjust(W.ndim, "s")
    depth = letters.count("s")

    def spread(x: Array, spanned: str) -> Array:
        """Order x's leading axes as the weight's, with ones for those it lacks."""
        axes = sorted(range(W.ndim), key=lambda i: "src".index(letters[i]))
        kept = [i for i in axes if letters[i] in spanned]
        x = jnp.moveaxis(x, range(len(kept)), [sorted(kept).index(i) for i in kept])
        return jnp.expand_dims(x, [i for i in axes if i not in kept])

    left = spread(W.left, "sr")
    if W.pivots is None:
        right = spread(jnp.moveaxis(W.right, depth, -1), "sc")
        return Product((left, right), name, W.shape)
    slots = replicated(lambda pivots: _slots(pivots, depth, W.rank), W.pivots)
    return Pivoted((left, spread(slots, "sc"), spread(W.right, "s")), name, W.shape)


def _slots(pivots: Array, depth: int, rank: int) -> Array:
    """Each column's place when the pivots come first, and both groups keep order."""
    is_pivot = pivots.real.reshape(*pivots.shape[:depth], -1) > 0
    before, others = (
        jnp.cumsum(x, axis=-1, dtype=jnp.int32) for x in (is_pivot, ~is_pivot)
    )
    return (jnp.where(is_pivot, before, rank + others) - 1).reshape(pivots.shape)


@jax.jit
def _reconstruct(W: FactoredWeight) -> Array:
    def form(W: FactoredWeight) -> Array:
        return _as_view("", W.astype(common_dtype(W.dtype))).form().astype(W.dtype)

    return placed(form, PartitionSpec(*W._per_axis(spec_of)), W)
