"""Terms of a derivative rule that only a higher derivative needs.

Such a term is zero or rounding error, but its own derivative is not. This primitive
stands for adding it, so a first derivative neither traces nor computes it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad, batching

from jaxqlp._base.transforms.derivative_rules import attach, passing_primitive
from jaxqlp._base.transforms.numerics import scale_by


def plus_negligible(value: Array, term: Callable[..., Array], *arrays: Array) -> Array:
    """`value + term(*arrays)`, for a term that is left out until it is differentiated.

    The term must be linear in the tangents among the arrays, and negligible whatever
    they are. It must close over no tracers.
    """
    return _negligible_p.bind(value, *arrays, terms=partial(_alone, term), count=1)[0]


def undefined_if(test: Callable[[Any, Any], Array], x: Any, outputs: Any) -> Any:
    """`outputs`, with NaN for a second derivative along a dx where `test(x, dx)`."""
    return attach(partial(_guard, test=test), (x, outputs), lax.stop_gradient(outputs))


def _guard(inputs: tuple, _: Any, tangents: tuple, test: Callable) -> Any:
    x = inputs[0]
    zero = jnp.zeros_like(jax.tree.leaves(x)[0].real, shape=())
    flag = attach(partial(_flag_rule, test=test), x, zero)
    return jax.tree.map(lambda dy: plus_negligible(dy, scale_by, dy, flag), tangents[1])


def _flag_rule(x: Any, _: Array, dx: Any, test: Callable) -> Array:
    """NaN or zero. That is not linear, so it poses as a solve with a zero transpose."""
    x = lax.stop_gradient(x)

    def filled(dx: Any, value: Array | float) -> Any:
        return jax.tree.map(lambda X: scale_by(jnp.ones_like(X), value), dx)

    verdict = lax.custom_linear_solve(
        lambda dx: dx,
        dx,
        lambda _, dx: filled(dx, jnp.where(test(x, dx), jnp.nan, 0)),
        lambda _, cotangents: filled(cotangents, 0),
    )
    return jnp.sum(jax.tree.leaves(verdict)[0]).real


def _alone(term: Callable[..., Array], *arrays: Array) -> list:
    return [term(*arrays)]


def _values(*leaves: Any, count: int, **_: Any) -> list:
    return list(leaves[:count])


def _jvp(primals: tuple, tangents: tuple, terms: Callable, count: int) -> tuple:
    arrays, given = primals[count:], tangents[count:]
    moving = {i: dx for i, dx in enumerate(given) if not isinstance(dx, ad.Zero)}
    results = _negligible_p.bind(*primals, terms=terms, count=count)
    if not moving:
        return results, list(tangents[:count])
    of_moving = partial(_with_others, terms, dict(enumerate(arrays)))
    _, changes = jax.jvp(of_moving, ({i: arrays[i] for i in moving},), (moving,))
    return results, list(map(ad.add_tangents, tangents[:count], changes))


def _with_others(terms: Callable, others: dict, chosen: dict) -> list:
    return terms(*(x for _, x in sorted((others | chosen).items())))


def _transpose(cotangents: list, *leaves: Any, terms: Callable, count: int) -> list:
    values, arrays = leaves[:count], dict(enumerate(leaves[count:]))
    linear = [i for i, x in arrays.items() if ad.is_undefined_primal(x)]
    found: dict = {}
    if linear and not all(isinstance(ct, ad.Zero) for ct in cotangents):
        arrays |= {i: ad.instantiate_zeros(ad.Zero(arrays[i].aval)) for i in linear}
        results = _negligible_p.bind(
            *(arrays[i] for i in linear),
            *arrays.values(),
            *map(ad.instantiate_zeros, cotangents),
            terms=partial(_transposed, terms, linear, len(arrays)),
            count=len(linear),
        )
        found = dict(zip(linear, results, strict=True))
    pairs = zip(values, cotangents, strict=True)
    passed = [ct if ad.is_undefined_primal(x) else None for x, ct in pairs]
    return passed + [found.get(i) for i in arrays]


def _transposed(terms: Callable, linear: list, size: int, *leaves: Array) -> list:
    arrays = dict(enumerate(leaves[:size]))
    zeros = {i: jnp.zeros_like(arrays[i]) for i in linear}
    _, pull_back = jax.vjp(partial(_with_others, terms, arrays), zeros)
    return jax.tree.leaves(pull_back(list(leaves[size:])))


def _batch(leaves: tuple, axes: tuple, terms: Callable, count: int) -> tuple:
    size = next(x.shape[i] for x, i in zip(leaves, axes, strict=True) if i is not None)
    stacks = map(partial(batching.bdim_at_front, size=size), leaves, axes)
    return _negligible_p.bind(*stacks, terms=jax.vmap(terms), count=count), [0] * count


_negligible_p = passing_primitive("plus_negligible", _values, _jvp, _batch)
ad.primitive_transposes[_negligible_p] = _transpose
