"""PowerSGD: gradients of low rank, with the rest carried to the next step.

T. Vogels, S. P. Karimireddy and M. Jaggi, "PowerSGD: Practical Low-Rank Gradient
Compression for Distributed Optimization" (2019).
"""

from typing import Any, NamedTuple

import jax
import optax
from jax import Array, lax

from jaxqlp._base.checks import check_count, check_key
from jaxqlp._base.contraction import matmul
from jaxqlp._base.dispatch import varying_over
from jaxqlp._base.host_memory import reads_before_returning
from jaxqlp._base.numerics import adjoint
from jaxqlp._models.optimisers.power_step import Leaves, initial, power_step
from jaxqlp._models.parameters.selection import Where


class PowerSGDState(NamedTuple):
    """The state of `powersgd`. Each field has None for a leaf that is sent whole.

    Attributes:
        error: (..., m, n), what has not been sent yet, in at least float32. Each device
            has its own.
        basis: (..., n, r), which all devices share.

    Example:
        >>> compression = jaxqlp.optax.powersgd(jax.random.key(0), 2)
        >>> compression.init({"w": jnp.ones((5, 9))}).basis["w"].shape
        (9, 2)
    """

    error: Any
    basis: Any


def powersgd(
    key: Array, rank: int, *, axis_name: Any = None, where: Where = None
) -> optax.GradientTransformation:
    """Compress each matrix's gradient. Chain it before an optimiser.

    With D the gradient plus the error, P = orth(mean(D V)) and V = mean(DᴴP), it passes
    on P Vᴴ, and the error becomes D − P Vᴴ. So only P and V go between devices.

    Args:
        key: a PRNG key, for the first V. It must be the same on all devices.
        rank: r. A matrix with a shorter side gets that side.
        axis_name: the axis of `shard_map` or `vmap` to average over, if any. The other
            leaves get their exact mean. Pass each device's own gradients.
        where: the matrices, as for `dion`.

    Example:
        >>> compression = jaxqlp.optax.powersgd(jax.random.key(0), 1)
        >>> gradient = jnp.ones((2, 3))
        >>> sent, _ = compression.update(gradient, compression.init(gradient))
        >>> sent.round().tolist()
        [[1.0, 1.0, 1.0], [1.0, 1.0, 1.0]]
    """
    key, rank = check_key(key), check_count("rank", rank, 1)

    def init(params: Any) -> PowerSGDState:
        error, basis = initial(key, params, rank, where)
        # A loop's state must have the type that it will have after a step.
        manual = jax.sharding.get_abstract_mesh().manual_axes
        axes = {*jax.tree.leaves(axis_name)} & {*manual}
        return PowerSGDState(varying_over(axes, error), basis)

    @reads_before_returning
    def update(updates: Any, state: PowerSGDState, params: Any = None) -> tuple:
        leaves = Leaves(updates, *state)
        leaves.check_shapes(state.error)
        others = leaves.others()
        if axis_name is not None:
            others = lax.pmean(others, axis_name)
        updates, error, basis = leaves.stepped(_step, key, others, axis_name=axis_name)
        return updates, PowerSGDState(error, basis)

    return optax.GradientTransformation(init, update)


def _step(G: Array, E: Array, V: Array, axis_name: Any) -> tuple[Array, Array, Array]:
    D = E + G.astype(E.dtype)
    P, R, _, V = power_step(D, V, axis_name)
    sent = matmul(P, adjoint(R)).astype(G.dtype)
    return sent, D - sent.astype(D.dtype), V
