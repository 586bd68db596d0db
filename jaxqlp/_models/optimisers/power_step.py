"""What Dion and PowerSGD share: a buffer and a basis for each matrix, and a step."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.backend import largest
from jaxqlp._base.dispatch import Axes, over_batch, with_automatic_axes
from jaxqlp._base.layouts import adjoint_times_block, times_block
from jaxqlp._base.map_by_shape import map_by_shape
from jaxqlp._base.numerics import divide_or_zero, noise_level, scale_by
from jaxqlp._base.scaling import column_norms
from jaxqlp._base.trees import flatten
from jaxqlp._kernels.qr import orthonormalise
from jaxqlp._models.parameters.selection import (
    Where,
    chosen,
    is_matrix,
    path_name,
    some,
    weight_matrices,
)
from jaxqlp._operands.host_arrays import common_dtype
from jaxqlp._operands.sketches import short_gaussian


def power_step(
    B: Array, V: Array, axis_name: Any = None
) -> tuple[Array, Array, Array, Array]:
    """P = orth(B V) and R = BᴴP; then R with unit columns, and the next V.

    Both products are averaged over `axis_name`. A column of R that is rounding error
    has no direction: its unit column is zero, and V keeps its own.
    """
    mean = (
        (lambda X: X) if axis_name is None else partial(lax.pmean, axis_name=axis_name)
    )
    P, _ = orthonormalise(mean(times_block(B, V)))
    R = mean(adjoint_times_block(B, P))
    norms = column_norms(R)[None]
    is_noise = norms <= noise_level(norms.T) * largest(norms)
    unit = scale_by(R, divide_or_zero(jnp.ones_like(norms), norms, ~is_noise))
    return P, R, unit, jnp.where(is_noise, V, unit)


def initial(key: Array, params: Any, rank: int, where: Where) -> tuple[Any, Any]:
    """A zero buffer and a random basis for each chosen matrix; None for the rest."""
    pairs, tree = jax.tree.leaves_with_path(params), flatten(params)[1]
    shapes = {path_name(path): x.shape for path, x in pairs if is_matrix(x)}
    names = {*(weight_matrices(shapes) if where is None else chosen(shapes, where))}
    sides = [min(shapes[name][-2:]) for name in names]
    if sides and rank > max(sides):
        raise ValueError(
            f"rank={rank} exceeds the shorter side of each of {some(sorted(names))}; "
            f"choose rank <= {max(sides)}."
        )
    matrices = tree.unflatten([x if path_name(p) in names else None for p, x in pairs])

    def basis(key: Array, W: Array) -> Array:
        return _on_stack(_random_basis, (W,), (key,), "n.", rank=rank)

    buffers = jax.tree.map(lambda W: jnp.zeros_like(W, common_dtype(W.dtype)), matrices)
    return buffers, map_by_shape(basis, key, matrices)


def _random_basis(W: Array, key: Array, rank: int) -> Array:
    return short_gaussian(key, W.shape[1], min(rank, *W.shape), common_dtype(W.dtype))


def _on_stack(
    core: Callable, own: tuple, shared: tuple, layout: Any, **static: Any
) -> Any:
    """As `dispatch.run`, which would make the basis vary between devices."""

    def call(own: tuple, shared: tuple) -> Any:
        return core(*own, *shared, **static)

    specs = Axes.of(own[0]).specs(layout)
    return with_automatic_axes(over_batch(call, own[0].ndim - 2), specs, own, shared)


class Leaves:
    """A tree of gradients, parted by whether the state has a buffer for each."""

    def __init__(self, gradients: Any, buffers: Any, bases: Any) -> None:
        self.gradients, self.tree = flatten(gradients)
        self.buffers, self.bases = (self.aligned(x) for x in (buffers, bases))

    def aligned(self, state: Any) -> list:
        """The entries of a part of the state, one for each gradient."""
        try:
            return self.tree.flatten_up_to(state)
        except ValueError as error:
            raise ValueError(f"This state is from other parameters. {error}") from None

    def check_shapes(self, state: Any) -> None:
        """Each entry that is not None must have its gradient's shape."""
        paths, _ = jax.tree.flatten_with_path(self.tree.unflatten(self.gradients))
        for (path, G), x in zip(paths, self.aligned(state), strict=True):
            if x is not None and (shape := getattr(x, "shape", None)) != jnp.shape(G):
                raise ValueError(
                    f"This state is from other parameters: it has shape {shape} at "
                    f"{path_name(path)!r}, where the gradient has {jnp.shape(G)}."
                )

    def others(self) -> Any:
        """The gradients, with None for the matrices."""
        pairs = zip(self.gradients, self.buffers, strict=True)
        return self.tree.unflatten([G if B is None else None for G, B in pairs])

    def stepped(
        self, step: Callable, key: Array, others: Any, *shared: Any, **static: Any
    ) -> tuple[Any, Any, Any]:
        """The updates, buffers and bases after `step(G, buffer, V, *shared, **static)`.

        `others` has the updates of the other leaves.
        """
        places = [i for i, B in enumerate(self.buffers) if B is not None]
        columns = self.gradients, self.buffers, self.bases
        own = ([column[i] for i in places] for column in columns)
        one = _leaf_step(step, **static)
        found = map_by_shape(one, key, *own, [shared] * len(places))
        results = self.aligned(others), list(self.buffers), list(self.bases)
        for i, triple in zip(places, found, strict=True):
            for column, x in zip(results, triple, strict=True):
                column[i] = x
        updates, buffers, bases = map(self.tree.unflatten, results)
        return updates, buffers, bases


@cache  # so that an update outside `jit` compiles only once
def _leaf_step(step: Callable, **static: Any) -> Callable:
    def call(_: Array, G: Array, B: Array, V: Array, shared: tuple) -> tuple:
        return _on_stack(step, (G, B, V), shared, ("mn", "mn", "n."), **static)

    return call
