"""PowerSGD: gradients of low rank, with the rest carried to the next step.

T. Vogels, S. P. Karimireddy and M. Jaggi, "PowerSGD: Practical Low-Rank Gradient
Compression for Distributed Optimization" (2019).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxqlp._base.calls.checks import check_ceiling, check_key
from jaxqlp._base.calls.host_memory import reads_before_returning
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.meshes import varying_over
from jaxqlp._base.transforms.numerics import adjoint, finite_part
from jaxqlp._models.optimisers.leaves import Choice, Leaves, initial
from jaxqlp._models.optimisers.matrices import View
from jaxqlp._models.optimisers.power_step import power_step
from jaxqlp._models.parameters.selection import Where


class PowerSGDState(NamedTuple):
    """The state of `powersgd`. Each field has None for a leaf that is no matrix.

    Attributes:
        error: what has not been sent yet, in the leaf's shape and at least float32.
            Each device has its own.
        basis: (layers..., n, r), as in `DionState`. All devices share it.

    Example:
        >>> compression = jaxqlp.optax.powersgd(jax.random.key(0), 2)
        >>> compression.init({"w": jnp.ones((5, 9))}).basis["w"].shape
        (9, 2)
    """

    error: Any
    basis: Any


def powersgd(
    key: Array,
    rank: int,
    *,
    axis_name: Any = None,
    where: Where = None,
    weight_dimension_numbers: Any = None,
) -> optax.GradientTransformation:
    """Compress each matrix's gradient. Chain it before an optimiser.

    With D the gradient plus the error, P = orth(mean(D V)) and V = mean(DᴴP), it passes
    on P Vᴴ, and the error becomes D − P Vᴴ. So only P and V go between devices.
    A matrix is sent whole unless they take fewer bytes than it does. A gradient that is
    not finite shows in every device's result, and stays out of the state.

    Args:
        key: a PRNG key, for the first V. It must be the same on all devices.
        rank: r. A matrix with a shorter side gets that side.
        axis_name: the axis of `shard_map` or `vmap` to average over, if any. The other
            leaves get their exact mean. Pass each device's own gradients.
        where: the matrices, as for `dion`, but with embeddings by default.
        weight_dimension_numbers: the matrices and their axes, as for `dion`.

    Example:
        >>> compression = jaxqlp.optax.powersgd(jax.random.key(0), 1)
        >>> gradient = jnp.ones((2, 3))
        >>> sent, _ = compression.update(gradient, compression.init(gradient))
        >>> sent.round().tolist()
        [[1.0, 1.0, 1.0], [1.0, 1.0, 1.0]]
    """
    key, rank = check_key(key), check_ceiling("rank", rank, 1)
    choice = Choice(where, weight_dimension_numbers, has_tables=True)

    def init(params: Any) -> PowerSGDState:
        error, basis = initial(key, params, rank, choice)
        # A loop's state must have the type that it will have after a step.
        manual = jax.sharding.get_abstract_mesh().manual_axes
        axes = {*jax.tree.leaves(axis_name)} & {*manual}
        return PowerSGDState(varying_over(axes, error), basis)

    @reads_before_returning
    def update(updates: Any, state: PowerSGDState, params: Any = None) -> tuple:
        leaves = Leaves(updates, *state)
        leaves.check_shapes(state.error, may_lack=True)
        others = jax.tree.map(lambda G: _mean(G, axis_name), leaves.parted(updates)[1])
        sent, error, basis = leaves.stepped(_step, key, choice, axis_name=axis_name)
        return leaves.joined(sent, others), PowerSGDState(error, basis)

    return optax.GradientTransformation(init, update)


def _mean(x: Array, axis_name: Any) -> Array:
    """Dividing first keeps a sum of float16 from overflowing."""
    return x if axis_name is None else lax.psum(x / lax.axis_size(axis_name), axis_name)


def _step(G: Array, E: Array, V: Array, _: View, axis_name: Any) -> tuple:
    D = E + G.astype(E.dtype)
    if sum(G.shape) * V.shape[1] * V.dtype.itemsize >= G.size * G.dtype.itemsize:
        own = _rounded(D, G.dtype)
        return _mean(own, axis_name), finite_part(D - own.astype(D.dtype)), V
    step = power_step(D, V, axis_name)
    sent = _rounded(matmul(step.P, adjoint(step.R)), G.dtype)
    return sent, step.buffer(D - sent.astype(D.dtype), E), step.basis


def _rounded(x: Array, dtype: Any) -> Array:
    """x in a gradient's dtype. What is too large for that waits in the error."""
    if dtype.itemsize < 4:
        limit = float(jnp.finfo(dtype).max)
        x = jnp.where(jnp.isfinite(x), jnp.clip(x, -limit, limit), x)
    return x.astype(dtype)
