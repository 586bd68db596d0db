"""Householder QR with column pivoting as one kernel, on a matrix in shared memory.

A block of 128 lanes takes one matrix, and each lane has its own columns. So a column's
sums need no exchange between lanes: only the choice of the pivot does, and the pivot's
column, which all of them read. A step makes two passes down the rows that remain, one
for the overlaps with the reflector, and one to reflect the columns and measure them.
As in the plain loop, a column stays as it is once it has been the pivot.

Pallas puts a barrier before and after every store, and the kernel has none of its own.
Whatever steers a loop is the same in every lane, so they all reach each barrier.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental.pallas import mosaic_gpu as plgpu

from jaxqlp._base.transforms.reflection import (
    is_long_enough,
    nan_as_longest,
    reflection,
)

_LANES = 128
_SHARED_BYTES = 226 * 1024  # of a block's 227 KB, since reductions need a little
_WIDEST = 4096  # beyond this, a lane's share of a few rows overflows its registers


def fits(shape: tuple[int, ...]) -> bool:
    """Whether a block can hold a float32 matrix of this shape."""
    m, n = _padded(shape)
    return n <= _WIDEST and 4 * m * n <= _SHARED_BYTES


def reflected(M: Array, k: int, floor: Array | None, tie: float) -> tuple[Array, Array]:
    """M after k steps, or after the first whose pivot is ≤ floor; and the marks.

    The pivot of step j has the mark −1 − j, and from row j down is as that step found
    it. No other mark is negative.
    """
    (m, n), (rows, width) = M.shape, _padded(M.shape)
    M = jnp.pad(M, [(0, rows - m), (0, width - n)])
    floor = jnp.full_like(M, -1 if floor is None else floor, shape=(1,))
    M, marks = _as_one_batch(partial(_launch, k=k, tie=tie))(M[None], floor)
    return M[0, :m, :n], marks[0, :n]


def _padded(shape: tuple[int, ...]) -> tuple[int, int]:
    """Whole groups of rows, and as many columns for each lane."""
    m, n = shape
    width = n + -n % _LANES
    return m + -m % _group(width), width


def _group(width: int) -> int:
    """How many rows a pass loads at once, so as not to wait for each in turn."""
    return 8 if width <= 1024 else 2


def _as_one_batch(launch: Callable) -> Callable:
    """Let `vmap` lengthen a stack, since only a grid's first axis may be long."""
    function = custom_vmap(launch)

    @function.def_vmap
    def _(size: int, mapped: list[bool], *stacks: Array) -> tuple:
        pairs = zip(stacks, mapped, strict=True)
        whole = [X if is_mapped else lax.broadcast(X, [size]) for X, is_mapped in pairs]
        results = function(*(lax.collapse(X, 0, 2) for X in whole))
        batch = whole[0].shape[:2]
        return tuple(Y.reshape(*batch, *Y.shape[1:]) for Y in results), (True, True)

    return function


def _launch(stack: Array, floors: Array, k: int, tie: float) -> tuple[Array, Array]:
    count, rows, width = stack.shape
    if not count:
        return stack, stack[:, 0]
    shapes = stack.shape, (count, width)
    return plgpu.kernel(
        partial(_thread_block, k, tie),
        out_type=tuple(jax.ShapeDtypeStruct(shape, stack.dtype) for shape in shapes),
        scratch_types=[plgpu.SMEM((rows, width), stack.dtype)],
        grid=(count,),
        grid_names=("member",),
        kernel_name="pivoted_qr",
        compiler_params=plgpu.CompilerParams(
            lowering_semantics=plgpu.LoweringSemantics.Lane
        ),
    )(stack, floors, np.arange(width, dtype=np.float32))


class _State(NamedTuple):
    """The state before step j."""

    j: Array
    squares: Array  # of the columns' norms from row j down, or their marks
    norm: Array  # of the last pivot


def _thread_block(k: int, tie: float, *refs: Any) -> None:
    stack, floors, numbers, results, marks, shared = refs
    member = lax.axis_index("member")
    floor, matrix = floors[member], _Matrix(shared, numbers[...])

    def unfinished(state: _State) -> Array:
        return (state.j < k) & is_long_enough(state.norm, floor)

    start = _State(jnp.int32(0), matrix.load(stack.at[member]), jnp.float32(jnp.inf))
    end = lax.while_loop(unfinished, partial(_step, matrix, tie), start)
    matrix.store(results.at[member])
    marks[member] = end.squares


def _step(matrix: "_Matrix", tie: float, state: _State) -> _State:
    j, squares, _ = state
    number, square = _pivot(nan_as_longest(squares), matrix.numbers, tie)
    pivot, norm = number.astype(jnp.int32), jnp.sqrt(square)
    _, divisor, tau = reflection(matrix.entries[j, pivot], norm)
    scale = 1 / divisor

    def v(i: Array) -> Array:
        below = jnp.where(i > j, scale * matrix.entries[i, pivot], 0)
        return jnp.where(i == j, 1, below)

    marks = jnp.where(matrix.numbers == number, -1 - j.astype(jnp.float32), squares)
    is_used = marks < 0
    squares = matrix.reflect(j, v, tau * matrix.overlaps(j, v), is_used)
    return _State(j + 1, jnp.where(is_used, marks, squares), norm)


def _pivot(squares: Array, numbers: Array, tie: float) -> tuple[Array, Array]:
    """The first column within a fraction `tie` of the longest, and its square.

    Padding comes last and is zero, so it loses to any column that remains.
    """
    peak = jnp.max(squares)
    number = jnp.min(jnp.where(squares >= (1 - tie) * peak, numbers, jnp.inf))
    return number, jnp.max(jnp.where(numbers == number, squares, 0)) if tie else peak


class _Matrix(NamedTuple):
    """The matrix in shared memory, and the passes down its rows."""

    entries: Any
    numbers: Array  # of the columns

    def load(self, source: Any) -> Array:
        """Fill it, and return the squares of the columns' norms."""

        def of_group(group: list[Array]) -> list[Array]:
            rows = [source[i] for i in group]
            for i, row in zip(group, rows, strict=True):
                self.entries[i] = row
            return [row * row for row in rows]

        return self._sum_from(jnp.int32(0), of_group)

    def store(self, target: Any) -> None:
        def copy(i: Array, _: None) -> None:
            target[i] = self.entries[i]

        lax.fori_loop(jnp.int32(0), jnp.int32(self.entries.shape[0]), copy, None)

    def overlaps(self, j: Array, v: Callable) -> Array:
        """vᵀ times the matrix, for a v that is zero above row j."""
        return self._sum_from(j, lambda group: [v(i) * self.entries[i] for i in group])

    def reflect(self, j: Array, v: Callable, w: Array, is_used: Array) -> Array:
        """Subtract v wᵀ from the columns not used. Returns their squares below j."""

        def new_row(i: Array) -> Array:
            row = self.entries[i]
            return jnp.where(is_used, row, row - v(i) * w)

        def of_group(group: list[Array]) -> list[Array]:
            rows = [(i, new_row(i)) for i in group]
            for i, row in rows:
                self.entries[i] = row
            return [(i > j).astype(row.dtype) * row * row for i, row in rows]

        return self._sum_from(j, of_group)

    def _sum_from(self, j: Array, terms: Callable) -> Array:
        """The sum of `terms(group)`, from the group that has row j to the last."""
        rows, width = self.entries.shape
        size = _group(width)

        def add(g: Array, total: Array) -> Array:
            return total + _in_pairs(terms([g * size + i for i in range(size)]))

        first, zeros = lax.div(j, jnp.int32(size)), 0 * self.numbers
        return lax.fori_loop(first, jnp.int32(rows // size), add, zeros)


def _in_pairs(terms: list[Array]) -> Array:
    half = len(terms) // 2
    return _in_pairs(terms[:half]) + _in_pairs(terms[half:]) if half else terms[0]
