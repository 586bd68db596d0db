"""Choosing the layers' ranks: as given, by a tolerance, or within a budget."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqlp._models.fitting.budget import Offer, by_error, evenly
from jaxqlp._models.fitting.factoring import at_rank, fitted, stored
from jaxqlp._models.fitting.fit import Fit
from jaxqlp._models.fitting.layers import Layer
from jaxqlp._models.parameters.progress import Progress
from jaxqlp._models.weights.factored_weight import Factored

Factors = dict[tuple[int, ...], Factored]  # by the layers' positions


def by_rank(key: Array, layers: list[Layer], rank: int, progress: Any) -> Factors:
    """Each layer that shrinks at this rank."""
    layers = [layer for layer in layers if rank <= layer.max_rank]
    factors: Factors = {}
    with Progress("compress", len(layers), progress) as bar:
        for layer, W in at_rank(key, layers, rank):
            factors[layer.positions] = W
            bar.step(W)
    return factors


def by_tolerance(
    key: Array, layers: list[Layer], rtol: float, progress: Any
) -> Factors:
    """Each layer that shrinks at the least rank that meets the tolerance."""

    def spare(layer: Layer) -> float:
        """What is left of the tolerance once the factors are rounded."""
        # Pivot columns pass their rounding on to all the others.
        rounding = float(jnp.finfo(layer.weight.dtype).eps) * (
            2 if layer.pivoted else 0.5
        )
        return math.sqrt(max(rtol**2 - rounding**2, 0))

    layers = [layer for layer in layers if layer.max_rank and spare(layer)]
    factors: Factors = {}
    with Progress("compress", len(layers), progress) as bar:
        for layer in layers:
            found = fitted(key, layer, layer.max_rank, layer.max_rank, spare(layer))
            rank = max(int(np.max(jax.device_get(found.needed))), 1)
            if rank <= layer.max_rank:
                factors[layer.positions] = stored(layer, found, rank)
            bar.step(found)
    return factors


def by_budget(
    key: Array, layers: list[Layer], fraction: float, progress: Any
) -> Factors:
    """The layers that share a fraction of their cost best."""
    budget = _spendable(layers, fraction)
    layers = [layer for layer in layers if layer.max_rank and fraction < 1]
    costs = [
        np.append(x.cost(np.arange(1, x.max_rank + 1)), x.dense_cost) for x in layers
    ]
    found: dict[int, Fit] = {}

    # A layer that turns out to be exact at a lower rank leaves the others more, and
    # they are then searched again.
    while True:
        ranks = [option + 1 for option in evenly(costs, budget)]
        pending = [
            i
            for i, layer in enumerate(layers)
            if i not in found or found[i].left.shape[-1] < min(ranks[i], layer.max_rank)
        ]
        if not pending:
            break
        with Progress("compress", len(pending), progress) as bar:
            for i in pending:
                layer = layers[i]
                reach = max(ranks) if layer.statistics is None else layer.max_rank
                found[i] = fitted(
                    key,
                    layer,
                    min(reach, layer.max_rank),
                    min(ranks[i], layer.max_rank),
                )
                if layer.statistics is None:
                    costs[i] = costs[i][: _exact_rank(found[i])]
                bar.step(found[i])

    # Layers whose errors are measured in the loss pool their shares.
    errors = {i: _errors(x) for i, x in found.items() if layers[i].statistics}
    offers = {i: Offer(costs[i], x) for i, x in errors.items() if x.any()}
    others = sum(int(x[ranks[i] - 1]) for i, x in enumerate(costs) if i not in offers)
    for i, option in zip(
        offers, by_error([*offers.values()], budget - others), strict=True
    ):
        ranks[i] = option + 1

    factors: Factors = {}
    shrinking = [i for i, x in enumerate(layers) if ranks[i] <= x.max_rank]
    with Progress("store", len(shrinking), progress and None) as bar:
        for i in shrinking:
            W = stored(layers[i], found.pop(i), ranks[i])
            factors[layers[i].positions] = W
            bar.step(W)
    return factors


def _spendable(layers: list[Layer], fraction: float) -> int:
    """What the layers that can shrink may cost together."""
    if not 0 < fraction <= 1:
        raise ValueError(f"budget must be a fraction in (0, 1], but budget={fraction}.")
    total = sum(layer.dense_cost for layer in layers)
    allowed = math.floor(fraction * total * (1 + 1e-15))  # undo a quotient's rounding
    least = sum(min(layer.cost(1), layer.dense_cost) for layer in layers)
    if least > allowed:
        raise ValueError(
            f"budget={fraction} is below {least / total:.3g}, which rank 1 needs. "
            "Raise it, or select fewer small matrices with where."
        )
    return allowed - sum(x.dense_cost for x in layers if not x.max_rank)


def _exact_rank(found: Fit) -> int | None:
    """The rank beyond which there is only rounding error, if the search reached it."""
    values = jax.device_get(found.values).reshape(-1, found.values.shape[-1])
    floor = 16 * np.finfo(values.dtype).eps * values.max(axis=1, keepdims=True)
    needed = np.flatnonzero((values > floor).any(axis=0))
    rank = int(needed.max(initial=0)) + 1
    return rank if rank < values.shape[1] else None


def _errors(found: Fit) -> np.ndarray:
    """The squared error at each rank from one, and then zero for the dense weight."""
    squares = jax.device_get(found.values).astype(float) ** 2
    gains = squares.reshape(-1, squares.shape[-1]).sum(axis=0)
    return np.append(np.cumsum(gains[:0:-1])[::-1], 0)
