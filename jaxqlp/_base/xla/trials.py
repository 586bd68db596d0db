"""Designs for accelerators that are off, since they have not yet run on one.

`make device-run ARGS="--trials all"` checks each, and races it beside the default.
"""

from collections.abc import Iterable
from contextlib import AbstractContextManager

import jax

TRIALS = {
    "relaxed": "early products with A at reduced precision",
    "purification": "purification in place of `lowrank`'s small SVD",
    "in-place": "the Householder loop of few launches, where they are not the limit",
    "untuned": "products in a form that XLA does not tune",
    "hopper-product": "float32 products on a Hopper GPU's tensor cores",
    "hopper-qr": "pivoted QR in one kernel, on a Hopper GPU",
}

_tried = jax.make_user_context(frozenset())


def trying(names: Iterable[str]) -> AbstractContextManager:
    """A context in which this thread's calls use these designs, and no others."""
    chosen = frozenset(names)
    if unknown := chosen - TRIALS.keys():
        raise ValueError(f"Unknown trials {sorted(unknown)}; there are {[*TRIALS]}.")
    return _tried(chosen)


def is_tried(name: str) -> bool:
    """Whether a design is on."""
    return name in _tried.value
