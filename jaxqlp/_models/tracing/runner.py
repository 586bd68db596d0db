"""Running a traced model on the factors of its weights."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn
from jax.sharding import PartitionSpec

from jaxqlp._base.transforms.primitives import bind
from jaxqlp._base.transforms.trees import flatten
from jaxqlp._models.parameters.placement import placed
from jaxqlp._models.tracing.interpreter import (
    Contraction,
    Interpreter,
    Site,
    form,
    source_of,
)
from jaxqlp._models.tracing.products import Arithmetic, Factors
from jaxqlp._models.tracing.views import View

# A jaxpr holds the arrays that it closes over, so nothing here may keep it alive.
_COMPILED: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


class Runner(Interpreter):
    """Multiplies by one factor after the other."""

    def dot(self, x: Array, W: Factors, axes: Contraction, site: Site) -> Array:
        """The product, with the axes (*batch, *samples, *outputs)."""

        def dot(x: Array, W: Factors, how: Arithmetic) -> Array:
            x = x.transpose([*axes.x_batch, *axes.x_free(x), *axes.x_summed])
            W = W.transpose([*axes.W_batch, *axes.W_summed, *axes.W_free(W)])
            return W.dot(x, len(axes.W_batch), len(axes.W_summed), how)

        return _at(site, dot, x, W)

    def convolve(self, x: Array, W: Factors, settings: dict, site: Site) -> Array:
        """An ungrouped convolution."""
        settings = settings | {"out_sharding": None}
        return _at(site, lambda x, W, how: W.convolve(x, how, **settings), x, W)

    def ragged_dot(self, x: Array, W: Factors, sizes: Array, site: Site) -> Array:
        """`lax.ragged_dot`."""
        return _at(site, type(W).ragged_dot, W, x, sizes)

    def custom_derivative(self, eqn: JaxprEqn, args: list) -> list:
        """Take values from the factors, and run the custom rule on formed weights."""

        @jax.custom_jvp
        def call(args: list) -> list:
            return self.run_formed(eqn.params["call_jaxpr"], args)

        def rule(primals: tuple, tangents: tuple) -> tuple:
            # JAX refuses even a zero tangent for a value that the rule closes over.
            (leaves, structure), dots = flatten(primals), jax.tree.leaves(tangents)
            moving = [i for i, x in enumerate(dots) if not isinstance(x, SymbolicZero)]

            def dense(*values: Array) -> list:
                fresh = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
                [args] = structure.unflatten(fresh.values())
                return bind(eqn, list(map(form, args, eqn.invars)))

            point, direction = ([x[i] for i in moving] for x in (leaves, dots))
            return jax.jvp(dense, point, direction)

        call.defjvp(rule, symbolic_zeros=True)
        return call(args)

    def jitted(self, jaxpr: Any, args: list) -> list:
        """Call a jitted function of the model, compiling it only once."""
        if jaxpr not in _COMPILED:
            weak = weakref.ref(jaxpr)
            _COMPILED[jaxpr] = jax.jit(lambda args: Runner().run(weak(), args))
        return _COMPILED[jaxpr](args)


class Auditor(Runner):
    """Notes where each weight is formed."""

    def __init__(self) -> None:
        super().__init__()
        self.places: dict[str, list[str]] = {}

    def jitted(self, jaxpr: Any, args: list) -> list:
        """Interpret a jitted function, since a cached call would hide its inside."""
        return self.run(jaxpr, args)

    def forming(self, W: View, eqn: JaxprEqn | None) -> None:
        """Note the operation and its source line."""
        place = source_of(eqn) if eqn else "returned from a function, branch or loop"
        for name in W.names():
            if place not in self.places.setdefault(name, []):
                self.places[name].append(place)


def run_factored(function: Callable, types: Sequence, views: Sequence) -> Any:
    """`function(*views)`, traced as if its arguments had these types."""
    return Runner().call(function, types, views)


def _at(site: Site, product: Callable, *args: Any) -> Array:
    """A product with the precision, dtype and sharding that the model asked for."""

    def compute(*args: Any) -> Array:
        with jax.numpy_dtype_promotion("standard"):  # lax allows mixed operands
            result = product(*args, Arithmetic(site.precision, site.dtype))
        return result.astype(site.dtype)

    return placed(compute, PartitionSpec(*site.split), *args)
