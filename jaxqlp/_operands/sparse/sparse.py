"""Sparse matrices of any format, as lists of entries."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.calls.compiling import is_plain_cpu_call
from jaxqlp._base.transforms.control_flow import cond_if_any
from jaxqlp._base.transforms.numerics import abs2, indices, safe_sqrt, scale_by
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.scaling import inverse_power
from jaxqlp._base.xla.slabs import fold_slabs
from jaxqlp._operands.kinds.dense import Dense
from jaxqlp._operands.kinds.interface import Operand, RoughlyCentered
from jaxqlp._operands.reading.host_arrays import (
    canonical_rows,
    has_long_integers,
    working_dtype,
)
from jaxqlp._operands.sparse.partly_dense import NEARLY_FULL, PartlyDense
from jaxqlp._operands.sparse.presorted import presorted
from jaxqlp._operands.sparse.scatter import Slots

# A product gathers this many numbers at a time, which bounds its scratch memory.
_CHUNK = 2**17
_PRESORT_FROM = 2**14  # entries; with fewer, the host would take longer than it saves


def index_dtype(*sizes: int) -> np.dtype:
    """A signed integer type with room for twice the largest size."""
    return jax.dtypes.canonicalize_dtype(np.int32 if max(sizes) < 2**30 else int)


def from_zero(places: Any, side: int, dtype: np.dtype) -> Any:
    """Indices along an axis as `todense` reads them, in a dtype that holds `side`.

    A negative one counts from the end. One that is out of range becomes `side`.
    """
    library: Any = np if isinstance(places, np.ndarray) else jnp
    info = jnp.iinfo(places.dtype)
    places = places.clip(max(info.min, -side - 1), min(info.max, side)).astype(dtype)
    return library.where(
        places < -side, side, library.where(places < 0, places + side, places)
    )


class _Entries(NamedTuple):
    """All in range. Duplicates add up."""

    values: Array
    rows: Array
    columns: Array

    def merged(self) -> "_Entries":
        """With each set of duplicates summed into one of them, and the rest zero."""

        def follows(entries: _Entries) -> Array:
            down, right = jnp.diff(entries.rows), jnp.diff(entries.columns)
            return (down > 0) | ((down == 0) & (right > 0))

        def merge(entries: _Entries) -> _Entries:
            order = jnp.lexsort((entries.columns, entries.rows))
            values, *places = entries = _Entries(*(x[order] for x in entries))
            group = jnp.cumsum(jnp.pad(follows(entries), (1, 0)), dtype=order.dtype)
            return _Entries(
                jnp.zeros_like(values).at[group].add(values),
                *(jnp.zeros_like(x).at[group].set(x) for x in places),
            )

        if len(self.values) < 2:
            return self
        return cond_if_any(~jnp.all(follows(self)), merge, self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse(Operand):
    """Entries in any order. Duplicates add up, and those out of range are padding.

    `indices` holds (row, column) pairs, or columns alone if `row_starts` is given. A
    negative one counts from the end.
    """

    values: Any
    indices: Any
    row_starts: Any
    sides: tuple[int, int] = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.values.shape[:-1], *self.sides)

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.values.dtype)

    def _times(self, X: Array, precision: lax.Precision) -> Array:
        return self._ready_to_multiply()._times(X, precision)

    def _adjoint_times(self, Y: Array, precision: lax.Precision) -> Array:
        return self._ready_to_multiply()._adjoint_times(Y, precision)

    def _sorted_on_host(self) -> Operand:
        count = self.values.shape[-1]
        if len(self.shape) > 2 or not _PRESORT_FROM <= count < 2**30 - max(self.sides):
            return self
        if not is_plain_cpu_call(self) or (matrix := self._on_host()) is None:
            return self
        rows = canonical_rows(matrix).astype(self.dtype, copy=False)
        arranged = presorted(rows, count)
        if not all(isinstance(x, Array) for x in jax.tree.leaves(self)):
            return arranged  # it shares the caller's memory, which the call must see
        is_placed = getattr(self.values, "committed", False)
        return jax.device_put(arranged, self.values.device if is_placed else None)

    def _on_host(self) -> Any:
        """As SciPy's; or None for indices or values that `Presorted` cannot take."""
        from scipy.sparse import coo_array, csr_array  # slow to import

        values, places = np.asarray(self.values), np.asarray(self.indices)
        if has_long_integers(values) and np.any(values.astype(self.dtype) != values):
            return None  # only `_minus_rough_means` keeps their last digits
        if values.dtype != bool:  # true stays true, however many times it is stored
            values = values.astype(self.dtype, copy=False)
        (m, n), has_negative = self.sides, places.min() < 0

        def read(places: np.ndarray, side: int) -> np.ndarray:
            return (
                from_zero(places, side, index_dtype(side)) if has_negative else places
            )

        try:
            if self.row_starts is None:
                rows, columns = read(places[:, 0], m), read(places[:, 1], n)
                inside = (rows < m) & (columns < n)
                stored: tuple = values[inside], (rows[inside], columns[inside])
                matrix = coo_array(stored, self.sides)
            else:
                stored = values, read(places, n), np.array(self.row_starts)
                (matrix := csr_array(stored, self.sides)).check_format()
        except ValueError:
            return None
        return matrix if matrix.nnz else None  # SciPy does not check an empty one

    def _ready_to_multiply(self) -> "_Routed":
        return _Routed.of(self._entries(self.dtype), self.sides)

    def _minus_rough_means(self, shares: Array | None = None) -> RoughlyCentered:
        dtype = self.values.dtype if has_long_integers(self.values) else self.dtype
        return self._partly_dense(dtype)._minus_rough_means(shares)

    def _partly_dense(self, dtype: np.dtype) -> Operand:
        """Prepared, with the columns that could be nearly full held in this dtype."""
        # As many columns as could be nearly full take about the entries' memory.
        (m, n), entries = self.sides, self._entries(dtype)
        values, rows, columns = entries
        width = min(int(len(values) / (NEARLY_FULL * m)), n)
        if not width:
            return self._ready_to_multiply()
        counts = jnp.zeros_like(columns, shape=n).at[columns].add(1)
        full = lax.top_k(counts, width)[1]
        place = (
            jnp.full_like(full, width, shape=n).at[full].set(indices(width))[columns]
        )
        held, others = (
            jnp.where(x, values, 0) for x in (place < width, place == width)
        )
        block = jnp.zeros_like(values, shape=(m, width))
        dense = Dense(block.at[rows, jnp.minimum(place, width - 1)].add(held))
        rest = entries._replace(values=others.astype(self.dtype))
        return PartlyDense(_Routed.of(rest, self.sides), dense, full)

    def _public_form(self) -> Any:
        from jax.experimental.sparse import BCOO, BCSR  # slow to import

        if self.row_starts is None:
            return BCOO((self.values, self.indices), shape=self.shape)
        return BCSR((self.values, self.indices, self.row_starts), shape=self.shape)

    def _entries(self, dtype: np.dtype) -> _Entries:
        (m, n), index = self.sides, index_dtype(*self.sides, self.values.size)
        if self.row_starts is None:
            rows, columns = self.indices[:, 0], self.indices[:, 1]
        else:
            columns = self.indices
            steps = jnp.zeros_like(columns, index, len(columns) + 1)
            steps = steps.at[self.row_starts.astype(index)].add(1, mode="drop")[:-1]
            rows = jnp.cumsum(steps, dtype=index) - 1
        rows, columns = from_zero(rows, m, index), from_zero(columns, n, index)
        inside = (rows < m) & (columns < n)
        stored = self.values, rows, columns
        entries = _Entries(*(jnp.where(inside, x, jnp.zeros_like(x)) for x in stored))
        entries = entries._replace(values=entries.values.astype(dtype))
        if self.values.dtype == bool:  # true, however many times it is stored
            entries = entries.merged()
            return entries._replace(values=jnp.minimum(entries.values, 1))
        return entries


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Routed(Operand):
    """A sparse matrix whose entries have their slots in the sums along each side."""

    values: Array
    rows: Slots
    columns: Slots
    sides: tuple[int, int] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, entries: _Entries, sides: tuple[int, int]) -> "_Routed":
        rows, columns = map(Slots.of, entries[1:], sides)
        return cls(entries.values, rows, columns, sides)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sides

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def _times(self, X: Array, precision: lax.Precision) -> Array:
        return _accumulate(self.values, self.rows, self.columns, X, self.sides[0])

    def _adjoint_times(self, Y: Array, precision: lax.Precision) -> Array:
        values = self.values.conj()
        return _accumulate(values, self.columns, self.rows, Y, self.sides[1])

    def _entries_are_below(self, bound: float) -> Array | None:
        return largest(self.values) < bound if self.values.size else None

    def _column_norms(self, roots: Array | None = None) -> Array:
        m, n = self.sides
        places = self.rows.targets(m), self.columns.targets(n)
        values, rows, columns = _Entries(self.values, *places).merged()
        values = values if roots is None else scale_by(values, roots[rows])
        sizes = abs(lax.stop_gradient(values))
        scales = inverse_power(jnp.zeros_like(sizes, shape=n).at[columns].max(sizes))
        squares = abs2(scale_by(values, scales[columns]))
        slots = Slots.of(columns, n)
        sums = jnp.zeros_like(squares, shape=n + slots.extras)
        sums = slots.collect(sums.at[slots.of_terms].add(squares))
        return safe_sqrt(sums) / scales


def _accumulate(values: Array, to: Slots, source: Slots, X: Array, size: int) -> Array:
    """Add `values[i]` times term i's source row of X to its target row, for all i."""
    X, count = source.spread(X), len(values)
    chunk = min(max(_CHUNK // X.shape[1], 1), count)

    @jax.checkpoint  # or reverse mode would keep every gathered row
    @jax.jit  # `checkify` fails on indexing that is directly inside a checkpoint
    def add(total: Array, first: Array, seen: Array) -> Array:
        weights, rows, sources = (
            lax.dynamic_slice_in_dim(x, first, chunk)
            for x in (values, to.of_terms, source.of_terms)
        )
        weights = jnp.where(indices(chunk) < seen, 0, weights)
        terms = weights[:, None].astype(X.dtype) * X.at[sources].get(mode="clip")
        return total.at[rows].add(terms, mode="drop")

    total = jnp.zeros_like(X, shape=(size + to.extras, X.shape[1]))
    if count:
        total = fold_slabs(add, total, count, chunk)
    return to.collect(total)
