"""Finding the pieces on a tape that form one product, and adding it to the totals."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import adjoint, indices, scale_by, scrambled
from jaxqlp._base.xla.scaling import unit_scale
from jaxqlp._models.calibration.grams import Totals, at_full_width

_ALIKE = 1e-2  # relative; the rounding of bfloat16 stays below it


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
        """Join each group: sum its pieces' results, or take their operands once."""
        width = total.gram.shape[-1]

        def step(carry: tuple, slot: tuple) -> tuple:
            (total, Z), (i, is_last) = carry, slot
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
    rows = scale_by(rows, unit_scale(rows))
    products = matmul(rows, adjoint(rows)).real
    squares = products.diagonal()[:, None] + products.diagonal()[None]
    return squares - 2 * products <= _ALIKE**2 * squares
