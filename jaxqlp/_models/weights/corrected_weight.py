"""A fixed base, plus trainable low-rank factors."""

import dataclasses
from typing import Any, ClassVar, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxqlp._base.transforms.meshes import spec_of
from jaxqlp._models.parameters.placement import placed
from jaxqlp._models.tracing.bases import QuantizedView, Sum
from jaxqlp._models.weights.factored_weight import Factored, factor_specs, general
from jaxqlp._models.weights.low_rank import check_cast
from jaxqlp._models.weights.quantized import Quantized
from jaxqlp._models.weights.schema import Part, Schema
from jaxqlp._models.weights.stand_in import StandIn, dense_type
from jaxqlp._operands.reading.host_arrays import common_dtype


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CorrectedWeight(StandIn):
    """The weight `base + correction`, as `compress` stores it when given a base.

    Run its model through `factored`; `x @ W`, `W @ x` and `W[index]` also work
    without. The base gets no gradient, and `freeze_bases` hides it from an optimiser.

    Attributes:
        base: a `Quantized`, or a floating-point array in the weight's shape. It is
            widened to the correction's dtype only where it is used.
        correction: a `LowRank` or a `FactoredWeight` of that shape.

    Example:
        >>> correction = jaxqlp.LowRank(jnp.ones((2, 1)), jnp.ones((1, 2)))
        >>> W = jaxqlp.CorrectedWeight(jnp.eye(2, dtype=jnp.bfloat16), correction)
        >>> (jnp.ones(2) @ W).tolist()
        [3.0, 3.0]
    """

    base: Any
    correction: Factored

    _schema: ClassVar[Schema] = {
        "base": Part((Quantized,)),
        "correction": Part(get_args(Factored), may_be_array=False),
    }

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the weight."""
        return self.correction.shape

    @property
    def ndim(self) -> int:
        """The length of `shape`."""
        return self.correction.ndim

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the correction, made complex if the base is."""
        dtypes = self.correction.dtype, self.base.dtype
        is_widened = dtypes[1].kind == "c" and dtypes[0].kind != "c"
        return common_dtype(*dtypes) if is_widened else dtypes[0]

    @property
    def rank(self) -> int:
        """The rank of the correction."""
        return self.correction.rank

    def astype(self, dtype: Any) -> "CorrectedWeight":
        """Cast the correction. The base stays as it is.

        Example:
            >>> correction = jaxqlp.LowRank(jnp.ones((2, 1)), jnp.ones((1, 2)))
            >>> jaxqlp.CorrectedWeight(jnp.eye(2), correction).astype("f2").dtype.name
            'float16'
        """
        check_cast(self, dtype)
        return CorrectedWeight(self.base, self.correction.astype(dtype))

    def reconstruct(self) -> Array:
        """Form the weight, in the correction's dtype.

        Example:
            >>> correction = jaxqlp.LowRank(jnp.ones((2, 1)), jnp.ones((1, 2)))
            >>> jaxqlp.CorrectedWeight(jnp.eye(2), correction).reconstruct().tolist()
            [[2.0, 1.0], [1.0, 2.0]]
        """
        return _reconstruct(self)

    def _view(self, name: str) -> Sum:
        correction = general(self.correction.astype(self.dtype))._view(name)
        if isinstance(self.base, Quantized):
            base = self.base.astype(correction.dtype)._view(name)
        else:
            values = lax.stop_gradient(jnp.asarray(self.base))
            base = QuantizedView.of(values, correction.dtype)
        return Sum((base, correction), name, self.shape)

    def _parts_agree(self) -> bool:
        if isinstance(self.base, Quantized) and not self.base._parts_agree():
            return False
        return self.correction._parts_agree() and self.base.shape == self.shape

    def _specs(self, split: tuple) -> Any:
        is_array = not isinstance(self.base, Quantized)
        base = PartitionSpec(*split) if is_array else self.base._specs(split)
        return CorrectedWeight(base, factor_specs(self.correction, split))


def widened(base: Any, dtype: Any) -> Array:
    """A base as an array, with the values that a model will see."""
    if isinstance(base, Quantized):
        return base.astype(dtype).reconstruct()
    return jnp.asarray(base).astype(dtype)


@jax.jit
def _reconstruct(W: CorrectedWeight) -> Array:
    def form(W: CorrectedWeight) -> Array:
        base = lax.stop_gradient(widened(W.base, W.dtype))
        return base + W.correction.reconstruct().astype(W.dtype)

    return placed(form, PartitionSpec(*spec_of(dense_type(W.correction))), W)
