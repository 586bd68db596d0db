"""Factoring layers one at a time, and storing the factors as their weight was.

The costly programs see only a stack of matrices, so all layers of a shape share them.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxqlp._algorithms.lowrank.lowrank import leading_directions
from jaxqlp._base.calls.compiling import is_tracing, quick_jit
from jaxqlp._base.calls.dispatch import Axes, run
from jaxqlp._base.calls.map_by_shape import kind_of, map_stacked
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.meshes import spec_of
from jaxqlp._base.transforms.trees import group_by
from jaxqlp._models.fitting.damping import Aim
from jaxqlp._models.fitting.fit import Fit, fit, projected
from jaxqlp._models.fitting.layers import Layer
from jaxqlp._models.fitting.pivoting import pivot
from jaxqlp._models.frameworks.bases import difference
from jaxqlp._models.parameters import roles
from jaxqlp._models.parameters.placement import (
    is_traced,
    mesh_sharding,
    placed,
    replicated,
)
from jaxqlp._models.weights.factored_weight import (
    Factored,
    FactoredWeight,
    factor_specs,
)
from jaxqlp._models.weights.kinds import placed_like
from jaxqlp._models.weights.low_rank import LowRank
from jaxqlp._operands.reading.host_arrays import common_dtype

_LAYOUT = Fit("m.", ".n", ".", ".", "")


def fitted(
    key: Array, layer: Layer, reach: int, rank: int, rtol: float | None = None
) -> Fit:
    """The leading `reach` terms of each matrix, to be cut near `rank` or by `rtol`."""
    aim = _aim(layer, rank, rtol)
    return _fit(reach, *_arguments(key, layer), aim)


def at_rank(
    key: Array, layers: Sequence[Layer], rank: int
) -> Iterator[tuple[Layer, Factored]]:
    """Each layer, compressed to one rank. This may be traced."""

    def kind(layer: Layer) -> tuple:
        return layer.roles, kind_of((layer.weight, layer.inputs, layer.statistics))

    for group in group_by(layers, kind):
        first = group[0]

        def compress(
            arguments: tuple[Array, Any, Array], first: Layer = first
        ) -> Factored:
            aim = _aim(first, rank, None)
            found = _fit(rank, *arguments, aim)
            return _factors(first, found, rank)

        results = _each(compress, (_arguments(key, layer) for layer in group))
        for layer, factors in zip(group, results, strict=True):
            yield layer, placed_like(factors, layer.weight)


def stored(layer: Layer, found: Fit, rank: int) -> Factored:
    """The first `rank` terms, in the dtype and on the devices of the weight."""
    return placed_like(_factors(layer, found, rank), layer.weight)


def _each(function: Callable, arguments: Iterator) -> Iterable:
    """Map lazily; or under a trace as a loop, which compiles once for all."""
    first = next(arguments)
    if is_traced(first):
        return map_stacked(function, [first, *arguments])
    return map(function, chain([first], arguments))


def _arguments(key: Array, layer: Layer) -> tuple[Array, Any, Array]:
    """The matrices, what is known about their use, and a key that follows the path."""
    known = layer.inputs if layer.statistics is None else layer.statistics
    key = jax.random.fold_in(
        key, _sent(np.uint32(zlib.crc32(layer.path.encode())), key)
    )
    W = layer.weight if layer.base is None else difference(layer.weight, layer.base)
    is_ready = layer.roles == roles.plain(W.ndim) and W.dtype == _dtype(W)
    if not (is_ready and isinstance(W, Array)):  # a compiled call would copy it
        W = _matrices(layer.roles, W)
    return W, known, key


def _aim(layer: Layer, rank: int, rtol: float | None) -> Aim:
    return Aim(np.int32(rank), rtol, layer.damping)


def _sent(values: Any, beside: Any) -> Any:
    """Small values on the devices of an array, by a transfer that a guard allows."""
    if is_tracing():
        return values
    sharding = mesh_sharding(beside)
    return jax.device_put(values, sharding and sharding.update(spec=PartitionSpec()))


@partial(quick_jit, static_argnums=[0])
def _matrices(letters: str, W: Array) -> Array:
    spec = PartitionSpec(*roles.matrix_spec(letters, spec_of(W)))
    return placed(partial(roles.as_matrices, letters), spec, W.astype(_dtype(W)))


def _dtype(W: Array) -> np.dtype:
    """The working dtype, unless the products can widen W without a whole copy."""
    return W.dtype if W.dtype.itemsize < 4 else common_dtype(W.dtype)


def _fit(rank: int, W: Array, known: Any, key: Array, aim: Aim) -> Fit:
    key, aim = _sent((key, aim), W)
    if known is None and aim.rtol is None:
        # Called outside a trace, this compiles only the route that it takes.
        P = leading_directions(key, W, rank)
        return run(projected, (W, P), layout=_LAYOUT)
    return run(fit, (W, known), (key, aim), layout=_LAYOUT, rank=rank)


def _factors(layer: Layer, found: Fit, rank: int) -> Factored:
    parts = None, found.right, None
    if layer.pivoted:
        parts = run(
            pivot,
            (found.right, found.importance),
            (_sent(np.int32(rank), found.left),),
            axes=Axes.of(found.left),
            layout=("..", "..", "."),
        )
    W = jax.typeof(layer.weight)
    return _cut(layer.roles, W.shape, W.dtype, spec_of(W), rank, found.left, *parts)


@partial(quick_jit, static_argnums=range(5))
def _cut(
    letters: str, shape: tuple, dtype: Any, split: tuple, rank: int, *parts: Any
) -> Factored:
    stack, rows, columns = roles.grouped(letters, shape)

    def cut(left: Array, mixer: Any, right: Array, pivots: Array | None) -> Factored:
        left, right = left[..., :rank], right[..., :rank, :]
        if pivots is not None:
            left = matmul(left, mixer[..., :rank, :rank])
            right, pivots = right[..., rank:], pivots.reshape(*stack, *columns)
        elif letters.lstrip("s") in ("rc", "cr"):
            W = LowRank(left, right).astype(dtype)
            return W if letters.endswith("rc") else W.mT
        else:
            right = right.reshape(*stack, rank, *columns)
        left = left.reshape(*stack, *rows, rank)
        return FactoredWeight(left, right, pivots, letters.lstrip("s")).astype(dtype)

    shapes = jax.eval_shape(partial(replicated, cut), *parts)
    return placed(cut, factor_specs(shapes, split), *parts)
