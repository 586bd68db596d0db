"""GaLore with a randomized projector, Dion and PowerSGD. Needs the `optax` extra.

GaLore is from J. Zhao et al., "GaLore: Memory-Efficient LLM Training by Gradient
Low-Rank Projection" (2024).
"""

import math
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxqlp._algorithms.rqlp import rqlp
from jaxqlp._base.checks import check_count, check_key
from jaxqlp._base.contraction import matmul
from jaxqlp._base.dispatch import spec_of, varying_alike, with_automatic_axes
from jaxqlp._base.host_memory import reads_before_returning
from jaxqlp._base.map_by_shape import map_by_shape
from jaxqlp._base.numerics import adjoint, scale_by
from jaxqlp._base.public_names import publish
from jaxqlp._base.trees import flatten
from jaxqlp._operands.dense import Adjoint, Dense

try:
    import optax
    from optax.contrib import GaLoreDimensionNumbers
except ImportError as error:
    raise ImportError("jaxqlp.optax needs Optax: pip install 'optax>=0.2.9'") from error

from jaxqlp._models.optimisers.dion import DionState, dion
from jaxqlp._models.optimisers.powersgd import PowerSGDState, powersgd

__all__ = ["DionState", "GaLoreState", "PowerSGDState", "dion", "galore", "powersgd"]


class GaLoreState(NamedTuple):
    """The first entry of `galore`'s state, with the fields of Optax's own.

    Attributes:
        count: the number of steps taken, an int32 scalar.
        base_optimizer_state: the state of the optimiser of the projected gradients.
        projector: (max(m, n), r) for each projected parameter, and a 1×1 zero,
            which is never read, for the rest.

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
        weight_decay: decoupled, and in the full space.
        mask: which parameters decay, as for `optax.add_decayed_weights`.
        weight_dimension_numbers: how to see tensors as matrices: one
            `GaLoreDimensionNumbers`, a tree of them and None, or a function from
            the parameters to such a tree. By default, 2-D parameters are projected.

    Example:
        >>> optimiser = jaxqlp.optax.galore(0.1, jax.random.key(0), rank=2)
        >>> params = {"w": jnp.ones((5, 9))}
        >>> updates, _ = optimiser.update(params, optimiser.init(params), params)
        >>> updates["w"].shape
        (5, 9)
    """
    key, rank = check_key(key), check_count("rank", rank, 1)
    gap = update_proj_gap  # `optax.inject_hyperparams` traces it
    if not isinstance(gap, jax.core.Tracer):
        gap = check_count("update_proj_gap", gap, 1)
    base = base_optimizer or optax.scale_by_adam()

    def init(params: Any) -> GaLoreState:
        leaves, tree = flatten(params)
        views = _views(params, weight_dimension_numbers)
        projectors = [
            v.no_projector(x, rank) if v else jnp.zeros((1, 1), x.dtype)
            for x, v in zip(leaves, views, strict=True)
        ]
        small = [jnp.zeros_like(x) for x in map(_project, views, leaves, projectors)]
        return GaLoreState(
            jnp.int32(0), base.init(tree.unflatten(small)), tree.unflatten(projectors)
        )

    def update(updates: Any, state: GaLoreState, params: Any = None) -> tuple:
        gradients, tree = flatten(updates)
        views = _views(updates, weight_dimension_numbers)
        projectors = _refresh_if(
            state.count % jnp.asarray(gap).astype(state.count.dtype) == 0,
            jax.random.fold_in(key, state.count),
            gradients,
            tree.flatten_up_to(state.projector),
            tuple(views),
        )
        small = tree.unflatten(map(_project, views, gradients, projectors))
        small, inner = base.update(small, state.base_optimizer_state, None)
        full = [
            (scale * v.lift(x, P)).astype(g.dtype) if v else x
            for v, x, P, g in zip(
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


class _View(NamedTuple):
    """A tensor seen as a matrix, whose longer side the projector shortens."""

    shape: tuple[int, ...]
    order: tuple[int, ...]  # its axes, with the rows' first
    sides: tuple[int, int]
    spec: tuple[Any, ...]  # the tensor's explicit mesh axes
    splits: tuple[Any, Any]  # those of the matrix

    @property
    def is_tall(self) -> bool:
        return self.sides[0] >= self.sides[1]

    @property
    def projector_spec(self) -> PartitionSpec:
        return PartitionSpec(self.splits[not self.is_tall], None)

    def matrix(self, x: Array) -> Array:
        return x.transpose(self.order).reshape(self.sides)

    def no_projector(self, x: Array, rank: int) -> Array:
        zeros = partial(jnp.zeros_like, shape=(max(self.sides), min(rank, *self.sides)))
        return with_automatic_axes(zeros, self.projector_spec, x)

    def project(self, x: Array, P: Array) -> Array:
        def small(x: Array, P: Array) -> Array:
            M = self.matrix(x)
            return matmul(adjoint(P), M) if self.is_tall else matmul(M, P)

        kept = (None, self.splits[1]) if self.is_tall else (self.splits[0], None)
        return with_automatic_axes(small, PartitionSpec(*kept), x, P)

    def lift(self, small: Array, P: Array) -> Array:
        def full(small: Array, P: Array) -> Array:
            M = matmul(P, small) if self.is_tall else matmul(small, adjoint(P))
            tensor = M.reshape([self.shape[i] for i in self.order])
            return tensor.transpose(np.argsort(self.order))

        return with_automatic_axes(full, PartitionSpec(*self.spec), small, P)


def _project(view: _View | None, x: Array, P: Array) -> Array:
    return view.project(x, P) if view else x


def _views(params: Any, numbers: Any) -> list[_View | None]:
    leaves, tree = flatten(params)
    if numbers is None or not leaves:
        specs = [GaLoreDimensionNumbers() if x.ndim == 2 else None for x in leaves]
    elif isinstance(numbers, GaLoreDimensionNumbers):
        specs = [numbers if x.ndim >= 2 else None for x in leaves]
    else:
        specs = tree.flatten_up_to(numbers(params) if callable(numbers) else numbers)
    return [spec and _view(x, spec) for x, spec in zip(leaves, specs, strict=True)]


def _view(x: Array, spec: GaLoreDimensionNumbers) -> _View:
    shape, axes_of = x.shape, spec_of(x)
    rows, columns = ([int(i) % len(shape) for i in np.ravel(axes)] for axes in spec)
    if sorted(rows + columns) != list(range(len(shape))):
        raise ValueError(
            f"weight_dimension_numbers must name each axis of shape {shape} once, but "
            f"it is {spec}."
        )
    m, n = (math.prod(shape[i] for i in axes) for axes in (rows, columns))
    down, across = (
        next((axes_of[i] for i in axes if axes_of[i]), None) for axes in (rows, columns)
    )
    return _View(shape, (*rows, *columns), (m, n), axes_of, (down, across))


@partial(jax.jit, static_argnames="views")
def _refresh_if(
    due: Array, key: Array, gradients: list, projectors: list, views: tuple
) -> list:
    def refreshed(key: Array, gradients: list, projectors: list) -> list:
        # Every leaf has a place, so that a matrix's key is that of its place.
        pairs = zip(views, gradients, strict=True)
        matrices = [view and view.matrix(G) for view, G in pairs]
        return map_by_shape(_refreshed, key, projectors, matrices)

    def refreshed_if(due: Array, *arguments: Any) -> list:
        return lax.cond(due, refreshed, lambda *same: same[-1], *arguments)

    for i in (i for i, view in enumerate(views) if view):
        projectors[i], _, _ = varying_alike(projectors[i], gradients[i], key)
    specs = [v.projector_spec if v else PartitionSpec() for v in views]
    return with_automatic_axes(refreshed_if, specs, due, key, gradients, projectors)


def _refreshed(key: Array, old: Array, gradient: Array | None) -> Array:
    """The singular vectors of the gradient's longer side, signed to match the old."""
    if gradient is None:
        return old
    rank = old.shape[1]
    A = Adjoint(Dense(gradient)) if len(gradient) >= gradient.shape[1] else gradient
    f = rqlp(key, A, rank, max(10, rank // 4), power_iters=1, start=old)
    new = adjoint(f.svd()[2][:rank])
    # The base optimiser's momentum is in the old basis, and a flip would reverse it.
    agreement = jnp.sum(new.conj() * old.astype(new.dtype), axis=0).real
    return scale_by(new, jnp.where(agreement < 0, -1.0, 1.0)).astype(old.dtype)


publish(import_module(__name__))
