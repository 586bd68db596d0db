"""GaLore's projectors, which shorten the longer side of each matrix.

A leaf without a view is not projected.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxqlp._algorithms.qlp.rqlp import rqlp
from jaxqlp._base.calls.dispatch import over_batch
from jaxqlp._base.calls.map_by_shape import map_by_shape
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.meshes import varying_alike, with_automatic_axes
from jaxqlp._base.transforms.numerics import adjoint, finite_part, scale_by
from jaxqlp._base.xla.widening import wide
from jaxqlp._models.optimisers.matrices import View
from jaxqlp._operands.kinds.dense import Adjoint, Dense


def no_projector(view: View | None, x: Array, rank: int) -> Array:
    """Zeros of the projector's shape."""
    if view is None:
        return jnp.zeros((1, 1), x.dtype)
    shape = *view.stack, max(view.sides), min(rank, *view.sides)
    return with_automatic_axes(partial(jnp.zeros_like, shape=shape), _spec(view), x)


def project(view: View | None, x: Array, P: Array) -> Array:
    """(..., r, n) or (..., m, r), in at least float32."""
    if view is None:
        return x

    def one(M: Array, P: Array) -> Array:
        P = P.astype(wide(M).dtype)
        return matmul(adjoint(P), M) if _is_tall(view) else matmul(M, P)

    def small(x: Array, P: Array) -> Array:
        return view.each(one, (view.matrices(x), P))

    return with_automatic_axes(small, view.spec(".n" if _is_tall(view) else "m."), x, P)


def lift(view: View, small: Array, P: Array) -> Array:
    """The adjoint of `project`."""

    def one(small: Array, P: Array) -> Array:
        P = P.astype(small.dtype)
        return matmul(P, small) if _is_tall(view) else matmul(small, adjoint(P))

    def full(small: Array, P: Array) -> Array:
        return view.leaf(view.each(one, (small, P)))

    return with_automatic_axes(full, view.spec(), small, P)


@jax.jit
def refresh_if(
    due: Array, key: Array, gradients: list, projectors: list, views: list
) -> list:
    """The projectors, or if `due` those of these gradients."""

    def refreshed(key: Array, gradients: list, projectors: list) -> list:
        # Every leaf has a place, so that a matrix's key is that of its place.
        pairs = zip(views, gradients, strict=True)
        matrices = [view and view.matrices(G) for view, G in pairs]
        return map_by_shape(_of_stack, key, projectors, matrices)

    def refreshed_if(due: Array, *arguments: Any) -> list:
        return lax.cond(due, refreshed, lambda *same: same[-1], *arguments)

    for i in (i for i, view in enumerate(views) if view):
        projectors[i], _, _ = varying_alike(projectors[i], gradients[i], key)
    specs = [_spec(view) if view else PartitionSpec() for view in views]
    return with_automatic_axes(refreshed_if, specs, due, key, gradients, projectors)


def _is_tall(view: View) -> bool:
    return view.sides[0] >= view.sides[1]


def _spec(view: View) -> PartitionSpec:
    return view.spec("m." if _is_tall(view) else "n.")


def _of_stack(key: Array, old: Array, gradient: Array | None) -> Array:
    if gradient is None:
        return old
    call = over_batch(lambda own, key: _refreshed(key, *own), old.ndim - 2)
    return call((finite_part(old), finite_part(gradient)), key)


def _refreshed(key: Array, old: Array, gradient: Array) -> Array:
    """The singular vectors of the gradient's longer side, signed to match the old."""
    rank = old.shape[1]
    A = Adjoint(Dense(gradient)) if len(gradient) >= gradient.shape[1] else gradient
    _, values, Vh = rqlp(
        key, A, rank, max(10, rank // 4), power_iters=1, start=old
    ).svd()
    new = adjoint(Vh[:rank])
    # The base optimiser's momentum is in the old basis, and a flip would reverse it.
    agreement = jnp.sum(new.conj() * old.astype(new.dtype), axis=0).real
    new = scale_by(new, jnp.where(agreement < 0, -1.0, 1.0)).astype(old.dtype)
    # A gradient with no direction must not displace a projector that had one.
    return jnp.where((values[0] > 0) | ~jnp.any(old != 0), new, old)
