"""The axes of the weights of layers that are nodes of a tree, and so show their type.

Neither library is loaded: a tree can hold its layers only if it is already.
"""

import sys
from typing import Any

import jax

from jaxqlp._models.parameters.selection import path_name

TABLE, VECTOR = "table", "vector"


def typed_weights(params: Any) -> dict[str, str]:
    """By path: `TABLE`, `VECTOR`, or the roles of one layer with its inputs as rows."""
    found = {}

    def visit(path: tuple, node: Any) -> bool:
        for name, kind in (_of_equinox(node) or _of_nnx(node)).items():
            found[path_name((*path, jax.tree_util.GetAttrKey(name)))] = kind
        return False

    jax.tree.leaves_with_path(params, visit, is_leaf_takes_path=True)
    return found


def _of_equinox(layer: Any) -> dict[str, str]:
    if (nn := sys.modules.get("equinox.nn")) is None:
        return {}
    if isinstance(layer, nn.Linear):
        return {"weight": "cr"}
    if isinstance(layer, nn.Conv | nn.ConvTranspose):
        return {"weight": "cr" + "r" * layer.num_spatial_dims}
    if isinstance(layer, nn.GRUCell | nn.LSTMCell):
        return {"weight_ih": "cr", "weight_hh": "cr"}
    if isinstance(layer, nn.Embedding):
        return {"weight": TABLE}
    if isinstance(layer, nn.LayerNorm | nn.RMSNorm | nn.GroupNorm | nn.BatchNorm):
        return {"weight": VECTOR}
    return {"g": VECTOR} if isinstance(layer, nn.WeightNorm) else {}


def _of_nnx(layer: Any) -> dict[str, str]:
    if (nnx := sys.modules.get("flax.nnx")) is None:
        return {}
    if isinstance(layer, nnx.Linear):
        return {"kernel": "rc"}
    if isinstance(layer, nnx.LinearGeneral):
        return {"kernel": "r" * len(layer.in_features) + "c" * len(layer.out_features)}
    if isinstance(layer, nnx.Conv | nnx.ConvTranspose):
        channels = "cr" if getattr(layer, "transpose_kernel", False) else "rc"
        return {"kernel": "r" * len(layer.kernel_size) + channels}
    return {}
