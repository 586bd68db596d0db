"""Reading a module's weights by path, and making a copy that holds others."""

from collections import Counter
from typing import Any

from flax import nnx
from jax import lax

from jaxqlp._models.frameworks.flax.graph import (
    become,
    children,
    exchange,
    joined,
    nodes_of,
    variables_of,
)
from jaxqlp._models.frameworks.flax.low_rank_linear import LowRankLinear
from jaxqlp._models.frameworks.flax.running import dense_class, factored_class
from jaxqlp._models.frameworks.flax.variables import (
    FactoredVariable,
    dense_variable,
    factor_variables,
    variables_in,
    weight_in,
)
from jaxqlp._models.weights.kinds import is_compressed
from jaxqlp._models.weights.low_rank import LowRank


def weights_of(module: nnx.Module) -> dict[str, Any]:
    """The values by the paths that they had before compression."""
    holders = _holders(module)
    held = {id(x) for holder in holders.values() for x in variables_in(holder)}
    return {path: weight_in(x) for path, x in holders.items()} | {
        path: x.get_raw_value() if isinstance(x, nnx.Variable) else x
        for path, x in variables_of(module).items()
        if id(x) not in held
    }


def with_weights(module: nnx.Module, weights: dict[str, Any]) -> nnx.Module:
    """A copy of the module with these values, each dense or compressed."""
    module = nnx.clone(module)
    _dissolve_factors(module, weights)
    state = nnx.to_flat_state(nnx.state(module))
    variables = {joined(*path): x for path, x in state}
    if bare := [
        (path, weights[joined(*path)])
        for path, x in state
        if joined(*path) in weights and not isinstance(x, nnx.Variable)
    ]:
        nnx.update(module, nnx.from_flat_state(bare))
    pending = {}
    for path, value in weights.items():
        if is_compressed(value):
            pending[id(variables[path])] = variables[path], value
        elif isinstance(variables[path], nnx.Variable):
            variables[path].set_raw_value(value)

    nodes = nodes_of(module, nnx.Module).values()
    references = Counter(id(x) for node in nodes for x in children(node))
    for node in filter(_is_ordinary_linear, nodes):
        _, W = pending.get(id(node.kernel), (None, None))
        if isinstance(W, LowRank) and references[id(node.kernel)] == 1:
            node.left, node.right = factor_variables(*pending.pop(id(node.kernel)))
            del node.kernel
            become(node, LowRankLinear)
    exchange(module, {i: FactoredVariable(*pair) for i, pair in pending.items()})
    has_factored = pending or any(isinstance(x, FactoredVariable) for x in nodes)
    for node in nodes:
        cls = dense_class(type(node))
        may_hold = has_factored and cls is not FactoredVariable
        is_holding = may_hold and nodes_of(node, FactoredVariable)
        become(node, factored_class(cls) if is_holding else cls)
    return module


def _holders(module: nnx.Module) -> dict[str, Any]:
    """What holds each compressed weight, by the path that the weight had before."""
    return {
        _kernel(path) if isinstance(x, LowRankLinear) else path: x
        for path, x in nodes_of(module, (FactoredVariable, LowRankLinear)).items()
    }


def _dissolve_factors(module: nnx.Module, weights: dict[str, Any]) -> None:
    """Give each compressed weight that is to be replaced a plain variable again."""
    variables = {}
    for path, holder in _holders(module).items():
        if path not in weights:
            continue
        kernel = dense_variable(holder, weights[path])
        if isinstance(holder, FactoredVariable):
            variables[id(holder)] = kernel
        else:
            del holder.left, holder.right
            become(holder, nnx.Linear)
            holder.kernel, holder.dot_general = kernel, lax.dot_general
            holder.use_bias, holder.param_dtype = holder.bias is not None, kernel.dtype
    exchange(module, variables)


def _kernel(path: str) -> str:
    return f"{path}/kernel" if path else "kernel"


def _is_ordinary_linear(node: Any) -> bool:
    """Whether `LowRankLinear` computes all that this layer does."""
    return dense_class(type(node)) is nnx.Linear and node.dot_general is lax.dot_general
