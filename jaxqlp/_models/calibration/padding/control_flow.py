"""Carrying marks through loops, branches and `shard_map`, which need fixed types.

`rehearse(function, *args)` must run a body without recording anything. `shards` are
the mesh axes of the enclosing `shard_map`s.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.transforms.meshes import padded, varying_over
from jaxqlp._models.calibration.padding.marks import (
    as_ranks,
    from_ranks,
    marked,
    marks_of,
    spread,
)
from jaxqlp._models.calibration.traced.sources import axes_in
from jaxqlp._models.parameters.placement import replicated
from jaxqlp._models.tracing.control_flow import layered


def marked_loop(
    step: Callable, carry: list, xs: list, rehearse: Callable, shards: Iterable
) -> tuple[Callable, list]:
    """A loop's step and first carry, with marks of one shape for all steps."""
    if runs_over_marks(xs):
        step = _recurrent(step, carry, rehearse)
    stacks, layers_of = layered(xs)

    def first_step(carry: list) -> list:
        layers = layers_of(jax.tree.map(lambda x: x[0], stacks))
        return rehearse(step, carry, None, layers)[: len(carry)]

    while True:
        shapes = _shapes(carry, jax.eval_shape(first_step, carry))
        is_steady = shapes == _shapes(carry)
        carry = _at_shapes(carry, shapes, shards)
        if is_steady:
            break

    def steady(carry: list, index: Any, layers: list) -> list:
        results = step(carry, index, layers)
        return _at_shapes(results, shapes, shards) + results[len(shapes) :]

    return steady, carry


def _recurrent(step: Callable, start: list, rehearse: Callable) -> Callable:
    """The step of a scan over positions, such as an RNN's over tokens.

    The state that enters position t counts as padding just if position t does,
    whatever came before. The carry's own marks describe the final state, which is
    real if any position was.
    """

    def recurrent(carry: list, index: Any, layers: list) -> list:
        states = list(map(marked, carry, map(marks_of, start)))
        marks = list(map(marks_of, rehearse(step, states, index, layers)))[: len(carry)]
        results = step(list(map(marked, carry, marks)), index, layers)
        so_far = replicated(lambda *both: list(map(_pool, *both)), carry, marks)
        return [*map(marked, results, so_far), *results[len(carry) :]]

    return recurrent


def marked_branches(
    branches: list[Callable], args: list, rehearse: Callable, shards: Iterable
) -> list[Callable]:
    """The branches of a `cond`, whose results all have marks of the same shapes."""
    shapes = _shapes(*(jax.eval_shape(partial(rehearse, f), args) for f in branches))
    return [lambda args, f=f: _at_shapes(f(args), shapes, shards) for f in branches]


def marked_shards(body: Callable, args: list, axes: Iterable, out_specs: Any) -> list:
    """The results of a `shard_map`'s body, with marks split as their activations."""

    def leaving(x: Any, spec: Any) -> Any:
        if (marks := marks_of(x)) is None:
            return x
        if others := tuple(axis for axis in axes if axis not in axes_in(spec)):
            marks = from_ranks(lax.pmax(as_ranks(marks), others))
        sizes = zip(padded(spec, x.ndim), x.shape, marks.shape, strict=True)
        shape = [own if split is None else full for split, full, own in sizes]
        return marked(x, spread(marks, shape))

    args = [marked(x, varying_over(axes, marks_of(x))) for x in args]
    return list(map(leaving, body(args), out_specs))


def runs_over_marks(xs: list) -> bool:
    """Whether the steps of a scan are positions that a mask tells apart."""
    return any(x is not None and len(x) > 1 for x in map(marks_of, xs))


def _shapes(*alternatives: list) -> list:
    """For each value, a shape that holds its marks in every alternative."""

    def common(*values: Any) -> tuple | None:
        shapes = [x.shape for x in map(marks_of, values) if x is not None]
        return np.broadcast_shapes(*shapes) if shapes else None

    return list(map(common, *alternatives))


def _at_shapes(values: list, shapes: list, shards: Iterable) -> list:
    def at_shape(x: Any, shape: tuple | None) -> Any:
        if shape is None:
            return x
        return marked(x, varying_over(shards, spread(marks_of(x), shape)))

    return list(map(at_shape, values, shapes))


def _pool(x: Any, marks: Array | None) -> Array | None:
    if marks is None or marks_of(x) is None:
        return marks
    return from_ranks(jnp.maximum(as_ranks(marks_of(x)), as_ranks(marks)))
