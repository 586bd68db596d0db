"""Whether a `Kernel`'s 64-bit points can still be told apart in 32 bits.

Rounding is relative to a point's size, but most kernels see its distance from others.
A large offset, as of timestamps, leaves few digits for those distances.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqlp._base.calls.programs import Program
from jaxqlp._base.transforms.meshes import explicit_mesh
from jaxqlp._operands.reading.host_arrays import working_dtype, would_round

# Beside the points' spread, a rounding error below the first is ordinary. One above the
# second is too much for a function that cannot be tried.
_ORDINARY, _EXCESSIVE = 1e-5, 1e-3
_MOST_CHANGE = 1e-2  # of the entries, when the points move by their last digit


def check_resolution(
    name: str, points: Any, program: Program, constants: list, is_square: bool
) -> None:
    """Refuse points whose rounding would show in the matrix.

    The function is tried on a few, if it takes them on both sides and can run now.
    """
    leaves = jax.tree.leaves(points)
    losses = list(map(_loss, leaves))
    if not any(x.any() for x in losses):
        return
    if is_square and _can_run(leaves + constants):
        is_lost = _change(leaves, losses, program, constants) > _MOST_CHANGE
    else:
        is_lost = any(map(_is_excessive, leaves, losses))
    if is_lost:
        raise ValueError(
            f"{name} holds 64-bit points that are too close together, for their "
            "distance from zero, to be narrowed to 32 bits: rounding would merge or "
            "move them. Subtract an origin first, or enable jax_enable_x64."
        )


def _loss(x: Any) -> np.ndarray:
    """Each coordinate's rounding error over its spread; zero where that is ordinary."""
    if not (isinstance(x, np.ndarray) and x.dtype.kind in "fc" and would_round(x)):
        return np.zeros(())
    sample = x[_spread_rows(len(x), 64)]
    with np.errstate(all="ignore"):  # NaN compares false, and shows in the results
        error = abs(sample - sample.astype(working_dtype(x.dtype))).max(axis=0)
        distances = np.sort(abs(sample - np.sort(sample, axis=0)[len(sample) // 2]), 0)
        spread = distances[len(sample) * 9 // 10]  # so that a stray point hides nothing
        varies = spread > 64 * np.finfo(float).eps * abs(sample).max(axis=0)
        counts = varies & (error > _ORDINARY * spread.max(initial=0))
        return np.where(counts, error / spread, 0)


def _is_excessive(x: Any, loss: np.ndarray) -> bool:
    """Whether a coordinate keeps under three digits, or most neighbours merge in it."""
    if not loss.any():
        return False
    first = x[:4096].reshape(-1, loss.size)[:, loss.ravel() > 0]
    before, after = (
        np.count_nonzero(np.diff(np.sort(y, axis=0), axis=0), axis=0)
        for y in (first, first.astype(working_dtype(x.dtype)))
    )
    return loss.max() > _EXCESSIVE or bool(np.any(2 * after < before))


def _can_run(arrays: list) -> bool:
    is_traced = any(isinstance(x, jax.core.Tracer) for x in arrays)
    has_mesh = explicit_mesh(arrays) or not jax.sharding.get_abstract_mesh().empty
    return not (is_traced or has_mesh)


def _change(leaves: list, losses: list, program: Program, constants: list) -> float:
    """The relative change in some entries, if one side moves by its last digit."""
    count = len(leaves[0])
    rows = np.r_[_spread_rows(count, 16), : min(count, 16)]
    with jax.core.eval_context():
        X = [x[rows] for x in leaves]
        moved = [
            x + (loss > 0) * _last_digit(x) if loss.any() else x
            for x, loss in zip(X, losses, strict=True)
        ]
        before, after = (
            np.asarray(_matrix(program, constants, X, Y), complex) for Y in (X, moved)
        )
    with np.errstate(all="ignore"):
        return abs(after - before).max() / np.maximum(abs(before), abs(after)).max()


@partial(jax.jit, static_argnums=0)
def _matrix(program: Program, constants: list, X: list, Y: list) -> Array:
    return jax.vmap(lambda x: jax.vmap(lambda y: program(x + y, constants)[0])(Y))(X)


def _last_digit(x: np.ndarray) -> np.ndarray:
    step = np.spacing(abs(x).astype(np.float32))
    return step * (1 + 1j) if x.dtype.kind == "c" else step


def _spread_rows(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(int)
