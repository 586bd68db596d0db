"""Dion: orthonormal updates of low rank, with the rest kept in the momentum.

K. Ahn, B. Xu and others, "Dion: Distributed Orthonormalized Updates" (2025).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxqlp._base.calls.checks import check_ceiling, check_key
from jaxqlp._base.calls.host_memory import reads_before_returning
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.control_flow import cond_if_any
from jaxqlp._base.transforms.numerics import adjoint, divide_or_zero, scale_by
from jaxqlp._models.optimisers.guards import guarded_adam, narrowed
from jaxqlp._models.optimisers.leaves import Choice, Leaves, initial
from jaxqlp._models.optimisers.matrices import View
from jaxqlp._models.optimisers.power_step import power_step
from jaxqlp._models.parameters.placement import is_traced
from jaxqlp._models.parameters.selection import Where

_SPENT = 1e-8  # the length at which a column of momentum alone makes half a step


class DionState(NamedTuple):
    """The first entry of `dion`'s state.

    Attributes:
        momentum: shaped like each matrix's leaf; None for the rest.
        basis: (layers..., n, r) for each matrix, where n is the side that has the
            leaf's last axis; None for the rest.
        adam: Optax's `ScaleByAdamState` of the rest, with None for the matrices. Like
            the others, it is in at least float32.

    Example:
        >>> optimiser = jaxqlp.optax.dion(0.01, jax.random.key(0), 2)
        >>> optimiser.init({"w": jnp.ones((5, 9))})[0].basis["w"].shape
        (9, 2)
    """

    momentum: Any
    basis: Any
    adam: Any


def dion(
    learning_rate: optax.ScalarOrSchedule,
    key: Array,
    rank: int,
    *,
    mu: ArrayLike = 0.95,
    weight_decay: Any = 0.0,
    where: Where = None,
    mask: Any = None,
    weight_dimension_numbers: Any = None,
    adam_learning_rate: optax.ScalarOrSchedule | None = None,
    adam_b1: ArrayLike | None = None,
    adam_b2: ArrayLike | None = None,
    adam_eps: ArrayLike | None = None,
) -> optax.GradientTransformation:
    """Dion for the matrices, and AdamW for the other leaves.

    A stock layer of Flax or Equinox is read as the matrix that it multiplies by. Any
    other leaf is (..., inputs, outputs), and its leading axes are layers.

    With B the momentum plus the gradient, P = orth(B V) and R = BᴴP, the momentum
    becomes B − (1 − μ) P Rᴴ, V becomes R with unit columns, and the update is
    −learning_rate √(outputs / inputs) P Vᴴ. A gradient that is not finite gives NaN,
    and stays out of the state.

    Args:
        learning_rate: a number or a schedule.
        key: a PRNG key, for the first V.
        rank: r. A matrix with a shorter side gets that side.
        mu: the share of the used momentum that is kept.
        weight_decay: decoupled, as in AdamW.
        where: the matrices, by a regular expression or a function of a path such as
            "encoder/0/kernel". By default, all but embeddings and stacked vectors.
        mask: which parameters decay, as for `optax.add_decayed_weights`.
        weight_dimension_numbers: the matrices and their axes, as for `galore`. The
            reduction axes are the inputs. `where` chooses among these.
        adam_learning_rate: a number or a schedule for the other leaves and their
            decay; by default, `learning_rate`.
        adam_b1: the decay of AdamW's first moment; by default 0.9.
        adam_b2: that of its second; by default 0.999.
        adam_eps: added to the root of its second moment; by default 1e-8.

    Example:
        >>> optimiser = jaxqlp.optax.dion(0.1, jax.random.key(0), 1)
        >>> params = {"w": jnp.ones((4, 4)), "bias": jnp.ones(4)}
        >>> updates, _ = optimiser.update(params, optimiser.init(params), params)
        >>> round(float(jnp.linalg.norm(updates["w"])), 4)
        0.1
    """
    key, rank = check_key(key), check_ceiling("rank", rank, 1)
    _check("mu", mu, "between 0 and 1", lambda x: 0 <= x <= 1)
    for name, beta in (("adam_b1", adam_b1), ("adam_b2", adam_b2)):
        _check(name, beta, "at least 0 and below 1", lambda x: 0 <= x < 1)
    _check("adam_eps", adam_eps, "at least 0", lambda x: x >= 0)
    # As numbers, `inject_hyperparams` would round these defaults to the weights' dtype.
    adam = guarded_adam(b1=adam_b1, b2=adam_b2, eps=adam_eps)
    choice = Choice(where, weight_dimension_numbers, has_tables=False)
    # Adding zero times the parameters would take a pass over them.
    is_idle = (
        mask is None and isinstance(weight_decay, float | int) and not weight_decay
    )
    decay = (
        optax.identity() if is_idle else optax.add_decayed_weights(weight_decay, mask)
    )
    other_rate = learning_rate if adam_learning_rate is None else adam_learning_rate
    scalings = [optax.scale_by_learning_rate(x) for x in (learning_rate, other_rate)]
    clock = int(callable(other_rate))  # they share the count of one that has a schedule

    def init(params: Any) -> tuple:
        momentum, basis = initial(key, params, rank, choice)
        _, others = Leaves(params, momentum, basis).parted(params)
        own = DionState(momentum, basis, adam.init(others))
        return own, decay.init(params), scalings[clock].init(params)

    @reads_before_returning
    def update(updates: Any, state: tuple, params: Any = None, **_: Any) -> tuple:
        own, decayed, count = state
        leaves = Leaves(updates, own.momentum, own.basis)
        leaves.check_shapes(leaves.joined(own.momentum, own.adam.mu))
        gradients = leaves.parted(updates)[1]
        others, moments = adam.update(gradients, own.adam)
        others = jax.tree.map(narrowed, others, gradients)
        matrices, momentum, basis = leaves.stepped(_step, key, choice, 1 - mu)
        updates, decayed = decay.update(
            leaves.joined(matrices, others), decayed, params
        )
        pairs = zip(scalings, leaves.parted(updates), strict=True)
        parts, counts = zip(*(x.update(part, count) for x, part in pairs), strict=True)
        own = DionState(momentum, basis, moments)
        return leaves.joined(*parts), (own, decayed, counts[clock])

    return optax.GradientTransformationExtraArgs(init, update)


def _check(name: str, value: Any, wanted: str, holds: Callable) -> None:
    if not (value is None or is_traced(value) or holds(np.asarray(value))):
        raise ValueError(f"{name} must be {wanted}, but {name}={value}.")


def _step(G: Array, M: Array, V: Array, view: View, spent: Array) -> tuple:
    inputs, outputs = G.shape[::-1] if view.is_transposed else G.shape
    B = M + G.astype(M.dtype)
    step = power_step(B, V)
    # Momentum that nothing feeds fades out. A gradient of any scale takes a full step.
    lengths = step.norms + jnp.where(_is_zero(G), _SPENT, 0).astype(step.norms.dtype)
    sizes = divide_or_zero(step.norms, lengths, lengths > 0) * (outputs / inputs) ** 0.5
    update = matmul(step.P, adjoint(scale_by(step.unit, sizes)))
    rest = B - matmul(step.P, adjoint(scale_by(step.R, spent)))
    return update.astype(G.dtype), step.buffer(rest, M), step.basis


def _is_zero(G: Array) -> Array:
    """One row nearly always shows that it is not, and spares a pass over it."""
    is_zero = jnp.all(G[0] == 0)
    return cond_if_any(is_zero, lambda is_zero: is_zero & jnp.all(G == 0), is_zero)
