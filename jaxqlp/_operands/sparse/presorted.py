"""A sparse matrix sorted by rows and again by columns, for a plain call on a CPU.

JAX's kernel for compressed rows is five times as fast as a scatter, but has no
transpose, and XLA takes far longer to sort than SciPy does. So the host does that.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint

from jaxqlp._base.transforms.numerics import abs2, scale_by
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.scaling import unit_scale
from jaxqlp._operands.kinds.dense import Dense
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.sparse.partly_dense import NEARLY_FULL, PartlyDense

_RUN = 256  # the kernel adds a row's terms in sequence, so longer rows are cut
_LANES = 8  # with a part of a vector register, it takes three times as long
_PANEL_ROWS = 2**11, 2**16  # the fewest that are worth it, and the most that help
_SHORTEST_RUN = 48  # entries of a column in a panel, on average


class _Rows(NamedTuple):
    """Compressed rows. Entries beyond the last row are never read."""

    values: Any
    indices: Any
    starts: Any

    @classmethod
    def of(cls, matrix: Any, capacity: int) -> "_Rows":
        """From SciPy's, padded so that the shapes do not depend on the entries."""
        parts = matrix.data, matrix.indices.astype(np.int32, copy=False)
        if spare := capacity - matrix.nnz:
            parts = np.pad(parts[0], (0, spare)), np.pad(parts[1], (0, spare))
        return cls(*parts, matrix.indptr.astype(np.int32, copy=False))

    def in_runs(self) -> tuple["_Rows", ...]:
        """Factors with short rows, in order of use: the runs, then their sums."""
        values, _, starts = self
        if np.diff(starts).max() <= _RUN:
            return (self,)
        cuts = np.minimum(
            np.arange(_RUN, len(values), _RUN, dtype=np.int32), starts[-1]
        )
        runs = self._replace(starts=np.sort(np.append(starts, cuts)))
        firsts = np.arange(len(starts)) + np.searchsorted(cuts, starts)
        return runs, *self.sums(np.arange(len(runs.starts) - 1), firsts, values.dtype)

    @classmethod
    def sums(cls, indices: Any, starts: Any, dtype: np.dtype) -> tuple["_Rows", ...]:
        """Rows of ones, `in_runs`."""
        places = indices.astype(np.int32), starts.astype(np.int32)
        return cls(np.ones(len(indices), dtype), *places).in_runs()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Presorted(Operand):
    """A and Aᴴ, each `in_runs`. No column is nearly full."""

    rows: tuple[_Rows, ...]
    columns: tuple[_Rows, ...]
    norms: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows[-1].starts) - 1, len(self.norms)

    @property
    def dtype(self) -> np.dtype:
        return self.rows[0].values.dtype

    @property
    def _is_scatter_free(self) -> bool:
        return True

    def _times(self, X: Array, precision: lax.Precision) -> Array:
        return _multiply(self.rows, X)

    def _adjoint_times(self, Y: Array, precision: lax.Precision) -> Array:
        return _multiply(self.columns, Y)

    def _entries_are_below(self, bound: float) -> Array:
        return largest(self.rows[0].values) < bound

    def _column_norms(self, roots: Array | None = None) -> Array:
        if roots is None:
            return self.norms
        (entries, *sums), scale = self.columns, unit_scale(self.norms)
        squares = entries._replace(values=abs2(scale_by(entries.values, scale)))
        weights = abs2(roots)[:, None].astype(self.dtype)
        return jnp.sqrt(_multiply((squares, *sums), weights)[:, 0].real) / scale


def presorted(matrix: Any, capacity: int) -> Operand:
    """From canonical SciPy rows with at most `capacity` entries, still on the host."""
    (m, n), columns = matrix.shape, _columns_by_panel(matrix, capacity)
    lengths = np.diff(columns.indptr)
    counts = lengths.reshape(-1, n).sum(axis=0)
    if not (crowded := int(np.sum(counts >= NEARLY_FULL * m))):
        return _both_ways(matrix, columns, capacity)
    # A power of two, so that similar matrices share a program.
    full = np.argsort(-counts)[: 1 << (crowded - 1).bit_length()].astype(np.int32)
    is_full = np.isin(np.arange(n), full)
    columns.data[np.repeat(np.resize(is_full, len(lengths)), lengths)] = 0
    values = np.where(is_full[matrix.indices], 0, matrix.data)
    rest = type(matrix)((values, matrix.indices, matrix.indptr), (m, n))
    dense = Dense(matrix[:, full].toarray())
    return PartlyDense(_both_ways(rest, columns, capacity), dense, full)


def _columns_by_panel(matrix: Any, capacity: int) -> Any:
    """The adjoints of panels of rows, stacked. Each reads a cached part of Y."""
    (m, n), places = matrix.shape, matrix.indices
    panels = min(m // _PANEL_ROWS[0], capacity // (_SHORTEST_RUN * n))
    if m > panels * _PANEL_ROWS[1]:
        panels = 1
    else:
        sizes = np.diff(matrix.indptr[np.arange(panels + 1) * m // panels])
        places = (
            np.repeat(np.arange(0, panels * n, n, dtype=places.dtype), sizes) + places
        )
    spread = type(matrix)((matrix.data, places, matrix.indptr), (m, panels * n))
    return spread.T.tocsr().conj(copy=False)


def _both_ways(matrix: Any, columns: Any, capacity: int) -> Presorted:
    n, count = matrix.shape[1], columns.shape[0]
    rows, adjoint = (_Rows.of(x, capacity).in_runs() for x in (matrix, columns))
    if count > n:
        pieces = np.arange(count).reshape(-1, n).T.ravel()
        starts = np.arange(0, count + 1, count // n)
        adjoint += _Rows.sums(pieces, starts, matrix.dtype)
    norms = np.hypot.reduce(_row_norms(columns).reshape(-1, n))
    return Presorted(rows, adjoint, norms)


def _row_norms(matrix: Any) -> Any:
    """At any scale."""
    sizes, counts = abs(matrix.data), np.diff(matrix.indptr)
    norms, starts = np.zeros(len(counts), sizes.dtype), matrix.indptr[:-1][counts > 0]
    with np.errstate(all="ignore"):  # what is not finite stays so
        peaks = np.maximum.reduceat(sizes, starts)
        units = np.where((peaks == 0) | (abs(np.log2(peaks)) < 32), 1, peaks)
        if np.any(units != 1):
            sizes /= np.repeat(units, counts[counts > 0])
        sizes *= sizes
        norms[counts > 0] = units * np.sqrt(np.add.reduceat(sizes, starts))
    return norms


def _multiply(factors: tuple[_Rows, ...], X: Array) -> Array:
    from jax.experimental.sparse import BCSR  # slow to import

    width = X.shape[1]
    X = jnp.pad(X, [(0, 0), (0, -width % _LANES)])
    for values, indices, starts in factors:
        shape = len(starts) - 1, len(X)
        X = BCSR((values.astype(X.dtype), indices, starts), shape=shape) @ X
    # Blocks travel transposed. Left to itself, XLA would slice and then copy again.
    return with_layout_constraint(X[:, :width].T, Layout((0, 1))).T
