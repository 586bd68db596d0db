"""Putting together a product that a model computes in pieces.

Blocks x[I] W[I, J] are one product x W if those with the same rows I read the same
inputs, and those with the same columns J get the same gradient, as terms of a sum do.
Each piece is written to a tape, wherever and whenever it runs, with a fingerprint of
both. Pieces that pass this test are then joined, and any others are counted apart.
"""

import itertools
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.contraction import matmul
from jaxqlp._base.numerics import adjoint, indices, scrambled, times
from jaxqlp._base.scaling import unit_scale
from jaxqlp._base.trees import group_by
from jaxqlp._models.calibration.grams import Rows, Totals, at_full_width
from jaxqlp._models.calibration.plan import Plan
from jaxqlp._models.calibration.survey import Product

MOST_PIECES = 4096  # every pair of them is compared
_ALIKE = 1e-2  # relative; the rounding of bfloat16 stays below it


class Tape(NamedTuple):
    """Room for the pieces of one weight whose data have the same sizes."""

    name: str
    side: str
    number: int
    first_slots: dict[Hashable, int]  # of each product
    shape: tuple[int, ...]  # (slots, layers, samples, features)
    samples: dict[str, int]  # among the "inputs" and the "outputs" of a piece
    widths: dict[str, int]  # the features of the whole matrix, likewise
    is_complex: bool

    @property
    def key(self) -> tuple:
        """Its place in a recorder's state."""
        return self.name, "tape", self.number

    def blank(self, dtype: Any) -> tuple[dict, dict]:
        """Zeros for what the forward pass and the backward pass write."""
        slots, layers, _, features = self.shape
        dtype = jnp.result_type(dtype, 1j) if self.is_complex else dtype
        forward, backward = (
            {
                "values": jnp.zeros(self.shape, dtype),
                "fingerprints": jnp.zeros((slots, self.samples[role]), dtype),
            }
            for role in ("inputs", "outputs")
        )
        forward["layers"] = jnp.zeros((slots, layers), "int32")
        forward["columns"] = jnp.zeros((slots, features), "int32")
        for role, width in self.widths.items():  # which of them each piece takes
            forward[role] = jnp.zeros((slots, width), "int8")
        return forward, backward


def lay_tapes(
    products: dict[Hashable, Product], plans: dict[str, Plan]
) -> tuple[list[Tape], list[str]]:
    """The tapes that these products need, and the weights that cannot be joined."""

    def kind(key: Hashable) -> tuple:
        name, use, layouts, *_ = products[key]
        return name, use, *(layout.shape[1:3] for layout in layouts.values())

    pieces = [
        key
        for key, x in products.items()
        if x.share < 1 and x.runs != 0 and plans[x.name].side_of(x.use)
    ]
    tapes: list[Tape] = []
    apart, incomplete = [], []
    for keys in group_by(pieces, kind):
        group = [products[key] for key in keys]
        name, use, layouts, *_ = group[0]
        counts = [
            (x.runs or MOST_PIECES + 1) * x.layouts["outputs"].shape[0] for x in group
        ]
        if round(sum(n * x.share for n, x in zip(counts, group, strict=True)), 9) < 1:
            incomplete.append(name)
        if sum(counts) > MOST_PIECES or incomplete.count(name) > 1:
            apart.append(name)
        if 1 < sum(counts) <= MOST_PIECES:
            plan = plans[name]
            side = str(plan.side_of(use))
            features = max(x.layouts[side].shape[3] for x in group)
            rows = () if use.operation == "lookup" else use.inputs
            tapes.append(
                Tape(
                    name,
                    side,
                    len(tapes),
                    dict(zip(keys, itertools.accumulate([0, *counts]), strict=False)),
                    (sum(counts), *layouts[side].shape[1:3], features),
                    {role: x.shape[1] * x.shape[2] for role, x in layouts.items()},
                    {"inputs": plan.size(rows), "outputs": plan.size(use.outputs)},
                    any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in group),
                )
            )
    return tapes, apart


def written(tape: dict, slot: Array, **entries: Array) -> dict:
    """The tape with these entries added from a slot on. Devices' tapes add up too."""

    def added(old: Array, new: Array) -> Array:
        corner = [slot, *[jnp.zeros_like(slot)] * (old.ndim - 1)]
        new = lax.dynamic_slice(old, corner, new.shape) + new.astype(old.dtype)
        return lax.dynamic_update_slice(old, new, corner)

    return tape | {field: added(tape[field], new) for field, new in entries.items()}


def fingerprints(rows: Rows) -> Array:
    """A generic combination of each sample's features, as (pieces, samples)."""
    weights = (
        scrambled(rows.columns.astype("uint32") + 1).astype("float32") / 2.0**31 - 1
    )
    weights = weights.astype(rows.values.dtype)[:, None, None]
    return lax.collapse((rows.values * weights).sum(-1), 1, 3)


def joined(
    side: str, forward: dict, backward: dict | None, totals: list[Totals]
) -> tuple[list[Totals], Array]:
    """Add the joined activations, and any gradients, to their totals.

    Also returns whether some pieces had to be counted apart.
    """
    meet = {role: _overlaps(forward[role]) for role in ("inputs", "outputs")}
    is_group, is_apart = _groups(forward, backward, meet)
    leaders = lax.argmax(is_group, 1, jnp.int32)
    order = jnp.argsort(leaders)
    is_last = leaders[order] != jnp.append(leaders[order][1:], -1)
    is_copy = jnp.tril(is_group & meet[side], -1).any(1)

    def add(total: Totals, values: Array, is_result: bool) -> Totals:
        """The results of pieces add up. Of their equal operands, one counts."""
        width = total.gram.shape[-1]

        def step(carry: tuple, turn: tuple) -> tuple:
            (total, Z), (i, is_last) = carry, turn
            columns = (forward["columns"][i] - 1) % (width + 1)  # zero stands for none
            piece = at_full_width(values[i], columns, width, is_result)
            Z += piece if is_result else jnp.where(is_copy[i], 0, piece)
            finish = partial(Totals.with_samples, Z=Z, layers=forward["layers"][i])
            total = lax.cond(is_last, finish, lambda total: total, total)
            return (total, jnp.where(is_last, 0, Z)), None

        Z = jnp.zeros_like(values, shape=(*values.shape[1:3], width))
        return lax.scan(step, (total, Z), (order, is_last))[0][0]

    tapes = [(forward, side == "outputs"), (backward, side == "inputs")]
    return [
        add(total, tape["values"], is_result)  # type: ignore[index]
        for total, (tape, is_result) in zip(totals, tapes, strict=False)
    ], is_apart


def _groups(forward: dict, backward: dict | None, meet: dict) -> tuple[Array, Array]:
    """Which pairs of slots belong to one product, and whether any failed the test."""
    layers, has_run = forward["layers"], meet["outputs"].diagonal()
    salts = scrambled(indices(layers.shape[1]).astype("uint32") + 1)[None]
    is_same_layer = _equal(scrambled(layers.astype("uint32") + salts).sum(1))
    is_overlap = is_same_layer & meet["inputs"] & meet["outputs"]
    is_other = ~jnp.eye(len(layers), dtype=bool)

    # The kth use of one block goes with the kth use of each other one.
    is_group = is_same_layer & _equal(jnp.tril(is_overlap, -1).sum(1))
    is_group &= has_run[:, None] & has_run[None]
    clashes = is_overlap | (meet["inputs"] & ~_alike(forward["fingerprints"]))
    clashes |= meet["outputs"] & (backward is None or ~_alike(backward["fingerprints"]))
    has_clash = (is_group & is_other & clashes).any(1)
    is_broken = (is_group & has_clash[None]).any(1)
    return (is_group & ~is_broken[:, None]) | ~is_other, has_clash.any()


def _equal(x: Array) -> Array:
    return x[:, None] == x[None]


def _overlaps(covers: Array) -> Array:
    covers = covers.astype("float32")
    return covers @ covers.T > 0


def _alike(rows: Array) -> Array:
    rows = times(rows, unit_scale(rows))
    products = matmul(rows, adjoint(rows)).real
    squares = products.diagonal()[:, None] + products.diagonal()[None]
    return squares - 2 * products <= _ALIKE**2 * squares
