"""Spending a number of parameters on the ranks of many layers."""

from typing import NamedTuple

import numpy as np

_PLANS = 4096


class Offer(NamedTuple):
    """What one layer can be made: rank 1, 2, …, and last of all, left dense."""

    costs: np.ndarray
    errors: np.ndarray  # squared


def evenly(costs: list[np.ndarray], budget: int) -> list[int]:
    """Return the option of each layer: one rank for all, as high as the budget allows.

    Without a loss, the errors of different layers cannot be compared, and ranks that
    follow them do worse than this. What is left over buys the first layers one more.
    """
    options, spare = [0] * len(costs), budget - sum(int(x[0]) for x in costs)
    for option in range(1, max(map(len, costs), default=0)):
        steps = {
            i: x[option] - x[option - 1] for i, x in enumerate(costs) if option < len(x)
        }
        for i, step in steps.items():
            if step <= spare:
                options[i], spare = option, spare - int(step)
        if any(options[i] < option for i in steps):
            break
    return options


def by_error(offers: list[Offer], budget: int) -> list[int]:
    """Return the option of each layer that makes the total error least.

    This is a knapsack problem, since going dense removes a whole tail at once.
    Plans are extended layer by layer, and of those with nearly the same cost only
    the best is kept.
    """
    spare = budget - sum(int(offer.costs[0]) for offer in offers)
    costs, errors, history = np.zeros(1, np.int64), np.zeros(1), []
    for offer in offers:
        prices = offer.costs - offer.costs[0]
        plans, options = np.nonzero(costs[:, None] + prices <= spare)
        costs = costs[plans] + prices[options]
        errors = errors[plans] + offer.errors[options]
        bucket = -(-costs * _PLANS // max(spare, 1))
        least = np.full(_PLANS + 1, np.inf)
        np.minimum.at(least, bucket, errors)
        winners = np.flatnonzero(errors == least[bucket])
        kept = winners[np.unique(bucket[winners], return_index=True)[1]]
        costs, errors = costs[kept], errors[kept]
        history.append((plans[kept], options[kept]))

    plan, chosen = np.lexsort((-costs, errors))[0], []
    for plans, options in reversed(history):
        chosen.append(int(options[plan]))
        plan = plans[plan]
    return chosen[::-1]
