"""A user's function, parted into the numbers that it holds and a program without them.

`jax.jit` knows a function by its identity, and compiles its closure in. A `Program` or
a `Recording` is known by its operations, so new values are seen, and compile nothing.
`jax.closure_convert` would not do: it lifts only what is being differentiated.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.sharding import NamedSharding, PartitionSpec, use_abstract_mesh

from jaxqlp._base.transforms.meshes import (
    explicit_mesh,
    varying_alike,
    varying_axes,
    varying_over,
)
from jaxqlp._base.transforms.primitives import bind
from jaxqlp._base.transforms.trees import Static, flatten

# The parameters of `custom_jvp` and `custom_vjp` that are untraced, and new each time.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


class _Place(NamedTuple):
    """Where a value comes from: "arguments", "constants", or a step's number."""

    source: str | int
    position: int


class _Listing(NamedTuple):
    """A jaxpr without its constants."""

    steps: list[tuple[JaxprEqn, list[_Place | Literal]]]
    results: list[_Place | Literal]

    def __call__(
        self, arguments: Sequence, constants: Sequence, evaluate: Callable
    ) -> list[Array]:
        values: dict = {"arguments": arguments, "constants": constants}

        def read(x: _Place | Literal) -> Any:
            return x.val if isinstance(x, Literal) else values[x.source][x.position]

        for number, (eqn, inputs) in enumerate(self.steps):
            values[number] = evaluate(eqn, [read(x) for x in inputs])
        return [read(x) for x in self.results]


class Recording:
    """What a function does now, to be repeated on arguments of the very same types.

    Equal recordings give equal values. Their custom derivatives may differ.
    """

    def __init__(self, listing: _Listing, result_types: Any) -> None:
        self._listing = listing
        self._types, self._tree = flatten(result_types)
        self._key = _fingerprint(listing), self._tree
        self._hash = hash(self._key)

    @classmethod
    def of(cls, function: Callable, *arguments: Any) -> tuple["Recording", list]:
        """The recording, and the constants that the function holds."""
        jaxpr, result = _traced(function, *arguments)
        constants: list = []
        listing = _listed(jaxpr, constants, lifts_scalars=True)
        return cls(listing, flatten(result)[1].unflatten(jaxpr.out_avals)), constants

    @property
    def result_types(self) -> Any:
        return self._tree.unflatten(self._types)

    def __call__(self, constants: Sequence, *arguments: Any) -> Any:
        results = self._listing(jax.tree.leaves(arguments), constants, _as_traced)
        return self._tree.unflatten(results)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recording) and self._key == other._key


class Program:
    """A traced function. Call it with its flattened arguments and its constants.

    Plain steps run on any mesh, but an inner jaxpr, such as a loop's, is typed for one.
    So the axes of `mesh`, if it has one, must be explicit when it runs. And in
    `shard_map`, its constants must keep their types.
    """

    def __init__(
        self, listing: _Listing, key: Hashable, mesh: Any, varying: frozenset
    ) -> None:
        self._listing, self._key = listing, (key, mesh, varying)
        is_typed = any(_has_jaxpr(eqn) for eqn, _ in listing.steps)
        self.mesh, self._varying = mesh if is_typed else None, varying

    @classmethod
    def of(cls, function: Callable, *types: Any) -> tuple["Program", list, Any]:
        """The program for arguments of these types, its constants, and its result's."""
        constants: list = []
        # A constant may show a mesh, or axes, that the arguments will come to have.
        while True:
            mesh, varying = place = _place_of(types, constants)
            typed = jax.tree.map(partial(_placed, mesh=mesh, varying=varying), types)
            with nullcontext() if mesh is None else use_abstract_mesh(mesh):
                jaxpr, result = _traced(function, *typed)
                constants = []
                listing = _listed(jaxpr, constants, lifts_scalars=True, inlines=True)
                if _place_of(typed, constants) == place:
                    key = _key(listing, jax.tree.leaves(typed), constants)
                    return cls(listing, key, mesh, varying), constants, result

    def __call__(self, arguments: Sequence, constants: Sequence) -> list[Array]:
        arguments = varying_over(self._varying, arguments)
        return self._listing(arguments, constants, _evaluated)

    def joint_sizes(self, split: int) -> list[int]:
        """The sizes of the values that depend on arguments on both sides of `split`."""
        sides: dict[Any, set[bool]] = {"constants": set()}
        sizes: list[int] = []
        for number, (eqn, inputs) in enumerate(self._listing.steps):
            places = (x for x in inputs if isinstance(x, _Place))
            sides[number] = set().union(
                *(sides.get(x.source, {x.position < split}) for x in places)
            )
            if len(sides[number]) == 2:
                sizes += (
                    getattr(x.aval, "size", 0)
                    for y in _with_inner([eqn])
                    for x in y.outvars
                )
        return sizes

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __deepcopy__(self, _: dict) -> "Program":
        return self

    def __reduce__(self) -> Any:
        raise TypeError(
            "A traced function, such as a Kernel's, cannot be pickled. Store the "
            "points and the parameters, and make it again from them."
        )


def anew(function: Callable) -> Callable:
    """The function under a new identity, or JAX would reuse a trace with old values."""
    return lambda *arguments: function(*arguments)


def _traced(function: Callable, *arguments: Any) -> tuple[Any, Any]:
    return jax.make_jaxpr(anew(function), return_shape=True)(*arguments)


def _place_of(types: Any, constants: list) -> tuple[Any, frozenset]:
    """The explicit mesh that a trace cannot avoid, if any, and the axes that vary."""
    context = jax.sharding.get_abstract_mesh()
    mesh = context if context.explicit_axes else explicit_mesh(constants)
    return mesh, varying_axes((types, constants))


def _placed(type_: Any, mesh: Any, varying: frozenset) -> Any:
    """The type, whole on that mesh or on the present one."""
    sharding = NamedSharding(mesh or jax.sharding.get_abstract_mesh(), PartitionSpec())
    axes = type_.manual_axis_type.update(varying=varying)
    return type_.update(sharding=sharding, manual_axis_type=axes)


def _as_traced(eqn: JaxprEqn, inputs: list) -> list:
    with eqn.ctx.manager:
        return bind(eqn, inputs)


def _evaluated(eqn: JaxprEqn, inputs: list) -> list:
    """`bind`, for inputs that may be placed otherwise than they were."""
    if eqn.primitive.name in ("reshard", "sharding_constraint"):
        return inputs
    if eqn.primitive.name == "pvary":
        return varying_over(eqn.params["axes"], inputs)
    if _has_jaxpr(eqn):
        return bind(eqn, inputs)
    unsharded = dict.fromkeys({"sharding", "out_sharding"} & {*eqn.params})
    return bind(eqn.replace(params=eqn.params | unsharded), varying_alike(*inputs))


def _has_jaxpr(eqn: JaxprEqn) -> bool:
    return any(True for _ in jaxprs_in_params(eqn.params))


def _listed(
    jaxpr: Any, constants: list, lifts_scalars: bool = False, inlines: bool = False
) -> _Listing:
    """Floats may go with the constants, and jitted calls may be written out."""
    steps: list = []

    def constant(value: Any) -> _Place:
        constants.append(value)
        return _Place("constants", len(constants) - 1)

    def append(jaxpr: Any, arguments: list, lifts_scalars: bool) -> list:
        held, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        places = dict(zip(jaxpr.constvars, map(constant, held), strict=False))
        places.update(zip(jaxpr.invars, arguments, strict=True))

        def find(x: Any, lifts: bool = False) -> Any:
            if not isinstance(x, Literal):
                return places[x]
            is_lifted = lifts and jnp.issubdtype(_value_of(x).dtype, jnp.inexact)
            return constant(_scalar_of(x)) if is_lifted else x

        for eqn in jaxpr.eqns:
            found = [find(x, lifts_scalars) for x in eqn.invars]
            if inlines and eqn.primitive.name == "jit":
                found = append(eqn.params["jaxpr"], found, False)
            else:
                steps.append((eqn, found))
                found = [_Place(len(steps) - 1, i) for i in range(len(eqn.outvars))]
            places.update(zip(eqn.outvars, found, strict=True))
        return [find(x) for x in jaxpr.outvars]

    count = len(getattr(jaxpr, "jaxpr", jaxpr).invars)
    arguments = [_Place("arguments", i) for i in range(count)]
    return _Listing(steps, append(jaxpr, arguments, lifts_scalars))


def _value_of(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def _scalar_of(literal: Any) -> Any:
    """A number of the literal's type, which may be weak."""
    value = _value_of(literal)[()]
    is_weak = literal.aval.weak_type and jax.typeof(value.item()).dtype == value.dtype
    return value.item() if is_weak else value


def _key(listing: _Listing, types: list, constants: list) -> Hashable:
    """Equal only for programs that compute the same.

    Custom rules are known by the first two derivatives that they give. If those cannot
    be traced, they are known by identity.
    """
    key = _fingerprint(listing)
    eqns = _with_inner(eqn for eqn, _ in listing.steps)
    rules = tuple(Static(x.params[name]) for x in eqns for name in _RULES & {*x.params})
    if not rules:
        return key
    with suppress(Exception):  # the user's rules may raise anything
        twice = _with_gradient(
            _with_gradient(lambda x: listing(x[0], x[1], _evaluated))
        )
        return key, _fingerprint(jax.make_jaxpr(twice)((types, constants)))
    return key, rules


def _with_inner(eqns: Iterable[JaxprEqn]) -> Iterator[Any]:
    """These equations, and those of their inner jaxprs."""
    for eqn in eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _with_inner(inner.eqns)


def _with_gradient(function: Callable) -> Callable:
    def both(point: Any) -> Any:
        results, pullback = jax.vjp(function, point)
        leaves = jax.tree.leaves((results, pullback(results)))
        return [x for x in leaves if x.dtype != jax.dtypes.float0]

    return both


def _fingerprint(x: Any) -> Hashable:
    """The structure of x, apart from its custom rules."""
    if isinstance(x, Jaxpr | ClosedJaxpr):
        return _Inner(x)
    if isinstance(x, JaxprEqn):
        x = x.primitive, [item for item in x.params.items() if item[0] not in _RULES]
    if isinstance(x, Literal):
        x = x.aval, _value_of(x).tobytes()
    if isinstance(x, tuple | list):
        return tuple(map(_fingerprint, x))
    return Static(x)


class _Inner:
    """A jaxpr as a key. A jitted function's is the same each time, and is not read."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr

    @cached_property
    def structure(self) -> Hashable:
        held: list = []
        listing = _listed(self.jaxpr, held)
        # A host array may have been overwritten since, and so is equal to no other.
        arrays = [x if isinstance(x, Array) else object() for x in held]
        return _fingerprint((listing, arrays))

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Inner) and (
            self.jaxpr is other.jaxpr or self.structure == other.structure
        )
