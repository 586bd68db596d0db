"""A weight matrix stored as two thin factors."""

import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxqlp._base.contraction import matmul
from jaxqlp._base.dispatch import spec_of
from jaxqlp._models.parameters.placement import placed
from jaxqlp._models.tracing.products import dtype_between
from jaxqlp._models.weights.schema import Part, Schema, part_shapes, stacks_broadcast
from jaxqlp._operands.host_arrays import common_dtype


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LowRank:
    """The matrix `left @ right`, as a trainable pytree node that stands in for it.

    `x @ W`, `W @ x`, `W.T` and `W[rows]` work without forming the matrix. Products
    use the precision that a plain `@` would.

    Attributes:
        left: (..., m, r).
        right: (..., r, n).

    Example:
        >>> W = jaxqlp.LowRank(jnp.ones((6, 2)), jnp.ones((2, 4)))
        >>> W.shape, (jnp.ones(6) @ W).tolist()
        ((6, 4), [12.0, 12.0, 12.0, 12.0])
    """

    left: Array
    right: Array

    _schema: ClassVar[Schema] = {"left": Part(), "right": Part()}
    __array_ufunc__ = None  # makes `numpy_array @ W` call __rmatmul__

    @property
    def shape(self) -> tuple[int, ...]:
        """(..., m, n)."""
        return (*self.left.shape[:-1], self.right.shape[-1])

    @property
    def ndim(self) -> int:
        """The length of `shape`."""
        return self.left.ndim

    @property
    def size(self) -> int:
        """The number of entries of the matrices, not of the factors."""
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the factors."""
        return self.left.dtype

    @property
    def rank(self) -> int:
        """r, the inner size of the factors."""
        return self.left.shape[-1]

    @property
    def mT(self) -> "LowRank":
        """The transpose of each matrix, (..., n, m)."""
        return LowRank(self.right.swapaxes(-1, -2), self.left.swapaxes(-1, -2))

    @property
    def T(self) -> "LowRank":
        """The transpose of a single matrix, (n, m)."""
        if self.ndim > 2:
            raise ValueError(f"A stack of shape {self.shape} has no .T; use .mT.")
        return self.mT

    def astype(self, dtype: Any) -> "LowRank":
        """Cast both factors.

        Example:
            >>> W = jaxqlp.LowRank(jnp.ones((6, 2)), jnp.ones((2, 4)))
            >>> W.astype(jnp.bfloat16).dtype.name
            'bfloat16'
        """
        return LowRank(self.left.astype(dtype), self.right.astype(dtype))

    def reconstruct(self) -> Array:
        """Form the matrix, (..., m, n), at full precision and in the factors' dtype.

        Example:
            >>> jaxqlp.LowRank(jnp.ones((1, 2)), jnp.ones((2, 3))).reconstruct().shape
            (1, 3)
        """
        wide = self.astype(common_dtype(self.dtype))
        spec = PartitionSpec(*spec_of(self.left)[:-1], spec_of(self.right)[-1])
        dtype = jax.dtypes.canonicalize_dtype(self.dtype)  # NumPy's may be too wide
        return placed(matmul, spec, wide.left, wide.right).astype(dtype)

    def __matmul__(self, x: Any) -> Array:
        if x.ndim == 1:
            return (self @ x[:, None])[..., 0]
        return through_factors(x.mT, self.right.mT, self.left.mT).mT

    def __rmatmul__(self, x: Any) -> Array:
        if x.ndim == 1:
            return (x[None, :] @ self)[..., 0, :]
        return through_factors(x, self.left, self.right)

    def __getitem__(self, index: Any) -> Any:
        """Layers of a stack, as a `LowRank`; rows of one matrix, as an array."""
        if index is Ellipsis:  # how Flax NNX reads a variable
            return self.reconstruct()
        if isinstance(index, tuple) or index is None:
            raise TypeError(
                f"A LowRank takes an index of its first axis only, not {index}. Call "
                ".reconstruct() first."
            )
        if self.ndim > 2:
            return LowRank(self.left[index], self.right[index])
        left = jnp.asarray(self.left)
        if spec_of(left)[0] is None or isinstance(index, slice):
            return jnp.matmul(left[index], self.right)
        index = jnp.asarray(index)
        rows = placed(lambda x, i: x[i], PartitionSpec(*spec_of(index)), left, index)
        return jnp.matmul(rows, self.right)

    def __len__(self) -> int:
        return len(self.left)

    def __iter__(self) -> Iterator[Any]:  # JAX clamps indices, so [] would never end
        return (self[i] for i in range(len(self)))

    def _parts_agree(self) -> bool:
        left, right, *_ = part_shapes(self)
        has_rank = min(len(left), len(right)) >= 2 and left[-1] == right[-2]
        return has_rank and stacks_broadcast(left[:-2], right[:-2])


def through_factors(
    x: Any, left: Any, right: Any, precision: Any = None, **options: Any
) -> Array:
    """`x @ left @ right`. The options are those of the second `jnp.matmul`."""
    dtype = options.pop("preferred_element_type", None)
    narrow = _narrowed(x, left, precision)
    if dtype_between(x, left) is None:
        options["preferred_element_type"] = dtype
        return jnp.matmul(narrow, right, precision=precision, **options)
    y = jnp.matmul(narrow, right.astype(narrow.dtype), precision=precision, **options)
    return y.astype(x.dtype if dtype is None else dtype)


def _narrowed(x: Any, factor: Any, precision: Any) -> Array:
    """`x @ factor`, summed over any devices that share the contracted axis."""
    product = partial(
        jnp.matmul, precision=precision, preferred_element_type=dtype_between(x, factor)
    )
    if spec_of(factor)[-2] is None:
        return product(x, factor)
    stack = [None] * (factor.ndim - max(x.ndim, 2))
    return placed(product, PartitionSpec(*stack, *spec_of(x)[:-1]), x, factor)
