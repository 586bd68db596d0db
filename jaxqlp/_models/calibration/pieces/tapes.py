"""Room for the pieces of each product, and what the recorder writes there."""

import itertools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.transforms.numerics import indices, scrambled
from jaxqlp._base.transforms.trees import group_by
from jaxqlp._models.calibration.grams import Places, Reader, Rows
from jaxqlp._models.calibration.plan import Plan, Use
from jaxqlp._models.calibration.survey import Product
from jaxqlp._models.calibration.watching import Watched

MOST_PIECES = 4096  # every pair of them is compared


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
        """The tape's key in a recorder's state."""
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


def write_piece(
    is_gram_side: bool,
    reader: Reader,
    is_gradient: bool,
    tape: dict,
    z: Array,
    places: Places,
) -> dict:
    rows, entries = reader.rows(z, places, is_gradient), {}
    if reader.role == ("outputs" if is_gradient else "inputs"):
        entries["fingerprints"] = _fingerprints(rows)
    if is_gram_side:
        entries["values"] = rows.values
    if is_gram_side and not is_gradient:
        entries["layers"] = jnp.where(places.is_counted, rows.layers, 0)
        entries["columns"] = jnp.where(places.is_counted, rows.columns + 1, 0)
    return _written(tape, places.slot, **entries)


def write_cover(
    plan: Plan,
    use: Use,
    role: str,
    pieces: list[int],
    tape: dict,
    W: Watched,
    places: Places,
) -> dict:
    """Note which of the matrix's rows, or of its columns, each piece takes."""
    is_one_hot = use.operation == "lookup" and role == "inputs"
    taken = W.position(() if is_one_hot else getattr(use, role), plan.shape)
    sizes = [W.shape[i] if i in pieces else n for i, n in enumerate(taken.shape)]
    taken = jnp.moveaxis(jnp.broadcast_to(taken, sizes), pieces, range(len(pieces)))
    taken = taken.reshape(len(places.layers), -1)
    cover = jnp.zeros((len(taken), tape[role].shape[1]), bool)
    cover = cover.at[indices(len(taken))[:, None], taken].set(places.is_counted)
    return _written(tape, places.slot, **{role: cover})


def _written(tape: dict, slot: Array, **entries: Array) -> dict:
    """The tape with these entries added from a slot on. Devices' tapes add up too."""

    def added(old: Array, new: Array) -> Array:
        corner = [slot, *[jnp.zeros_like(slot)] * (old.ndim - 1)]
        new = lax.dynamic_slice(old, corner, new.shape) + new.astype(old.dtype)
        return lax.dynamic_update_slice(old, new, corner)

    return tape | {field: added(tape[field], new) for field, new in entries.items()}


def _fingerprints(rows: Rows) -> Array:
    """A generic combination of each sample's features, as (pieces, samples)."""
    weights = (
        scrambled(rows.columns.astype("uint32") + 1).astype("float32") / 2.0**31 - 1
    )
    weights = weights.astype(rows.values.dtype)[:, None, None]
    return lax.collapse((rows.values * weights).sum(-1), 1, 3)
