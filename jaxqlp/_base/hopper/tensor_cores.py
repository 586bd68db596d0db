"""A X or Aᵀ X at float32 accuracy, from products of bfloat16 on Hopper's tensor cores.

A float32 is the sum of three bfloat16 parts, and six of the nine products of parts are
large enough to matter. The thin X is split beforehand. A is split in registers as it is
read, and so is never copied.

A thread block takes 128 rows of the result, and goes through their terms 32 at a step.
A tensor core truncates as it adds, so each step's sum is added to the total outside it
(Ootomo and Yokota, arXiv 2203.03341). The next step starts from the rounding error of
that addition. This is Kahan's summation at no cost in registers, and with it a long sum
is split only to fill the GPU.

Nothing is read out of range: a last tile moves back to overlap the one before. Its
repeated rows are dropped, and its repeated terms meet zeros in X. The copy engine (TMA)
brings A's tiles if its shape allows. Otherwise each thread loads its own entries.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas as pl
from jax.experimental.pallas import mosaic_gpu

plgpu: Any = mosaic_gpu  # its interface differs in the versions that do not run this

_GROUPS, _GROUP_ROWS = 2, 64  # the warpgroups that multiply; one more copies
TILE_ROWS, TILE_TERMS = _GROUPS * _GROUP_ROWS, 32
_COPIER_REGISTERS = 24  # which leaves 240 for a thread that multiplies
_WIDEST_TILE = 144  # each column takes one of them, and wider tiles spill
_PROCESSORS = 132
_SHARED_BYTES = 220 * 1024
_MOST_STAGES = 8
_STEPS_TO_START = 8  # a guess at what a thread block's start and end cost


class Tiling(NamedTuple):
    """How a stack of products is shared among thread blocks."""

    members: int
    rows: int
    terms: int
    width: int
    is_transposed: bool
    splits: int = 1

    @property
    def row_tiles(self) -> int:
        return pl.cdiv(self.rows, TILE_ROWS)

    @property
    def column_tiles(self) -> int:
        return pl.cdiv(self.width, _WIDEST_TILE)

    @property
    def tile_width(self) -> int:
        return 8 * pl.cdiv(self.width, 8 * self.column_tiles)

    @property
    def steps(self) -> int:
        """Those of one thread block."""
        return pl.cdiv(self.terms, TILE_TERMS * self.splits)

    @property
    def grid(self) -> tuple[int, int, int, int]:
        """Blocks that read the same tiles of A are adjacent, and share the cache."""
        return self.members, self.splits, self.row_tiles, self.column_tiles

    def filling_the_gpu(self) -> "Tiling":
        """With the fastest split whose sums have at most a quarter of A's entries."""

        def duration(tiling: Tiling) -> int:
            waves = pl.cdiv(math.prod(tiling.grid), _PROCESSORS)
            return waves * (tiling.steps + _STEPS_TO_START)

        most = min(self.terms // (4 * self.width), _PROCESSORS)
        choices = (self._replace(splits=splits) for splits in range(2, most + 1))
        return min([self, *choices], key=duration)


def stacked_product(
    A: Array, X: Array, is_transposed: bool, parts: int, interpret: Any = None
) -> Array:
    """A X or Aᵀ X for stacks, to 8 bits for each part. A holds a tile at least."""
    members, terms, width = X.shape
    rows = A.shape[2 if is_transposed else 1]
    tiling = Tiling(members, rows, terms, width, is_transposed).filling_the_gpu()
    blocks = math.prod(tiling.grid)
    sums = plgpu.kernel(
        partial(_thread_block, tiling),
        out_type=jax.ShapeDtypeStruct((blocks, TILE_ROWS, tiling.tile_width), X.dtype),
        grid=(blocks,),
        grid_names=("block",),
        num_threads=_GROUPS + 1,
        thread_name="group",
        kernel_name="tensor_core_product",
        compiler_params=plgpu.CompilerParams(
            lowering_semantics=plgpu.LoweringSemantics.Lane
        ),
        interpret=interpret,
    )(A, _split(_tiled(X, tiling), parts))
    return _assembled(sums, tiling)


def _tiled(X: Array, tiling: Tiling) -> Array:
    """A transposed tile of X for each member, column tile and step, in that order."""
    X = _with_zeros_for_repeated_terms(X)
    steps, width = tiling.splits * tiling.steps, tiling.tile_width
    shape = tiling.members, steps * TILE_TERMS, tiling.column_tiles * width
    X = jnp.pad(X, [(0, new - old) for new, old in zip(shape, X.shape, strict=True)])
    X = X.reshape(tiling.members, steps, TILE_TERMS, tiling.column_tiles, width)
    return X.transpose(0, 3, 1, 4, 2).reshape(-1, width, TILE_TERMS)


def _with_zeros_for_repeated_terms(X: Array) -> Array:
    members, terms, width = X.shape
    whole = terms - terms % TILE_TERMS
    zeros = jnp.zeros((members, -terms % TILE_TERMS, width), X.dtype)
    return jnp.concatenate([X[:, :whole], zeros, X[:, whole:]], axis=1)


def _assembled(sums: Array, tiling: Tiling) -> Array:
    """The products, from each thread block's tile."""
    Y = sums.reshape(*tiling.grid, *sums.shape[1:]).sum(1).swapaxes(2, 3)
    Y = Y.reshape(tiling.members, tiling.row_tiles * TILE_ROWS, -1)[..., : tiling.width]
    whole, repeated = tiling.rows - tiling.rows % TILE_ROWS, -tiling.rows % TILE_ROWS
    is_before_last_tile = jnp.arange(tiling.rows)[None, :, None] < whole
    return jnp.where(is_before_last_tile, Y[:, : tiling.rows], Y[:, repeated:])


def _split(z: Array, count: int) -> list[Array]:
    """Two or three parts of bfloat16 that add up to z, largest first."""
    if z.dtype == jnp.bfloat16:
        return [z]
    first = _leading_bits(z, nearest=False)  # rounding up could overflow
    parts = [first, z - first]
    if count == 3:
        second = _leading_bits(parts[1], nearest=True)
        parts = [first, second, parts[1] - second]
    return [part.astype(jnp.bfloat16) for part in parts]


def _leading_bits(z: Array, nearest: bool) -> Array:
    """Those that bfloat16 has. A cast and back is slower, and XLA may skip it."""
    bits = lax.bitcast_convert_type(z, jnp.int32) + nearest * 2**15
    return lax.bitcast_convert_type(bits & -(2**16), jnp.float32)


def _thread_block(tiling: Tiling, A: Any, X_parts: list, sums: Any) -> None:
    """One split of the sums of one tile of the result."""
    block = lax.axis_index("block")
    member, split, row_tile, column_tile = _position(block, tiling.grid)
    own_rows = lax.axis_index("group") * _GROUP_ROWS
    first_step, width = split * tiling.steps, tiling.tile_width
    first_tile = (member * tiling.column_tiles + column_tile) * tiling.splits
    first_tile = first_tile * tiling.steps + first_step
    top = jnp.minimum(row_tile * TILE_ROWS, tiling.rows - TILE_ROWS)

    def corner(step: Array | int) -> tuple[Array, Array]:
        """The first row and term of a step's tile of A."""
        term = (first_step + step) * TILE_TERMS
        return top, jnp.minimum(term, tiling.terms - TILE_TERMS)

    reader = _copied if _suits_copy_engine(A) else _loaded
    source = reader(A, member, corner, own_rows, tiling.is_transposed)

    def take_step(index: tuple, x_parts: list, *rest: Any) -> tuple:
        *copies, (total, error, ahead) = rest
        a, ahead = source.read(index[0], ahead, *copies)
        addend = _add_products(error, a, x_parts)
        new_total = total + addend
        return new_total, addend - (new_total - total), ahead

    def multiply(pipeline: Callable) -> None:
        zeros = jnp.zeros((_GROUP_ROWS, width), jnp.float32)
        zeros = plgpu.layout_cast(zeros, plgpu.Layout.WGMMA)
        total, _, _ = pipeline((zeros, zeros, source.start()))
        sums[block, pl.ds(own_rows, _GROUP_ROWS)] = total

    x_spec = plgpu.BlockSpec(
        (None, width, TILE_TERMS),
        lambda step: (first_tile + step, 0, 0),
        transforms=_swizzled(jnp.bfloat16),
    )
    parts = len(X_parts)
    stage_bytes = TILE_TERMS * (parts * width * 2 + TILE_ROWS * A.dtype.itemsize)
    plgpu.emit_pipeline_warp_specialized(
        take_step,
        grid=(tiling.steps,),
        in_specs=[[x_spec] * parts, *source.specs],
        max_concurrent_steps=min(_SHARED_BYTES // stage_bytes, _MOST_STAGES),
        compute_context=multiply,
        num_compute_wgs=_GROUPS,
        wg_axis="group",
        memory_registers=_COPIER_REGISTERS,
    )(X_parts, *[A] * len(source.specs))


def _position(index: Array, grid: tuple[int, ...]) -> list[Array]:
    """A place in a grid, which is launched flat since CUDA has only one long axis."""
    strides = [math.prod(grid[axis + 1 :]) for axis in range(len(grid))]
    return [
        lax.rem(lax.div(index, jnp.int32(stride)), jnp.int32(size))
        for stride, size in zip(strides, grid, strict=True)
    ]


def _add_products(start: Array, a: Array, x_parts: list) -> Array:
    """start + a xᵀ. The smallest products go first, to be truncated least."""
    a_parts = _split(a, len(x_parts))

    def accumulate(accumulator: Any) -> None:
        for order in reversed(range(len(x_parts))):
            for i, part in enumerate(a_parts[: order + 1]):
                plgpu.wgmma(accumulator, part, x_parts[order - i].transpose((1, 0)))

    # Reading the accumulator waits for the products, after which x may be overwritten.
    return pl.run_state(accumulate)(plgpu.ACC.init(start))


class _Source(NamedTuple):
    """A way to bring a warpgroup's rows of A to its registers, step by step."""

    specs: list  # what the pipeline is to copy
    start: Callable[[], Any]  # what is read ahead of the first step
    read: Callable[..., tuple[Array, Any]]  # a step's tile, and what is read ahead


def _suits_copy_engine(A: Any) -> bool:
    """It sees A as whole patches of 8 rows, which must not be narrower than a step."""
    return A.shape[1] % 8 == 0 and A.shape[2] % TILE_TERMS == 0


def _copied(
    A: Any, member: Array, corner: Callable, own_rows: Array, is_transposed: bool
) -> _Source:
    """Through shared memory, where the copy engine puts tiles several steps ahead."""
    order = -1 if is_transposed else 1
    spec = plgpu.BlockSpec(
        (None, *(pl.Element(TILE_ROWS), pl.Element(TILE_TERMS))[::order]),
        lambda step: (member, *corner(step)[::order]),
        transforms=_swizzled(A.dtype),
    )

    def read(_step: Array, _ahead: None, tile: Any) -> tuple[Array, None]:
        rows = pl.ds(own_rows, _GROUP_ROWS)
        if is_transposed:
            own = tile.at[:, rows].transpose((1, 0))
            a = plgpu.load(own, layout=plgpu.Layout.WGMMA_TRANSPOSED)
        else:
            a = plgpu.load(tile.at[rows], layout=plgpu.Layout.WGMMA)
        plgpu.commit_smem()  # or the next copy into this tile could overtake the load
        return plgpu.layout_cast(a, plgpu.Layout.WGMMA), None

    return _Source([spec], lambda: None, read)


def _loaded(
    A: Any, member: Array, corner: Callable, own_rows: Array, is_transposed: bool
) -> _Source:
    """Entry by entry, which needs no alignment, and a step ahead to hide the delay."""
    # The tensor core's layout, with each of its pairs taken apart.
    singly = plgpu.Layout.TILED(
        plgpu.Tiling(((64, 8), (16, 8), (8, 8), (2,), (1,))),
        warp_dims=(-8,),
        lane_dims=(-4, -3),
        vector_dim=-1,
    )

    def load(step: Array | int) -> Array:
        row, term = corner(step)
        rows, terms = pl.ds(row + own_rows, _GROUP_ROWS), pl.ds(term, TILE_TERMS)
        if is_transposed:
            own = A.at[member, terms, rows].transpose((1, 0))
        else:
            own = A.at[member, rows, terms]
        return plgpu.load(own, layout=singly, optimized=False)

    def read(step: Array, ahead: Array) -> tuple[Array, Array]:
        return plgpu.layout_cast(ahead, plgpu.Layout.WGMMA), load(step + 1)

    return _Source([], partial(load, 0), read)


def _swizzled(dtype: Any) -> tuple:
    """An arrangement in shared memory that spreads 8 rows over all of its banks."""
    row_bytes = TILE_TERMS * jnp.dtype(dtype).itemsize
    return plgpu.TilingTransform((8, TILE_TERMS)), plgpu.SwizzleTransform(row_bytes)
