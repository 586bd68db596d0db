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

from jaxqlp._algorithms.results import arithmetic
from jaxqlp._algorithms.results.result import QLP
from jaxqlp._base.calls.host_memory import on_device
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.meshes import spec_of
from jaxqlp._models.parameters.placement import placed
from jaxqlp._models.tracing.products import dtype_between
from jaxqlp._models.weights.schema import Part, Schema, part_shapes, stacks_broadcast
from jaxqlp._operands.kinds.factor_pair import FactorPair, has_factors
from jaxqlp._operands.reading.host_arrays import broadcast_batch, common_dtype


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LowRank:
    """The matrix `left @ right`, as a trainable pytree node that stands in for it.

    `x @ W`, `W @ x`, `W.T` and `W[rows]` work without forming the matrix. Products
    use the precision that a plain `@` would.

    `a + b`, `a - b`, `-a`, `c * a`, `a / c` and `a @ b` are exact, and each gives a
    `LowRank`. The other matrix may be a `QLP` or another result, and c is a scalar, or
    (..., 1, 1) for a batch. A sum's rank is the sum of the ranks, until `truncate`.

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

    @classmethod
    def of(cls, f: Any) -> "LowRank":
        """The matrix that a result stands for, such as a `QLP` or `Eigenpairs`.

        The left factor takes the singular values. For factors of equal size, as
        training prefers, use `LowRank(*f.factors())`.

        Example:
            >>> a = jaxqlp.LowRank.of(jaxqlp.qlp(jnp.ones((6, 4)), 1))
            >>> (a + 2 * a).rank, (a + 2 * a).reconstruct()[0].round().tolist()
            (2, [3.0, 3.0, 3.0, 3.0])
        """
        if not has_factors(f):
            raise TypeError(
                f"f must be the result of a factorisation, not a {type(f).__name__}. "
                "To factor a matrix, call jaxqlp.lowrank first."
            )
        return cls(*on_device(f._factor_pair()))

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
        """The factors' dtype. If they differ or are integers, a float that fits."""
        return arithmetic.matrix_dtype((self.left, self.right))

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
        check_cast(self, dtype)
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

    def truncate(self, k: int) -> QLP:
        """Return the best rank-k approximation, for any factors, with k ≤ r.

        Example:
            >>> a = jaxqlp.LowRank(jnp.ones((9, 1)), jnp.ones((1, 4)))
            >>> (a + a + a).truncate(1).l_values.round().tolist()
            [18.0]
        """
        return arithmetic.truncate(FactorPair.of("This LowRank", self), k)

    def _factor_pair(self) -> tuple[Array, Array]:
        return self.left, self.right

    def _plus(self, other: Any, sign: int) -> "LowRank":
        if isinstance(other, int) and other == 0:  # where `sum` starts
            return self
        if not has_factors(other):
            raise TypeError(
                f"The sum of a LowRank and a {type(other).__name__} need not have low "
                "rank. Call .reconstruct() first, or factor the other term."
            )
        return LowRank(*arithmetic.add(self._factor_pair(), other._factor_pair(), sign))

    def __add__(self, other: Any) -> "LowRank":
        return self._plus(other, 1)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "LowRank":
        return self._plus(other, -1)

    def __rsub__(self, other: Any) -> "LowRank":
        return (-self)._plus(other, 1)

    def __neg__(self) -> "LowRank":
        return self * -1

    def __mul__(self, c: Any) -> "LowRank":
        return self._scaled(jnp.multiply, c)

    __rmul__ = __mul__

    def __truediv__(self, c: Any) -> "LowRank":
        return self._scaled(jnp.divide, c)

    def _scaled(self, operation: Any, c: Any) -> "LowRank":
        if has_factors(c) or np.shape(c)[-2:] not in ((), (1, 1)):
            raise TypeError(
                "A LowRank can be scaled only by a scalar, or by one of shape "
                "(..., 1, 1) for each matrix. Use @ for a product of matrices."
            )
        left, right, c = on_device((*alike(self)._factor_pair(), c))
        left = operation(left, c)
        batch = jnp.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        return LowRank(left, broadcast_batch(right.astype(left.dtype), batch))

    def __matmul__(self, x: Any) -> Any:
        if has_factors(x):
            return LowRank(*arithmetic.multiply(self._factor_pair(), x._factor_pair()))
        if x.ndim == 1:
            return (self @ x[:, None])[..., 0]
        return through_factors(x.mT, *alike(self).mT._factor_pair()).mT

    def __rmatmul__(self, x: Any) -> Any:
        if x.ndim == 1:
            return (x[None, :] @ self)[..., 0, :]
        return through_factors(x, *alike(self)._factor_pair())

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
        left, right = map(jnp.asarray, alike(self)._factor_pair())
        if spec_of(left)[0] is None or isinstance(index, slice):
            return jnp.matmul(left[index], right)
        index = jnp.asarray(index)
        rows = placed(lambda x, i: x[i], PartitionSpec(*spec_of(index)), left, index)
        return jnp.matmul(rows, right)

    def __len__(self) -> int:
        return len(self.left)

    def __iter__(self) -> Iterator[Any]:  # JAX clamps indices, so [] would never end
        return (self[i] for i in range(len(self)))

    def _parts_agree(self) -> bool:
        left, right, *_ = part_shapes(self)
        has_rank = min(len(left), len(right)) >= 2 and left[-1] == right[-2]
        return has_rank and stacks_broadcast(left[:-2], right[:-2])


def alike(W: Any) -> Any:
    """W with both factors in its dtype, so that neither is cast to the other's."""
    return W if W.left.dtype == W.right.dtype == W.dtype else W.astype(W.dtype)


def check_cast(W: Any, dtype: Any) -> None:
    """Refuse a cast whose effect on the factors is not its effect on their product."""
    kind = jnp.complexfloating if W.dtype.kind == "c" else jnp.inexact
    if not jnp.issubdtype(dtype, kind):
        raise TypeError(
            f"Casting {W.dtype} factors to {jnp.dtype(dtype)} would change their "
            "product beyond that cast. Call .reconstruct() first."
        )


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
