"""Treating every kind of compressed weight alike."""

from typing import Any

import jax

from jaxqlp._base.transforms.meshes import padded
from jaxqlp._models.parameters.placement import is_traced, mesh_sharding
from jaxqlp._models.tracing.views import View
from jaxqlp._models.weights.corrected_weight import CorrectedWeight
from jaxqlp._models.weights.factored_weight import Factored, factor_specs, general
from jaxqlp._models.weights.quantized import Quantized

Compressed = Quantized | CorrectedWeight | Factored  # `load` tries them in this order


def is_compressed(x: Any) -> bool:
    """For `is_leaf` arguments."""
    return isinstance(x, Compressed)


def as_view(name: str, W: Compressed) -> View:
    """W in the form that follows a model's operations."""
    return (general(W) if isinstance(W, Factored) else W)._view(name)


def specs_of(W: Compressed, split: tuple) -> Any:
    """Partition specs that split each array of W as its axes of the weight are."""
    return factor_specs(W, split) if isinstance(W, Factored) else W._specs(split)


def placed_like(W: Compressed, weight: Any) -> Any:
    """W on the mesh of a dense weight, if that is known outside a trace."""
    if is_traced(W) or (sharding := mesh_sharding(weight)) is None:
        return W
    specs = specs_of(W, padded(sharding.spec, len(weight.shape)))
    return jax.device_put(
        W, jax.tree.map(lambda spec: sharding.update(spec=spec), specs)
    )
