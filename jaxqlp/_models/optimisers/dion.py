"""Dion: orthonormal updates of low rank, with the rest kept in the momentum.

K. Ahn, B. Xu and others, "Dion: Distributed Orthonormalized Updates" (2025).
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxqlp._base.checks import check_count, check_key
from jaxqlp._base.contraction import matmul
from jaxqlp._base.host_memory import reads_before_returning
from jaxqlp._base.numerics import adjoint, scale_by
from jaxqlp._models.optimisers.power_step import Leaves, initial, power_step
from jaxqlp._models.parameters.selection import Where


class DionState(NamedTuple):
    """The first entry of `dion`'s state.

    Attributes:
        momentum: (..., m, n) for each matrix, in at least float32; None for the rest.
        basis: (..., n, r) for each matrix; None for the rest.
        adam: Optax's `ScaleByAdamState` of the rest, with None for the matrices.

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
) -> optax.GradientTransformation:
    """Dion for the matrices, and AdamW for the other leaves.

    A matrix is (..., inputs, outputs), as in Flax, and its leading axes are layers.
    With B the momentum plus the gradient, P = orth(B V) and R = BᴴP, the momentum
    becomes B − (1 − μ) P Rᴴ, V becomes R with unit columns, and the update is
    −learning_rate √(outputs / inputs) P Vᴴ.

    Args:
        learning_rate: a number or a schedule, for both kinds of leaf.
        key: a PRNG key, for the first V.
        rank: r. A matrix with a shorter side gets that side.
        mu: the share of the used momentum that is kept.
        weight_decay: decoupled, as in AdamW.
        where: the matrices, by a regular expression or a function of a path such as
            "encoder/0/kernel". By default, all but what look like stacked vectors.
        mask: which parameters decay, as for `optax.add_decayed_weights`.

    Example:
        >>> optimiser = jaxqlp.optax.dion(0.1, jax.random.key(0), 1)
        >>> params = {"w": jnp.ones((4, 4)), "bias": jnp.ones(4)}
        >>> updates, _ = optimiser.update(params, optimiser.init(params), params)
        >>> round(float(jnp.linalg.norm(updates["w"])), 4)
        0.1
    """
    key, rank = check_key(key), check_count("rank", rank, 1)
    if not (isinstance(mu, jax.core.Tracer) or 0 <= np.asarray(mu) <= 1):
        raise ValueError(f"mu must be between 0 and 1, but mu={mu}.")
    adam = optax.scale_by_adam()

    def init(params: Any) -> DionState:
        momentum, basis = initial(key, params, rank, where)
        others = Leaves(params, momentum, basis).others()
        return DionState(momentum, basis, adam.init(others))

    def update(updates: Any, state: DionState, params: Any = None) -> tuple:
        leaves = Leaves(updates, state.momentum, state.basis)
        for part in (state.momentum, state.adam.mu):
            leaves.check_shapes(part)
        others, moments = adam.update(leaves.others(), state.adam)
        updates, momentum, basis = leaves.stepped(_step, key, others, 1 - mu)
        return updates, DionState(momentum, basis, moments)

    # Adding zero times the parameters would take a pass over them.
    is_idle = (
        mask is None and isinstance(weight_decay, float | int) and not weight_decay
    )
    chain = optax.chain(
        optax.GradientTransformation(init, update),
        optax.identity() if is_idle else optax.add_decayed_weights(weight_decay, mask),
        optax.scale_by_learning_rate(learning_rate),
    )
    return chain._replace(update=reads_before_returning(chain.update))


def _step(G: Array, M: Array, V: Array, spent: Array) -> tuple[Array, Array, Array]:
    (inputs, outputs), B = G.shape, M + G.astype(M.dtype)
    P, R, unit, V = power_step(B, V)
    update = matmul(P, adjoint(unit * (outputs / inputs) ** 0.5))
    return update.astype(G.dtype), B - matmul(P, adjoint(scale_by(R, spent))), V
