"""A matrix minus its column means.

Subtracting the means' product from A's would cancel, so the entries are first shifted
by nearly their means. Projecting the blocks removes what is left, and all of it where
the entries cannot be shifted.
"""

import abc
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.calls.dispatch import Axes
from jaxqlp._base.calls.host_memory import own_copy, snapshot
from jaxqlp._base.calls.serialization import register
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import (
    abs2,
    divide_or_zero,
    epsilon,
    safe_sqrt,
    scale_by,
    scale_rows,
)
from jaxqlp._operands.conversion import (
    formed,
    host_entries,
    rounded,
    unrounded_operand,
)
from jaxqlp._operands.kinds.dense import Dense
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.kinds.scipy_operator import wide_linear_operator, without_means
from jaxqlp._operands.kinds.sketches import SparseSketch
from jaxqlp._operands.reading.host_arrays import narrowed, would_round
from jaxqlp._operands.sparse.sparse import Sparse


def centered(A: Any) -> Operand:
    """A minus its column means. Sparse data stays sparse.

    Dense and sparse data keep their accuracy however large the means are. An
    `Operator`'s products lose the digits by which the means exceed the spread.

    Args:
        A: (..., m, n); an array, a sparse matrix or an `Operator`.

    Returns:
        A pytree of the same shape, to pass to a randomized factorisation. It holds
        its own copy of a host array.

    Example:
        >>> X = jnp.array([[9.0, 5.0], [11.0, 5.0]])
        >>> f = jaxqlp.lowrank(jax.random.key(0), jaxqlp.centered(X), 1)
        >>> abs(f.P.T).round(3).tolist()  # the first principal axis
        [[1.0, 0.0]]
    """
    # The result may be stored, and so is made only of the kinds that are formats.
    return snapshot(as_centered("A", formed("A", A)))


def as_centered(
    name: str, A: Any, weights: Any = None, by_column: bool = False
) -> "Centered":
    """`centered(A)` for use within one call: it may share the caller's memory.

    Rows without weight are left out of what is subtracted before narrowing.
    `by_column` is as in `rounded`.
    """
    operand = unrounded_operand(name, A)
    entries = host_entries(operand)
    is_known = weights is not None and not isinstance(weights, jax.core.Tracer)
    if (linear := wide_linear_operator(operand)) is not None:
        rows = np.asarray(weights) > 0 if is_known else np.ones(operand.shape[0], bool)
        return Centered(*without_means(name, linear, rows))
    if entries is None or not would_round(entries):
        return Centered(rounded(name, operand))
    # The means go first, or narrowing would round away the spread around them.
    wide = np.result_type(entries.dtype, np.float64)
    counted: Any = np.asarray(weights)[..., None] > 0 if is_known else True
    with np.errstate(invalid="ignore", over="ignore"):
        if isinstance(operand, Sparse):
            (m, n), columns = operand.sides, operand.indices
            means = np.zeros(n, wide)
            shares: Any = 1 / m
            if is_known:
                shares = np.repeat(counted / counted.sum(), np.diff(operand.row_starts))
            np.add.at(means, columns, entries * shares)
            means[np.bincount(columns, minlength=n) < m] = 0
        else:
            means = entries.mean(axis=-2, dtype=wide, where=counted)
    # Only what is recorded is removed.
    means = own_copy(narrowed(name, means, together=None), operand.dtype)
    shifts = means[columns] if isinstance(operand, Sparse) else means[..., None, :]
    return Centered(rounded(name, operand, shifts, by_column), means)


class Adjusted(Operand):
    """M A diag(factors), for a real M that mixes the rows."""

    _can_subtract_means = False

    matrix: Operand
    factors: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def scaled(self, factors: Array) -> Self:
        """With each column multiplied by its real factor."""
        both = factors if self.factors is None else factors * self.factors
        return dataclasses.replace(self, factors=both)  # type: ignore[type-var]

    @abc.abstractmethod
    def _mix_rows(self, Y: Array) -> Array:
        """M Y."""

    @abc.abstractmethod
    def _adjoint_mix_rows(self, Y: Array) -> Array:
        """Mᵀ Y."""

    def _ready_to_multiply(self) -> Self:
        return self

    def _times(self, X: Array, precision: lax.Precision) -> Array:
        matrix = self._ready_to_multiply().matrix
        return self._mix_rows(matrix._times(scale_rows(X, self.factors), precision))

    def _adjoint_times(self, Y: Array, precision: lax.Precision) -> Array:
        matrix = self._ready_to_multiply().matrix
        X = matrix._adjoint_times(self._adjoint_mix_rows(Y), precision)
        return scale_rows(X, self.factors)

    def _entries_are_below(self, bound: float) -> Array | None:
        if self.factors is not None:  # they are there to bring the columns to scale
            return None
        return self._ready_to_multiply().matrix._entries_are_below(bound)

    def _centre(self, Y: Array, shares: Array, spread: Array | None = None) -> Array:
        """(I − spread sharesᵀ) Y. None stands for ones."""
        rows = Y.T  # as blocks are stored
        # A second pass removes the rounding error of a large mean that was not shifted,
        # which would otherwise pass for a direction of the data.
        for _ in range(1 if self.matrix._can_subtract_means else 2):
            means = matmul(rows, shares[:, None].astype(Y.dtype))
            if spread is not None:  # jax 0.10.2 can miscompile `jnp.outer`'s transpose
                means = matmul(means, spread[None].astype(Y.dtype))
            rows -= means
        return rows.T


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Centered(Adjusted):
    """(I − 11ᵀ/m) A diag(factors)."""

    matrix: Operand
    removed: Any = None  # (..., n), what has been subtracted from `matrix` already
    factors: Any = None  # (..., n), real
    is_prepared: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def _is_scatter_free(self) -> bool:
        return self.matrix._is_scatter_free

    def __reduce__(self) -> tuple:
        """By the public function, so that a pickle outlives these classes."""
        rest = {"removed": self.removed, "factors": self.factors}
        return centered, (self.matrix._public_form(),), rest

    def _sorted_on_host(self) -> "Centered":
        return dataclasses.replace(self, matrix=self.matrix._sorted_on_host())

    def _ready_to_multiply(self) -> "Centered":
        if self.is_prepared:
            return self
        matrix, removed, shift = shifted(self.matrix, self.removed)
        removed = removed + shift
        return Centered(matrix, removed, self.factors, is_prepared=True)

    def _mix_rows(self, Y: Array) -> Array:
        return self._centre(Y, jnp.full_like(Y, 1 / len(Y), shape=len(Y)))

    _adjoint_mix_rows = _mix_rows

    def _times_sparse(self, omega: SparseSketch, precision: lax.Precision) -> Array:
        if self.factors is not None:
            return super()._times_sparse(omega, precision)
        matrix = self._ready_to_multiply().matrix
        return self._mix_rows(matrix._times_sparse(omega, precision))

    def _column_norms(self, roots: Array | None = None) -> Array | None:
        norms = column_moments(self)[1] if roots is None else None
        return None if norms is None else scale_rows(norms[:, None], self.factors)[:, 0]

    def _mesh_axes(self) -> Axes:
        return self.matrix._mesh_axes()


def shifted(
    A: Operand, removed: Any, shares: Array | None = None
) -> tuple[Operand, Any, Array]:
    """A − 1(b + s)ᵀ for an integer base b and rough means s, then `removed` + b, and s.

    The last two stay apart, since their sum would round.
    """
    matrix, base, shift = A._minus_rough_means(shares)
    if base is not None:
        removed = base if removed is None else removed + base
    return matrix, jnp.zeros_like(shift) if removed is None else removed, shift


def column_moments(
    A: Centered, roots: Array | None = None
) -> tuple[Array, Array | None]:
    """One matrix's column means, and its centred columns' lengths before any scaling.

    The lengths are None if the entries cannot be seen. The squares of `roots` weigh
    the rows, and have a mean of one.
    """
    A, m = A._ready_to_multiply(), A.shape[0]
    ones = jnp.full((m, 1), m**-0.5, A.dtype)
    ones = ones if roots is None else scale_by(ones, abs2(roots)[:, None])
    along_ones = A.matrix._adjoint_times(ones, lax.Precision.HIGHEST)[:, 0].conj()
    means, norms = A.removed + along_ones * m**-0.5, A.matrix._column_norms(roots)
    if norms is None:
        return means, None
    # What is left of a mean is at most a few times its spread, so this hardly cancels,
    # except in a sparse column that is constant where there is weight.
    share = abs2(divide_or_zero(along_ones, norms, norms != 0))
    return means, norms * safe_sqrt(
        jnp.where(share > 1 - 16 * epsilon(share), 0, 1 - share)
    )


for _kind in (Centered, Dense, Sparse):  # what the result of `centered` is made of
    register(_kind, f"jaxqlp.centered.{_kind.__name__}")
