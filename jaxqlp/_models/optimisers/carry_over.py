"""Moving a state to another reading of its parameters."""

from typing import Any

import jax

from jaxqlp._base.transforms.trees import flatten
from jaxqlp._models.optimisers.dion import DionState
from jaxqlp._models.optimisers.powersgd import PowerSGDState


def carry_over(state: Any, fresh: Any) -> Any:
    """Convert a state to an optimiser that reads some leaves as other matrices.

    Each momentum and error that both have is kept, and so is each basis whose shape is
    unchanged. If a leaf moves from Dion to AdamW, as an embedding does, all of AdamW's
    moments restart, since they share one count. All else is kept.

    Args:
        state: any state with a `DionState` or a `PowerSGDState` in it.
        fresh: the new optimiser's `init` of the same parameters.

    Example:
        >>> key, params = jax.random.key(0), {"embedding": jnp.ones((5, 9))}
        >>> state = jaxqlp.optax.dion(0.1, key, 2, where="embedding").init(params)
        >>> fresh = jaxqlp.optax.dion(0.1, key, 2).init(params)
        >>> jaxqlp.optax.carry_over(state, fresh)[0].adam.mu["embedding"].shape
        (5, 9)
    """

    def is_ours(x: Any) -> bool:
        return isinstance(x, DionState | PowerSGDState)

    try:
        return jax.tree.map(_converted, state, fresh, is_leaf=is_ours)
    except ValueError as error:
        raise ValueError(
            f"state and fresh must come from the same chain and parameters. {error}"
        ) from None


def _converted(old: Any, new: Any) -> Any:
    if not isinstance(old, DionState | PowerSGDState):
        return old
    if (kind := type(new).__name__) != type(old).__name__:
        raise ValueError(f"A {type(old).__name__} faces a {kind}.")
    buffers, bases = _kept(old[0], new[0]), _kept(old[1], new[1], may_differ=True)
    if isinstance(old, PowerSGDState):
        return PowerSGDState(buffers, bases)
    adam = new.adam
    if all(x is not None or y is None for x, y in _pairs(old.adam.mu, adam.mu)):
        adam = old.adam._replace(
            mu=_kept(old.adam.mu, adam.mu), nu=_kept(old.adam.nu, adam.nu)
        )
    return DionState(buffers, bases, adam)


def _is_none(x: Any) -> bool:
    return x is None


def _pairs(old: Any, new: Any) -> list[tuple[Any, Any]]:
    leaves, tree = flatten(new, _is_none)
    return list(zip(tree.flatten_up_to(old), leaves, strict=True))


def _kept(old: Any, new: Any, may_differ: bool = False) -> Any:
    """`new`, with each array that `old` has too."""

    def pick(y: Any, x: Any) -> Any:
        if x is None or y is None:
            return y
        if x.shape != y.shape and not may_differ:
            raise ValueError(f"An array of shape {x.shape} faces one of {y.shape}.")
        return x.astype(y.dtype) if x.shape == y.shape else y

    return jax.tree.map(pick, new, old, is_leaf=_is_none)
