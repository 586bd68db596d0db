"""GaLore: an optimiser that runs on projected gradients.

J. Zhao et al., "GaLore: Memory-Efficient LLM Training by Gradient Low-Rank Projection"
(2024).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxqlp._base.calls.checks import check_ceiling, check_count, check_key
from jaxqlp._base.calls.host_memory import reads_before_returning
from jaxqlp._base.transforms.trees import flatten
from jaxqlp._models.frameworks.layouts import layouts
from jaxqlp._models.optimisers.guards import guarded, guarded_adam, narrowed
from jaxqlp._models.optimisers.matrices import View
from jaxqlp._models.optimisers.projectors import lift, no_projector, project, refresh_if
from jaxqlp._models.parameters.selection import path_name


class GaLoreState(NamedTuple):
    """The first entry of `galore`'s state, with the fields of Optax's own.

    Attributes:
        count: the number of steps taken, an int32 scalar.
        base_optimizer_state: the state of the optimiser of the projected gradients.
        projector: (layers..., max(m, n), r) for each projected parameter, and a 1×1
            zero for the rest.

    Example:
        >>> optimiser = jaxqlp.optax.galore(0.1, jax.random.key(0), rank=2)
        >>> optimiser.init({"w": jnp.ones((5, 9))})[0].projector["w"].shape
        (9, 2)
    """

    count: Array  # type: ignore[assignment]
    base_optimizer_state: Any
    projector: Any


def galore(
    learning_rate: optax.ScalarOrSchedule,
    key: Array,
    rank: int = 128,
    update_proj_gap: int = 200,
    scale: float = 1.0,
    base_optimizer: optax.GradientTransformation | None = None,
    weight_decay: Any = 0.0,
    mask: Any = None,
    weight_dimension_numbers: Any = None,
) -> optax.GradientTransformation:
    """`optax.contrib.galore`, with a randomized QLP in place of its full SVD.

    Args:
        learning_rate: a number or a schedule.
        key: a PRNG key; the only argument that Optax's version lacks.
        rank: the gradient of an m×n matrix is projected to rank × min(m, n).
        update_proj_gap: the number of steps between refreshes of the projector.
        scale: multiplies the updates of projected parameters.
        base_optimizer: runs on the projected gradients; `scale_by_adam()` by default.
            It works in at least float32, and never sees NaN or infinity.
        weight_decay: decoupled, and in the full space.
        mask: which parameters decay, as for `optax.add_decayed_weights`.
        weight_dimension_numbers: how to see tensors as matrices: one
            `GaLoreDimensionNumbers`, a tree of them and None, or a function from
            the parameters to such a tree. Axes that it does not name are layers. By
            default, a stock layer of Flax or Equinox is the matrix that it multiplies
            by, and any other leaf but stacked vectors is (..., m, n).

    Example:
        >>> optimiser = jaxqlp.optax.galore(0.1, jax.random.key(0), rank=2)
        >>> params = {"w": jnp.ones((5, 9))}
        >>> updates, _ = optimiser.update(params, optimiser.init(params), params)
        >>> updates["w"].shape
        (5, 9)
    """
    key, rank = check_key(key), check_ceiling("rank", rank, 1)
    gap = update_proj_gap  # `optax.inject_hyperparams` traces it
    if not isinstance(gap, jax.core.Tracer):
        gap = check_count("update_proj_gap", gap, 1)
    base = guarded(base_optimizer) if base_optimizer else guarded_adam()

    def init(params: Any) -> GaLoreState:
        leaves, tree = flatten(params)
        views = _views(params, weight_dimension_numbers)
        projectors = [no_projector(*x, rank) for x in zip(views, leaves, strict=True)]
        small = [jnp.zeros_like(x) for x in map(project, views, leaves, projectors)]
        return GaLoreState(
            jnp.int32(0), base.init(tree.unflatten(small)), tree.unflatten(projectors)
        )

    def update(updates: Any, state: GaLoreState, params: Any = None) -> tuple:
        gradients, tree = flatten(updates)
        projectors = tree.flatten_up_to(state.projector)
        views = _stored_views(updates, weight_dimension_numbers, projectors)
        projectors = refresh_if(
            state.count % jnp.asarray(gap).astype(state.count.dtype) == 0,
            jax.random.fold_in(key, state.count),
            gradients,
            projectors,
            views,
        )
        small = tree.unflatten(map(project, views, gradients, projectors))
        small, inner = base.update(small, state.base_optimizer_state)
        full = [
            narrowed(scale * lift(view, x, P) if view else x, G)
            for view, x, P, G in zip(
                views, tree.flatten_up_to(small), projectors, gradients, strict=True
            )
        ]
        count = optax.safe_increment(state.count)
        state = GaLoreState(count, inner, tree.unflatten(projectors))
        return tree.unflatten(full), state

    chain = optax.chain(
        optax.GradientTransformation(init, update),
        optax.add_decayed_weights(weight_decay, mask),
        optax.scale_by_learning_rate(learning_rate),
    )
    return chain._replace(update=reads_before_returning(chain.update))


def _views(params: Any, numbers: Any) -> list[View | None]:
    pairs = zip(jax.tree.leaves(params), layouts(params, numbers), strict=True)
    return [
        View.of(x, how.roles, may_transpose=numbers is None)
        if how and not how.is_vector
        else None
        for x, how in pairs
    ]


def _stored_views(gradients: Any, numbers: Any, projectors: list) -> list[View | None]:
    """Those of a state. One of format 1 projects the 2-D leaves, and only them."""

    def stored(pair: tuple, view: View | None, P: Array) -> View | None:
        path, G = pair
        may_be_old = [View.of(G, "rc")] if numbers is None and jnp.ndim(G) == 2 else []
        for x in (view, *may_be_old):
            if (
                x
                and P.shape[:-1] == (*x.stack, max(x.sides))
                and (x is view or G.size > 1)
            ):
                return x
        if P.size > 1 or (view and numbers is not None):
            raise ValueError(
                "This state is from other parameters or weight_dimension_numbers: its "
                f"projector of shape {P.shape} does not fit {path_name(path)!r}."
            )
        return None

    pairs = jax.tree.leaves_with_path(gradients)
    return list(map(stored, pairs, _views(gradients, numbers), projectors))
