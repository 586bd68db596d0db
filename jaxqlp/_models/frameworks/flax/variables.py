"""Factors and bases as NNX variables, with the tags and mesh axes of their weight."""

from typing import Any

import jax
from flax import nnx
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxqlp._base.transforms.meshes import padded
from jaxqlp._models.frameworks.flax.graph import is_node
from jaxqlp._models.weights.corrected_weight import CorrectedWeight
from jaxqlp._models.weights.factored_weight import Factored, FactoredWeight
from jaxqlp._models.weights.kinds import Compressed, specs_of
from jaxqlp._models.weights.low_rank import LowRank
from jaxqlp._models.weights.quantized import Quantized

_SHARDING = "out_sharding"  # the metadata that names a variable's mesh axes
_ARRAYS = "left", "right", "pivots", "base", "scale", "zero_point", "divisor"


class BaseWeight(nnx.Variable):
    """The type of the variables that hold a base: (..., m, n) values, or their scales.

    It is no `nnx.Param`, so `nnx.grad` and an optimiser of parameters leave it alone.

    Example:
        >>> model = nnx.Linear(64, 32, rngs=nnx.Rngs(0))
        >>> base = jaxqlp.nnx.quantize(model, jnp.ones(64))
        >>> list(nnx.state(base, jaxqlp.nnx.BaseWeight)["kernel"])
        ['base', 'scale']
    """


class FactoredVariable(nnx.Module):
    """Stands where a variable stood, in a module that `compress` or `quantize` returns.

    The module's `__call__` runs on the factors. Elsewhere, `[...]` and `.value` form
    the weight, which cannot be assigned to.

    Args:
        variable: the variable whose type and metadata the factors take.
        weight: a `LowRank`, `FactoredWeight`, `CorrectedWeight` or `Quantized`.

    Attributes:
        left, right, pivots: variables for the fields of the factors, or None.
        roles: those of a `FactoredWeight`, or None for a `LowRank`.
        base: a `BaseWeight` in the weight's shape, or None. It holds a floating-point
            base, or the values of a `Quantized`.
        scale, zero_point, divisor: a `BaseWeight` for each such field, or None.
        rounding: the static fields of a `Quantized`, or None.

    Example:
        >>> weight = jaxqlp.LowRank(jnp.ones((6, 1)), jnp.ones((1, 4)))
        >>> kernel = jaxqlp.nnx.FactoredVariable(nnx.Param(jnp.ones((6, 4))), weight)
        >>> kernel.left.shape, kernel[...].shape
        ((6, 1), (6, 4))
    """

    # Only an instance with a base sets these, so one without has format 2's graph.
    base: Any = None
    scale: Any = None
    zero_point: Any = None
    divisor: Any = None
    rounding: Any = None

    def __init__(self, variable: nnx.Variable, weight: Compressed) -> None:
        base, factors = _parts(weight)
        arrays = [] if factors is None else factor_variables(variable, factors)
        self.left, self.right, self.pivots = map(nnx.data, padded(arrays, 3))
        self.roles = factors.roles if isinstance(factors, FactoredWeight) else None
        if isinstance(base, Quantized):
            Q = _variables(variable, base, BaseWeight)
            self.base, self.scale = Q.values, Q.scale
            self.zero_point, self.divisor = nnx.data(Q.zero_point), nnx.data(Q.divisor)
            self.rounding = base.group, base.bits, base.wide_dtype, base.levels
        elif base is not None:
            self.base = _like(variable, base, None, BaseWeight)
        if factors is None:  # otherwise they record the variable's type
            self.dense_type = type(variable)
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


# The names that pickles know.
BaseWeight.__module__ = FactoredVariable.__module__ = "jaxqlp.nnx"


def variables_in(holder: Any) -> list[nnx.Variable | None]:
    """Those that make up the weight of a `FactoredVariable` or a `LowRankLinear`."""
    if isinstance(holder, FactoredVariable):
        return [getattr(holder, name) for name in _ARRAYS]
    return list(padded((holder.left, holder.right), len(_ARRAYS)))


def weight_in(holder: Any) -> Compressed:
    """The weight that a `FactoredVariable` or a `LowRankLinear` holds."""
    arrays: list = [None if x is None else x.get_value() for x in variables_in(holder)]
    left, right, pivots, base, scale, zero_point, divisor = arrays
    if scale is not None:
        base = Quantized(base, scale, zero_point, divisor, *holder.rounding)
        if left is None:
            return base
    factors: Factored = LowRank(left, right)
    if getattr(holder, "roles", None) is not None:
        factors = FactoredWeight(left, right, pivots, holder.roles)
    return factors if base is None else CorrectedWeight(base, factors)


def factor_variables(variable: nnx.Variable, W: Factored) -> list[nnx.Variable]:
    """A variable for each array of W, each sharded as its side of the weight was."""
    return jax.tree.leaves(_variables(variable, W), is_node)


def dense_variable(holder: Any, value: Any) -> nnx.Variable:
    """The inverse of `factor_variables`, holding this value."""
    if holder.left is None:
        return _like(holder.base, value, holder.dense_sharding, holder.dense_type)
    if isinstance(holder, FactoredVariable):
        return _like(holder.left, value, holder.dense_sharding)
    rows, columns = (
        x.get_metadata(_SHARDING, None) for x in (holder.left, holder.right)
    )
    if rows:
        axes = (*_axes(rows, value.ndim)[:-1], _axes(columns, value.ndim)[-1])
        rows = _spelt_like(rows, axes)
    return _like(holder.left, value, rows)


def _parts(W: Compressed) -> tuple[Any, Factored | None]:
    """The base and the factors, of which W may lack one."""
    if isinstance(W, CorrectedWeight):
        return W.base, W.correction
    return (W, None) if isinstance(W, Quantized) else (None, W)


def _variables(variable: nnx.Variable, W: Compressed, kind: Any = None) -> Any:
    """W with a variable in place of each array."""
    if not (sharding := variable.get_metadata(_SHARDING, None)):
        return jax.tree.map(lambda x: _like(variable, x, None, kind), W)
    return jax.tree.map(
        lambda x, spec: _like(variable, x, _spelt_like(sharding, tuple(spec)), kind),
        W,
        specs_of(W, _axes(sharding, W.ndim)),
    )


def _like(
    variable: nnx.Variable, value: Any, sharding: Any, kind: Any = None
) -> nnx.Variable:
    new = variable.copy()
    if kind is not None:
        new = kind.from_metadata(value, dict(new.get_metadata()))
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
