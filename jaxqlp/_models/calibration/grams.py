"""The data at a product as rows of samples, and their Gram matrices."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import adjoint, indices
from jaxqlp._models.calibration.padding.marks import UNSURE
from jaxqlp._models.calibration.plan import Use
from jaxqlp._models.calibration.watching import Side, Watched

PIECES, LAYERS, SAMPLES, FEATURES = range(4)


class Layout(NamedTuple):
    """The axes of the data on one side of a product, in four groups.

    A batched product may take several pieces of one matrix, or several layers of a
    stack. The data of each has samples and features.
    """

    groups: tuple[tuple[int, ...], ...]
    sizes: tuple[int, ...]  # of the data's own axes
    shared: tuple[tuple[int, int], ...]  # pairs of an axis of the weight and its own

    @classmethod
    def of(cls, W: Watched, use: Use, side: Side) -> "Layout":
        """The layout of one side of a product with W."""
        matrix, cut = use.inputs + use.outputs, piece_axes(W, use, side)
        stack = [i for i in range(len(W.coordinates)) if i not in matrix]
        pieces = [side.axes[i] for i in cut]
        layers = [side.axes[i] for i in W.axes_of(stack) if i not in cut]
        named = pieces + layers + side.features
        samples = [i for i in range(side.array.ndim) if i not in named]
        groups = tuple(map(tuple, (pieces, layers, samples, side.features)))
        return cls(groups, side.array.shape, tuple(side.axes.items()))

    @property
    def shape(self) -> tuple[int, ...]:
        """(pieces, layers, samples, features)."""
        return tuple(math.prod(self.sizes[i] for i in axes) for axes in self.groups)

    def arranged(self, x: Array, groups: Sequence[int] = range(4)) -> Array:
        """An array that broadcasts against the data, with one axis for each group."""
        axes = {i for group in groups for i in self.groups[group]}
        x = jnp.broadcast_to(
            x, [n if i in axes else 1 for i, n in enumerate(self.sizes)]
        )
        return x.transpose(sum(self.groups, ())).reshape(
            [self.shape[i] for i in groups]
        )

    def from_weight(self, x: Array, groups: Sequence[int]) -> Array:
        """`arranged`, for an array that broadcasts against the weight."""
        own = dict(self.shared)
        x = x[tuple(slice(None if i in own else 1) for i in range(x.ndim))]
        span = sorted((i for i in own if x.shape[i] != 1), key=own.__getitem__)
        sizes = {own[i]: x.shape[i] for i in span}
        x = jnp.moveaxis(x, span, range(len(span)))
        x = x.reshape([sizes.get(i, 1) for i in range(len(self.sizes))])
        return self.arranged(x, groups)


class Rows(NamedTuple):
    """Samples of some of a matrix's features, for each piece that a product takes."""

    values: Array  # (pieces, layers, samples, features)
    layers: Array  # (pieces, layers), as flat indices into the stored stack
    columns: Array  # (pieces, features), as flat indices into one stored side


class Places(NamedTuple):
    """Where the data at a product belong in the stored weight, and which count."""

    layers: Array
    columns: Array
    marks: Array  # (pieces, layers, samples)
    gain: Array
    is_counted: Array  # false on a device that repeats another's work
    slot: Any  # on a tape, if there is one


class Reader(NamedTuple):
    """Turns the data on one side of a product into rows of the plain product x W."""

    layout: Layout
    role: str
    is_conjugated: bool
    dtype: Any  # of the weight's statistics

    def rows(self, z: Array, places: Places, is_gradient: bool) -> Rows:
        dtype = self.dtype
        if jnp.iscomplexobj(z):
            dtype = jnp.result_type(dtype, 1j)
        z, gain = self.layout.arranged(z).astype(dtype), places.gain.astype(dtype)
        if self.role == "outputs":
            z = z * gain if is_gradient else z / jnp.where(gain == 0, 1, gain)
        is_kept = (places.marks >= UNSURE) & places.is_counted
        z = jnp.where(is_kept[..., None], z.conj() if self.is_conjugated else z, 0)
        return Rows(z, places.layers, places.columns)


class Totals(NamedTuple):
    """For each layer, ZᴴZ and the number of rows of Z that are not zero."""

    gram: Array
    samples: Array

    @partial(jax.jit, static_argnames="is_result")  # to be traced once per shape
    def with_rows(self, rows: Rows, is_result: bool) -> "Totals":
        """Count each piece's rows as samples of their own."""
        width = self.gram.shape[-1]
        Z = jax.vmap(at_full_width, (0, 0, None, None))(
            rows.values, rows.columns, width, is_result
        )
        return self.with_samples(lax.collapse(Z, 0, 2), rows.layers.ravel())

    def with_samples(self, Z: Array, layers: Array) -> "Totals":
        """Add each (samples, width) matrix of Z to its layer."""

        def gram_of(Z: Array) -> Array:
            gram = matmul(adjoint(Z), Z)
            return gram if jnp.iscomplexobj(self.gram) else gram.real

        def of_layer(layer: Array) -> Array:
            own = jnp.where((layers == layer)[:, None, None], Z, 0)
            return gram_of(lax.collapse(own, 0, 2))

        counts = jnp.any(Z != 0, axis=-1).sum(-1, dtype=self.samples.dtype)
        if len(self.gram) == 1:  # the usual case; a scatter would compile slowly
            whole = gram_of(lax.collapse(Z, 0, 2))
            return Totals(self.gram + whole[None], self.samples + counts.sum())
        samples = self.samples.at[layers].add(counts)
        if len(layers) <= len(self.gram):
            return Totals(self.gram.at[layers].add(gram_of(Z)), samples)
        # Each sample has picked its own expert.
        return Totals(self.gram + lax.map(of_layer, indices(len(self.gram))), samples)


def piece_axes(W: Watched, use: Use, side: Side) -> list[int]:
    """The axes of W along which a batched product takes pieces of one matrix."""
    if use.operation != "dot":
        return []
    matrix = W.axes_of(use.inputs + use.outputs)
    return [i for i in matrix if i in side.axes and side.axes[i] not in side.features]


def at_full_width(Z: Array, columns: Array, width: int, is_result: bool) -> Array:
    """Z's columns in their stored places, with zeros between.

    A model may repeat a column of its weight. The copies of a product's result are
    then equal and count once, while those of its operand add up.
    """
    if is_result:
        copies = jnp.zeros(width, Z.real.dtype).at[columns].add(1, mode="drop")
        copies = copies.at[columns].get(mode="fill", fill_value=1)
        Z = Z / copies.astype(Z.dtype)[None, None]
    wide = jnp.zeros_like(Z, shape=(width, *Z.shape[:-1]))
    wide = wide.at[columns].add(jnp.moveaxis(Z, -1, 0), mode="drop")
    return jnp.moveaxis(wide, 0, -1)
