"""The leaves for which Dion or PowerSGD keeps a buffer and a basis."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array

from jaxqlp._base.calls.compiling import is_tracing
from jaxqlp._base.calls.map_by_shape import map_by_shape
from jaxqlp._base.transforms.meshes import with_automatic_axes
from jaxqlp._base.transforms.trees import flatten
from jaxqlp._models.frameworks.layouts import Layout, layouts
from jaxqlp._models.optimisers.matrices import View
from jaxqlp._models.parameters import roles
from jaxqlp._models.parameters.selection import Where, chosen, path_name, some
from jaxqlp._operands.kinds.sketches import short_gaussian
from jaxqlp._operands.reading.host_arrays import common_dtype


class Choice(NamedTuple):
    """The arguments that say which leaves are matrices, and how they are read."""

    where: Where
    numbers: Any
    has_tables: bool  # by default

    def admits(self, layout: Layout) -> bool:
        """Whether a leaf is a matrix, if `where` selects it."""
        is_wanted = not layout.is_vector and (self.has_tables or not layout.is_table)
        return is_wanted or self.where is not None


def initial(key: Array, params: Any, rank: int, choice: Choice) -> tuple[Any, Any]:
    """A zero buffer and a random basis for each chosen matrix; None for the rest."""
    (leaves, tree), names = flatten(params), _names(params)
    if not leaves:  # as from `optax.tree_map_params`
        return params, params
    found = {
        i: View.of(leaves[i], layout.roles)
        for i, layout in enumerate(layouts(params, choice.numbers))
        if layout and choice.admits(layout)
    }
    selected = {*chosen([names[i] for i in found], choice.where)}
    views = {i: view for i, view in found.items() if names[i] in selected}
    sides = [min(view.sides) for view in views.values()]
    if sides and rank > max(sides):
        raise ValueError(
            f"rank={rank} exceeds the shorter side of each of "
            f"{some(sorted(selected))}; choose rank <= {max(sides)}."
        )
    buffers = {
        i: jnp.zeros_like(leaves[i], common_dtype(leaves[i].dtype)) for i in views
    }
    bases = map_by_shape(partial(_random_basis, rank=rank), key, buffers, views)
    return tuple(
        tree.unflatten(map(x.get, range(len(leaves)))) for x in (buffers, bases)
    )


def _names(tree: Any) -> list[str]:
    return [path_name(path) for path, _ in jax.tree.leaves_with_path(tree)]


@partial(jax.jit, static_argnames="rank")
def _random_basis(key: Array, B: Array, view: View, rank: int) -> Array:
    def draw(key: Array, B: Array) -> Array:
        V = short_gaussian(key, view.sides[1], min(rank, *view.sides), B.dtype)
        return jnp.broadcast_to(V, (*view.stack, *V.shape))

    return with_automatic_axes(draw, view.spec("n."), key, B)


class Leaves:
    """A tree of gradients, parted by whether the state has a buffer for each."""

    def __init__(self, gradients: Any, buffers: Any, bases: Any) -> None:
        (self.gradients, self.tree), self.names = flatten(gradients), _names(gradients)
        self.buffers, self.bases = (self.aligned(x) for x in (buffers, bases))

    def aligned(self, state: Any) -> list:
        """The entries of a part of the state, one for each gradient."""
        try:
            return self.tree.flatten_up_to(state)
        except ValueError as error:
            raise ValueError(f"This state is from other parameters. {error}") from None

    def check_shapes(self, state: Any, may_lack: bool = False) -> None:
        """Each entry must have its gradient's shape, or be None if it may."""
        for name, G, x in zip(
            self.names, self.gradients, self.aligned(state), strict=True
        ):
            shape = getattr(x, "shape", None)
            if shape != jnp.shape(G) and not (x is None and may_lack):
                raise ValueError(
                    f"This state is from other parameters: it has shape {shape} at "
                    f"{name!r}, where the gradient has {jnp.shape(G)}."
                )

    def parted(self, tree: Any) -> tuple[Any, Any]:
        """A tree's matrices and its other leaves, each with None for the rest."""
        pairs = list(zip(self.aligned(tree), self.buffers, strict=True))
        return (
            self.tree.unflatten([None if B is None else x for x, B in pairs]),
            self.tree.unflatten([x if B is None else None for x, B in pairs]),
        )

    def joined(self, matrices: Any, others: Any) -> Any:
        """The inverse of `parted`."""
        pairs = zip(self.aligned(matrices), self.aligned(others), strict=True)
        return self.tree.unflatten([y if x is None else x for x, y in pairs])

    def stepped(
        self, step: Callable, key: Array, choice: Choice, *shared: Any, **static: Any
    ) -> tuple[Any, ...]:
        """The matrices' updates, buffers and bases after a step.

        That is `step(G, buffer, V, view, *shared, **static)`, for each layer.
        """
        views = self._views(choice)
        columns = self.gradients, self.buffers, self.bases
        own = [[column[i] for i in views] for column in columns]
        arguments = *own, list(views.values()), [shared] * len(views)
        one = partial(_leaf_step, step, tuple(static.items()))
        if is_tracing():
            results = map_by_shape(lambda _, *leaf: one(*leaf), key, *arguments)
        else:  # these programs are kept from one call to the next
            results = map(one, *arguments)
        found = dict(zip(views, results, strict=True))
        rows = [found.get(i, (None,) * 3) for i in range(len(self.gradients))]
        return tuple(self.tree.unflatten([row[j] for row in rows]) for j in range(3))

    def _views(self, choice: Choice) -> dict[int, View]:
        """By place. States of format 5 read every matrix as (..., m, n)."""
        found = layouts(self.tree.unflatten(self.gradients), choice.numbers)
        views, outdated = {}, []
        for i in (i for i, B in enumerate(self.buffers) if B is not None):
            G, shape, layout = self.gradients[i], jnp.shape(self.bases[i]), found[i]
            view = (
                View.of(G, layout.roles) if layout and choice.admits(layout) else None
            )
            if not _fits(view, shape):
                view = View.of(G, roles.plain(G.ndim))
                outdated.append(self.names[i])
                if choice.numbers is not None or not _fits(view, shape):
                    raise ValueError(
                        f"This state is from other weight_dimension_numbers: its basis "
                        f"of shape {shape} does not fit {self.names[i]!r}. {_REMEDY}"
                    )
            views[i] = view
        if outdated:
            warnings.warn(
                f"This state reads {some(outdated)} as (..., m, n) matrices, which a "
                f"new one would not, and goes on doing so. {_REMEDY}",
                stacklevel=2,
            )
        return views


_REMEDY = "Convert it with jaxqlp.optax.carry_over(state, optimiser.init(params))."


def _fits(view: View | None, basis: tuple) -> TypeGuard[View]:
    return view is not None and basis[:-1] == (*view.stack, view.sides[1])


@partial(jax.jit, static_argnums=(0, 1))
def _leaf_step(
    step: Callable,
    static: tuple,
    G: Array,
    B: Array,
    V: Array,
    view: View,
    shared: tuple,
) -> tuple:
    """Not by `dispatch.run`, which would make the basis vary between devices."""

    def call(G: Array, B: Array, V: Array, shared: tuple) -> tuple:
        own = view.matrices(G), view.matrices(B), V
        G, B, V = view.each(partial(step, **dict(static)), own, (view, *shared))
        return view.leaf(G), view.leaf(B), V

    specs = view.spec(), view.spec(), view.spec("n.")
    return with_automatic_axes(call, specs, G, B, V, shared)
