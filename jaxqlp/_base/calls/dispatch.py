"""Compiling, batching and sharding, written once for every entry point and method.

A *layout* says how a result is split over a mesh. It mirrors the result, with a string
for each array, and in it a letter for each axis after the batch:

    "m"  split as the matrix's rows are
    "n"  split as its columns are
    "."  whole on every device

So an SVD's U, S and Vᴴ have the layout ("m.", ".", ".n"), and a scalar has "".
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax.sharding import (
    Mesh,
    NamedSharding,
    PartitionSpec,
)

from jaxqlp._base.calls.compiling import quick_jit
from jaxqlp._base.calls.host_memory import reads_before_returning
from jaxqlp._base.transforms.meshes import (
    explicit_mesh,
    spec_of,
    varying_alike,
    with_automatic_axes,
)

Layout = Any  # a tree of strings, as above
PAIR_LAYOUT = ("m.", ".n")  # of `left @ right`


class Axes(NamedTuple):
    """The explicit mesh axes, if any, that a matrix's dimensions are split over."""

    batch: tuple[Any, ...] = ()
    m: Any = None
    n: Any = None
    mesh: Any = None  # only where no argument shows it

    @classmethod
    def of(cls, X: Any) -> "Axes":
        """Read them from the type of an array of shape (..., m, n)."""
        *batch, m, n = spec_of(X)
        return cls(tuple(batch), m, n)

    @classmethod
    def of_product(cls, left: Any, right: Any) -> "Axes":
        """Those of `left @ right`, with the batch split as `left`'s is."""
        return cls.of(left)._replace(n=cls.of(right).n)

    def specs(self, layout: Layout) -> Any:
        """The partition spec for each string of a layout."""
        split = {"m": self.m, "n": self.n, ".": None}
        return jax.tree.map(
            lambda letters: PartitionSpec(*self.batch, *map(split.get, letters)), layout
        )


def run(
    core: Callable[..., Any],
    batched: tuple[Any, ...],
    shared: tuple[Any, ...] = (),
    *,
    layout: Layout,
    axes: Axes | None = None,
    batch_ndim: int | None = None,
    **options: Any,
) -> Any:
    """Call `core(*batched, *shared, **options)`, compiled, on each matrix of a batch.

    `options` are static, and `layout` is the result's. `axes` and `batch_ndim` are by
    default those of the first argument, which must then have the shape (..., m, n).
    """
    axes = Axes.of(batched[0]) if axes is None else axes
    batch_ndim = len(batched[0].shape) - 2 if batch_ndim is None else batch_ndim
    mesh = axes.mesh if isinstance(axes.mesh, Mesh) else None
    axes = axes if mesh is None else axes._replace(mesh=None)
    call = partial(_compiled, core, tuple(options.items()), batch_ndim, axes, layout)
    return _launch(call, mesh, batched, shared)


@reads_before_returning
def _launch(call: Callable[..., Any], mesh: Mesh | None, *arguments: Any) -> Any:
    if mesh is not None:  # `jit` takes its devices from its arguments alone
        everywhere = NamedSharding(mesh, PartitionSpec())
        arguments = jax.tree.map(
            lambda x: x if explicit_mesh(x) else jax.device_put(x, everywhere),
            arguments,
        )
    return call(*arguments)


@partial(quick_jit, static_argnums=range(5))
def _compiled(
    core: Callable[..., Any],
    options: tuple[tuple[str, Any], ...],
    batch_ndim: int,
    axes: Axes,
    layout: Layout,
    batched: tuple[Any, ...],
    shared: tuple[Any, ...],
) -> Any:
    def call(batched: tuple[Any, ...], shared: tuple[Any, ...]) -> Any:
        return core(*batched, *shared, **dict(options))

    batched, shared = varying_alike(batched, shared)
    mapped, specs = over_batch(call, batch_ndim), axes.specs(layout)
    return with_automatic_axes(mapped, specs, batched, shared, mesh=axes.mesh)


def over_batch(call: Callable[..., Any], batch_ndim: int) -> Callable[..., Any]:
    """`call(batched, shared)`, mapped over the leading axes of the first."""
    for _ in range(batch_ndim):
        call = jax.vmap(call, in_axes=(0, None))
    return call
