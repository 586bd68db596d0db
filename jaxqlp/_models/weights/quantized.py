"""A weight that is rounded to a few bits."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxqlp._base.transforms.meshes import spec_of
from jaxqlp._models.parameters.placement import placed
from jaxqlp._models.tracing.bases import QuantizedView
from jaxqlp._models.weights.schema import Part, Schema, Static
from jaxqlp._models.weights.stand_in import StandIn

_STATIC = {"static": True}


def _holds(x: Any, kind: Any) -> bool:
    return type(x) is tuple and all(isinstance(item, kind) for item in x)


def _names_a_dtype(x: Any) -> bool:
    try:  # NumPy would parse other text as records, of any size
        is_word = isinstance(x, str) and x[:1].isalpha() and "," not in x
        return is_word and np.dtype(x).name == str(np.dtype(x)) == x != "object"
    except (TypeError, ValueError):
        return False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Quantized(StandIn):
    """The weight (values − zero_point) · scale / divisor, as `quantize` stores it.

    Run its model through `factored`; `x @ W`, `W @ x` and `W[index]` also work
    without. It is widened only where it is used, and gets no gradient.

    Attributes:
        values: small integers or floats, in the weight's shape.
        scale: one for each group, so ⌈size / group⌉ along each axis.
        zero_point: None, or one for each group.
        divisor: None, or an array that broadcasts against the weight, as AWQ needs.
        group: the size of a group along each of the last axes; 1 along any others.
        bits: how many each value needs, and takes in a file.
        wide_dtype: the name of the weight's dtype.
        levels: None, or a table that the values index, as for NF4.

    Example:
        >>> values, scale = jnp.ones((4, 3), jnp.int8), jnp.full((2, 3), 0.5)
        >>> W = jaxqlp.Quantized(values, scale, None, None, (2, 1), 8, "float32")
        >>> (jnp.ones(4, W.dtype) @ W).tolist()
        [2.0, 2.0, 2.0]
    """

    values: Array
    scale: Array
    zero_point: Array | None
    divisor: Array | None
    group: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    bits: int = dataclasses.field(metadata=_STATIC)
    wide_dtype: str = dataclasses.field(metadata=_STATIC)
    levels: tuple[float, ...] | None = dataclasses.field(default=None, metadata=_STATIC)

    _schema: ClassVar[Schema] = {
        "values": Part(is_packed=True),
        "scale": Part(),
        "zero_point": Part(may_be_none=True, is_packed=True),
        "divisor": Part(may_be_none=True),
        "group": Static(
            "a tuple of sizes", lambda x: _holds(x, int) and all(n > 0 for n in x)
        ),
        "bits": Static("a positive int", lambda x: type(x) is int and x > 0),
        "wide_dtype": Static("a name such as 'float32'", _names_a_dtype),
        "levels": Static(
            "a tuple of floats", lambda x: x is None or _holds(x, int | float)
        ),
    }

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the weight."""
        return self.values.shape

    @property
    def ndim(self) -> int:
        """The length of `shape`."""
        return self.values.ndim

    @property
    def dtype(self) -> np.dtype:
        """The dtype that it is widened to."""
        return jnp.dtype(self.wide_dtype)

    def astype(self, dtype: Any) -> "Quantized":
        """The same arrays, to be widened to another dtype.

        Example:
            >>> ones = jnp.ones((1, 3))
            >>> W = jaxqlp.Quantized(ones, ones, None, None, (), 8, "float32")
            >>> W.astype(jnp.bfloat16).dtype.name
            'bfloat16'
        """
        return dataclasses.replace(self, wide_dtype=jnp.dtype(dtype).name)

    def reconstruct(self) -> Array:
        """Widen the whole weight.

        Example:
            >>> ones = jnp.ones((1, 2))
            >>> W = jaxqlp.Quantized(3 * ones, ones, ones, None, (), 8, "float32")
            >>> W.reconstruct().tolist()
            [[2.0, 2.0]]
        """
        return _reconstruct(self)

    @property
    def _group(self) -> tuple[int, ...]:
        return (1,) * (self.ndim - len(self.group)) + self.group

    def _view(self, name: str) -> QuantizedView:
        W = lax.stop_gradient(self)
        grouped = [i for i, size in enumerate(self._group) if size > 1]
        ones = [1] * self.ndim
        groups = jnp.zeros(ones, "int32")
        for i in (i for i in grouped if W.scale.shape[i] > 1):
            index = lax.iota("int32", self.shape[i]) // self._group[i]
            index = index.reshape(*ones[:i], -1, *ones[i + 1 :])
            groups = groups * W.scale.shape[i] + index

        def table(x: Array) -> Array:
            count = math.prod(x.shape[i] for i in grouped)
            shape = [1 if i in grouped else size for i, size in enumerate(x.shape)]
            return jnp.moveaxis(x, grouped, range(-len(grouped), 0)).reshape(
                *shape, count
            )

        spec = self._specs(spec_of(self.values)).scale
        tables = (
            placed(table, spec, x) for x in (W.scale, W.zero_point) if x is not None
        )
        gain = jnp.ones(ones) if W.divisor is None else 1 / W.divisor
        parts = gain.astype(self.dtype), jnp.asarray(W.values), groups, *tables
        return QuantizedView(parts, name, self.shape, self.levels)

    def _parts_agree(self) -> bool:
        def spreads(x: Any, shape: tuple) -> bool:
            pairs = zip(x.shape, shape, strict=False)
            return x.ndim == len(shape) and all(m in (1, n) for m, n in pairs)

        if len(self.group) > self.ndim:
            return False
        groups = tuple(-(-n // k) for n, k in zip(self.shape, self._group, strict=True))
        return (
            spreads(self.scale, groups)
            and (self.zero_point is None or self.zero_point.shape == self.scale.shape)
            and (self.divisor is None or spreads(self.divisor, self.shape))
        )

    def _specs(self, split: tuple) -> Any:
        def spec(x: Any) -> PartitionSpec:
            sizes = zip(split, x.shape, self.shape, strict=True)
            return PartitionSpec(
                *(axis if own == n else None for axis, own, n in sizes)
            )

        return jax.tree.map(spec, self)


@jax.jit
def _reconstruct(W: Quantized) -> Array:
    return placed(lambda W: W._view("").form(), PartitionSpec(*spec_of(W.values)), W)
