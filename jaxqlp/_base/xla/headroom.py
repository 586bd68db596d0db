"""Keeping reverse mode in range, for a matrix near either end of its dtype's.

At a scale s, a basis's cotangent is s times a triangle's, so one of them is as near the
end as s is. But a pullback is linear. So its cotangents are brought to √s and 1/√s as
they come in, and the gradient is scaled back as it goes out.

Two marks do that, which are the identity except when transposed. A token joins them,
and its cotangent carries the exponent. A mark that has lost its partner does nothing.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad, batching

from jaxqlp._base.transforms.derivative_rules import passing_primitive
from jaxqlp._base.transforms.numerics import scale_by
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.scaling import exact_power_of_two, exponent


def with_headroom(function: Callable, inputs: Any, degrees: tuple[int, ...]) -> Any:
    """`function(*inputs)`, which must close over nothing that is differentiated.

    Each leaf of its result scales as sᵈ, for d in `degrees`. One must have d = 1.
    """
    leaves, tree = jax.tree.flatten(inputs)
    places = [i for i, x in enumerate(leaves) if jnp.issubdtype(x.dtype, jnp.inexact)]
    if not places:
        return function(*inputs)
    token = jnp.zeros_like(leaves[places[0]], jnp.float32, ())
    token, *marked = _start_p.bind(token, *(leaves[i] for i in places), linear=False)
    merged = dict(enumerate(leaves)) | dict(zip(places, marked, strict=True))
    results = function(*jax.tree.unflatten(tree, merged.values()))
    outputs, tree = jax.tree.flatten(results)
    sized = outputs[degrees.index(1)]
    outputs = _end_p.bind(token, sized, *outputs, degrees=degrees, linear=False)
    return jax.tree.unflatten(tree, outputs)


def _is_zero(x: Any) -> bool:
    return isinstance(x, ad.Zero)


def _mark_moving(mark: Callable, tangents: tuple) -> list:
    """The tangents, with `mark(places, those)` in place of those that are not zero."""
    places = [i for i, dx in enumerate(tangents) if not _is_zero(dx)]
    marked = mark(places, [tangents[i] for i in places]) if places else ()
    merged = dict(enumerate(tangents)) | dict(zip(places, marked, strict=True))
    return list(merged.values())


# The marks move to the first derivative. A higher one has paths that pass only one.
def _start_jvp(primals: tuple, tangents: tuple, linear: bool) -> tuple:
    if linear:
        return primals, tangents

    def mark(_: list, moving: list) -> list:
        return _start_p.bind(*moving, linear=True)

    return primals, _mark_moving(mark, (jnp.zeros_like(primals[0]), *tangents[1:]))


def _end_jvp(primals: tuple, tangents: tuple, degrees: tuple, linear: bool) -> tuple:
    if linear or _is_zero(tangents[0]):
        return primals[2:], tangents[2:]

    def mark(places: list, moving: list) -> list:
        chosen = tuple(degrees[i] for i in places)
        return _end_p.bind(
            tangents[0], primals[1], *moving, degrees=chosen, linear=True
        )

    return primals[2:], _mark_moving(mark, tangents[2:])


def _end_transpose(
    cotangents: list, token: Any, sized: Array, *leaves: Any, degrees: tuple, **_: Any
) -> list:
    pairs = zip(cotangents, degrees, strict=True)
    given = [(ct, degree) for ct, degree in pairs if not _is_zero(ct)]
    if not (given and ad.is_undefined_primal(token)):
        return [None, None, *_shifted(cotangents, None, leaves)]
    info = jnp.finfo(sized.dtype)

    def size_of(X: Array) -> Array:
        return largest(lax.collapse(X[..., None], token.aval.ndim), axis=-1)

    def of_loss(size: Array, degree: int) -> Array:
        return jnp.where(size == 0, 2 * info.minexp, exponent(size) + degree * s)

    s = exponent(size_of(sized))
    loss = reduce(jnp.maximum, (of_loss(size_of(ct), d) for ct, d in given))
    shift = jnp.clip(s // 2 - loss, info.minexp, -info.minexp)
    shift = jnp.where(abs(s) > info.maxexp // 8, shift, 0)
    return [shift.astype(jnp.float32), None, *_shifted(cotangents, shift, leaves)]


def _start_transpose(cotangents: list, _: Any, *leaves: Any, linear: bool) -> list:
    shift, *rest = cotangents
    shift = None if _is_zero(shift) else -shift.astype(jnp.int32)
    return [None, *_shifted(rest, shift, leaves)]


def _shifted(cotangents: list, shift: Array | None, leaves: tuple) -> list:
    """Each cotangent that is wanted, times 2^shift for each member of a batch."""

    def times_power(ct: Any, x: Any) -> Any:
        if _is_zero(ct) or not ad.is_undefined_primal(x):
            return None
        if shift is None:
            return ct
        wide = ct.astype(ct.dtype if jnp.finfo(ct.dtype).bits >= 32 else jnp.float32)
        power = exact_power_of_two(shift, jnp.finfo(wide.dtype).dtype)
        power = jnp.expand_dims(power, range(shift.ndim, ct.ndim))
        return scale_by(wide, power).astype(ct.dtype)

    return list(map(times_power, cotangents, leaves))


# Members of a batch that share an input would add cotangents of different exponents.
def _start_batch(leaves: tuple, axes: tuple, linear: bool) -> tuple:
    if any(axis != 0 for axis in axes[1:]):
        return leaves, axes
    token = batching.bdim_at_front(leaves[0], axes[0], leaves[1].shape[0])
    return _start_p.bind(token, *leaves[1:], linear=linear), [0] * len(leaves)


def _end_batch(leaves: tuple, axes: tuple, **parameters: Any) -> tuple:
    if axes[0] is None:
        return leaves[2:], axes[2:]
    size = leaves[0].shape[axes[0]]
    stacks = map(partial(batching.bdim_at_front, size=size), leaves, axes)
    return _end_p.bind(*stacks, **parameters), [0] * (len(leaves) - 2)


def _after(count: int, *leaves: Any, **_: Any) -> list:
    return list(leaves[count:])


_start_p = passing_primitive("start_mark", partial(_after, 0), _start_jvp, _start_batch)
_end_p = passing_primitive("end_mark", partial(_after, 2), _end_jvp, _end_batch)
ad.primitive_transposes[_start_p] = _start_transpose
ad.primitive_transposes[_end_p] = _end_transpose
