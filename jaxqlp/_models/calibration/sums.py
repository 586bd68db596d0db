"""The running totals of a calibration, and the devices that they are kept on."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxqlp._models.calibration.grams import Totals
from jaxqlp._models.calibration.plan import Plan
from jaxqlp._models.parameters.placement import is_traced, mesh_sharding

Key = tuple[str, str]  # a weight's name, and "inputs" or "outputs"


class Sums(NamedTuple):
    """The statistics of the batches so far. Each batch adds to them in place."""

    activations: dict[Key, Totals]
    gradients: dict[Key, Totals]
    unsure: dict[str, Array]  # samples that may be padding
    apart: dict[str, Array]  # batches whose pieces could not be joined
    has_gradient: Array  # whether a loss had one, beyond rounding noise


class StatisticsSharding(NamedTuple):
    """Where statistics are kept: on the model's mesh or device, or by default."""

    sharding: Any

    @classmethod
    def of(cls, arrays: Iterable) -> "StatisticsSharding":
        """The mesh of these arrays, or else the device that one is committed to."""
        known = [x for x in arrays if isinstance(x, Array) and not is_traced(x)]
        for sharding in filter(None, map(mesh_sharding, known)):
            return cls(NamedSharding(sharding.mesh, PartitionSpec()))
        chosen = (x.sharding for x in known if x.committed and len(x.devices()) == 1)
        return cls(next(chosen, None))

    def zeros(self, shape: tuple, dtype: Any) -> Array:
        """Zeros, made directly on the statistics' devices."""
        return jnp.zeros(shape, dtype, device=self._for(shape))

    def totals(self, plan: Plan) -> Totals:
        """One weight's totals before any sample."""
        layers, width = plan.size(plan.stack), plan.size(plan.gram_axes)
        gram = self.zeros((layers, width, width), plan.dtype)
        return Totals(gram, self.zeros((layers,), "float32"))

    def kept(self, tree: Any, is_split: bool = True) -> Any:
        """Inside `jit`, arrays placed as `zeros` places them, or else replicated."""
        if not isinstance(self.sharding, NamedSharding):
            return tree
        is_explicit = bool(self.sharding.mesh.explicit_axes)
        move: Any = (
            jax.sharding.reshard if is_explicit else lax.with_sharding_constraint
        )
        return jax.tree.map(lambda x: move(x, self._for(x.shape * is_split)), tree)

    def _for(self, shape: tuple) -> Any:
        """A Gram matrix is split by rows over as much of a mesh as divides it."""
        if not isinstance(self.sharding, NamedSharding) or len(shape) != 3:
            return self.sharding
        mesh, rows, axes = self.sharding.mesh, shape[1], []
        for axis in mesh.explicit_axes or mesh.axis_names:
            if rows % mesh.shape[axis] == 0:
                rows //= mesh.shape[axis]
                axes.append(axis)
        return NamedSharding(mesh, PartitionSpec(None, tuple(axes) or None, None))
