"""The weights that `compress` works on, each with what is known about its use."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqlp._base.transforms.trees import group_by
from jaxqlp._models.calibration.weight_use import check_belongs, roles_of
from jaxqlp._models.frameworks.bases import base_identity, bases_of
from jaxqlp._models.frameworks.containers import named_leaves
from jaxqlp._models.frameworks.layouts import layouts
from jaxqlp._models.parameters import roles
from jaxqlp._models.parameters.selection import (
    Where,
    check_finite,
    chosen,
    compressed_already,
    is_matrix,
    path_name,
    some,
)
from jaxqlp._models.weights.kinds import is_compressed
from jaxqlp._operands.reading.host_arrays import as_array

_WORKLOAD_STEPS = 4096  # the busiest layer's samples; costs must stay within int64


class Workload(NamedTuple):
    """How many samples meet a weight, relative to other weights."""

    products: int
    lookups: int  # which are free in a dense table
    is_convolution: bool  # which has to write the identity of a pivoted factor out


class Layer(NamedTuple):
    """A selected leaf, read as a stack of m×n matrices."""

    positions: tuple[int, ...]  # among the tree's leaves; several for a tied weight
    path: str
    weight: Any
    roles: str
    pivoted: bool
    damping: Any = None
    inputs: Any = None  # (..., samples, m)
    statistics: Any = None  # of the n columns
    base: Any = None
    workload: Workload | None = None  # if its cost is arithmetic, and not size

    @property
    def shape(self) -> tuple[int, ...]:
        """(..., m, n)."""
        return roles.matrix_shape(self.roles, self.weight.shape)

    def cost(self, rank: Any) -> Any:
        """The numbers or the arithmetic that it takes at a rank, or at each of many."""
        *stack, m, n = self.shape
        if (work := self.workload) is None:
            each = rank * (m + n - rank) + n if self.pivoted else rank * (m + n)
            return math.prod(stack) * each
        saved = rank if self.pivoted and not work.is_convolution else 0
        return work.products * rank * (m + n - saved) + work.lookups * rank * n

    @property
    def dense_cost(self) -> int:
        """`cost`, if it is left as it is."""
        if self.workload is None:
            return self.weight.size
        return self.workload.products * math.prod(self.shape[-2:])

    @property
    def max_rank(self) -> int:
        """The largest rank at which it costs less."""
        ranks = np.arange(1, min(self.shape[-2:]), dtype=np.int64)
        return int(np.sum(self.cost(ranks) < self.dense_cost))


def find_layers(
    params: Any,
    where: Where,
    inputs: Any,
    input_axis: int | None,
    calibration: Any,
    pivoted: bool,
    damping: Any,
    base: Any,
    numbers: Any,
) -> list[Layer]:
    """The floating-point matrices that `where` selects, with their inputs."""
    leaves = jax.tree.leaves_with_path(params, is_leaf=is_compressed)
    found = enumerate(zip(leaves, layouts(params, numbers, is_compressed), strict=True))
    matrices = [
        (i, path, x, how) for i, ((path, x), how) in found if how and is_matrix(x)
    ]
    weights = {path_name(path): x for _, path, x, _ in matrices}
    samples = {path_name(path): x for path, x in jax.tree.leaves_with_path(inputs)}
    compressed = [path_name(path) for path, x in leaves if is_compressed(x)]
    named = {*samples, *(calibration if isinstance(calibration, dict) else ())}
    if refused := [name for name in compressed if name in named]:
        raise ValueError(compressed_already(refused))
    if unknown := sorted(set(samples) - set(weights)):
        raise ValueError(
            f"inputs names {unknown}, which are not matrices of params. Its paths "
            f"must be among {some(weights)}."
        )
    if calibration is not None:
        named_leaves(params)  # paths must be unique
        check_belongs(calibration, weights, base)
        selected = {*chosen(calibration, where, "calibrated weights")}
    elif where is None:
        selected = {
            path_name(path) for _, path, _, how in matrices if not how.is_vector
        }
        selected |= {*samples}
    else:
        selected = {*chosen([*weights, *compressed], where)}
        if selected.isdisjoint(weights):
            raise ValueError(compressed_already(sorted(selected)))

    wanted = {name: x for name, x in weights.items() if name in selected}
    bases = {} if base is None else bases_of(wanted, base)
    layers = []
    for position, path, weight, how in matrices:
        if (name := path_name(path)) not in selected:
            continue
        check_finite(f"The weight at {name!r}", weight)
        layer = Layer(
            (position,), name, weight, roles.as_stored(how.roles), pivoted, damping
        )
        layer = layer._replace(base=bases.get(name))
        if calibration is not None:
            use = calibration[name]
            layer = layer._replace(roles=roles_of(use), statistics=use.statistics)
        elif name in samples:
            is_equinox = path[-1:] == (jax.tree_util.GetAttrKey("weight"),)
            own = -2 if layer.roles == how.roles else -1
            is_known = numbers is not None or how.roles != roles.plain(weight.ndim)
            axis = input_axis or (own if is_known else None)
            layer = _with_inputs(layer, samples[name], axis, is_equinox)
        elif layer.shape[-2] < layer.shape[-1]:  # share a program with its transpose
            layer = layer._replace(roles=roles.exchanged(layer.roles))
        layers.append(layer)
    return layers if calibration is None else _tied(layers)


def with_workloads(layers: list[Layer], calibration: dict) -> list[Layer]:
    """The layers, costed by their arithmetic on the calibration's batches."""
    counts = [
        {side: float(jax.device_get(x["count"]).sum()) for side, x in each.items()}
        for each in (layer.statistics for layer in layers)
    ]
    unit = max((sum(x.values()) for x in counts), default=0) / _WORKLOAD_STEPS or 1

    def costed(layer: Layer, samples: dict) -> Layer:
        operation = calibration[layer.path].operation
        lookups = samples.pop("outputs", 0) if operation == "lookup" else 0
        products, lookups = (
            math.ceil(x / unit) for x in (sum(samples.values()), lookups)
        )
        work = Workload(products, lookups, operation == "convolution")
        return layer._replace(workload=work)

    return list(map(costed, layers, counts))


def _tied(layers: list[Layer]) -> list[Layer]:
    """One layer for each array and base, at however many paths it is read alike."""

    def identity(layer: Layer) -> tuple:
        return id(layer.weight), layer.roles, base_identity(layer.weight, layer.base)

    return [
        group[0]._replace(
            positions=tuple(i for x in group for i in x.positions),
            statistics={k: v for x in group[::-1] for k, v in x.statistics.items()},
        )
        for group in group_by(layers, identity)
    ]


def _with_inputs(layer: Layer, X: Any, axis: int | None, is_equinox: bool) -> Layer:
    """Attach samples, and work out which side of the weight they multiply."""
    name, (*stack, m, n) = f"inputs[{layer.path!r}]", layer.shape
    X = check_finite(name, as_array(name, X))
    features = X.shape[-1] if X.ndim > len(stack) else None
    if axis is None:
        axis = -1 if features == n and (m != n or is_equinox) else -2
    if (
        features != layer.shape[axis]
        or list(X.shape[: len(stack)]) != stack
        or not X.size
    ):
        wanted = ", ".join(map(str, [*stack, "samples", layer.shape[axis]]))
        raise ValueError(
            f"{name} has shape {X.shape}, but a weight of shape {layer.weight.shape} "
            f"with input_axis={axis} needs ({wanted})."
        )
    if jnp.iscomplexobj(X) and not jnp.iscomplexobj(layer.weight):
        raise TypeError(f"{name} is complex, but its weight is real.")
    letters = roles.exchanged(layer.roles) if axis == -1 else layer.roles
    return layer._replace(inputs=X, roles=letters)
