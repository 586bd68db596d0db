"""Factors as NNX variables, with the type, tags and mesh axes of their weight."""

from typing import Any

import jax
from flax import nnx
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxqlp._base.dispatch import padded
from jaxqlp._models.weights.factored_weight import FactoredWeight, factor_specs
from jaxqlp._models.weights.kinds import Compressed
from jaxqlp._models.weights.low_rank import LowRank

_SHARDING = "out_sharding"  # the metadata that names a variable's mesh axes


class FactoredVariable(nnx.Module):
    """Stands where a variable stood, in a module that `compress` returns.

    The module's `__call__` runs on the factors. Elsewhere, `[...]` and `.value` form
    the weight, which cannot be assigned to.

    Args:
        variable: the variable whose type and metadata the factors take.
        weight: a `LowRank` or a `FactoredWeight`.

    Attributes:
        left, right, pivots: variables for the fields of the weight; pivots may be None.
        roles: those of a `FactoredWeight`, or None for a `LowRank`.

    Example:
        >>> weight = jaxqlp.LowRank(jnp.ones((6, 1)), jnp.ones((1, 4)))
        >>> kernel = jaxqlp.nnx.FactoredVariable(nnx.Param(jnp.ones((6, 4))), weight)
        >>> kernel.left.shape, kernel[...].shape
        ((6, 1), (6, 4))
    """

    def __init__(self, variable: nnx.Variable, weight: Compressed) -> None:
        self.left, self.right, *pivots = factor_variables(variable, weight)
        self.pivots = nnx.data(pivots[0] if pivots else None)
        self.roles = weight.roles if isinstance(weight, FactoredWeight) else None
        sharding = variable.get_metadata(_SHARDING, None)
        self.dense_sharding = tuple(sharding) if type(sharding) is list else sharding

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the weight."""
        return weight_in(self).shape

    @property
    def value(self) -> Array:
        """The formed weight."""
        return weight_in(self).reconstruct()

    def __getitem__(self, index: Any) -> Array:
        return self.value[index]

    def __jax_array__(self) -> Array:
        return self.value

    def __matmul__(self, x: Any) -> Array:
        return weight_in(self) @ x

    def __rmatmul__(self, x: Any) -> Array:
        return weight_in(self).__rmatmul__(x)

    __iter__ = __array_ufunc__ = None


FactoredVariable.__module__ = "jaxqlp.nnx"  # the name that pickles know


def weight_in(holder: Any) -> Compressed:
    """The weight that a `FactoredVariable` or a `LowRankLinear` holds."""
    left, right = holder.left.get_value(), holder.right.get_value()
    if getattr(holder, "roles", None) is None:
        return LowRank(left, right)
    pivots = None if holder.pivots is None else holder.pivots.get_value()
    return FactoredWeight(left, right, pivots, holder.roles)


def factor_variables(variable: nnx.Variable, W: Compressed) -> list[nnx.Variable]:
    """A variable for each array of W, each sharded as its side of the weight was."""
    sharding, arrays = variable.get_metadata(_SHARDING, None), jax.tree.leaves(W)
    if not sharding:
        return [_like(variable, x, None) for x in arrays]
    specs = jax.tree.leaves(factor_specs(W, _axes(sharding, W.ndim)))
    return [
        _like(variable, x, _spelt_like(sharding, tuple(spec)))
        for x, spec in zip(arrays, specs, strict=True)
    ]


def dense_variable(holder: Any, value: Any) -> nnx.Variable:
    """The inverse of `factor_variables`, holding this value."""
    if isinstance(holder, FactoredVariable):
        return _like(holder.left, value, holder.dense_sharding)
    rows, columns = (
        x.get_metadata(_SHARDING, None) for x in (holder.left, holder.right)
    )
    if rows:
        axes = (*_axes(rows, value.ndim)[:-1], _axes(columns, value.ndim)[-1])
        rows = _spelt_like(rows, axes)
    return _like(holder.left, value, rows)


def _like(variable: nnx.Variable, value: Any, sharding: Any) -> nnx.Variable:
    new = variable.copy()
    new.set_raw_value(value)
    if sharding:
        new.set_metadata(_SHARDING, sharding)
    return new


def _axes(sharding: Any, ndim: int) -> tuple:
    return padded(getattr(sharding, "spec", sharding), ndim)


def _spelt_like(sharding: Any, axes: tuple) -> Any:
    if isinstance(sharding, NamedSharding):
        return sharding.update(spec=PartitionSpec(*axes))
    return PartitionSpec(*axes) if isinstance(sharding, PartitionSpec) else axes
