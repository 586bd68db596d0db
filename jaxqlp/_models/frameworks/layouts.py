"""How to read each leaf of a parameter tree as matrices, without running the model."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqlp._base.transforms.trees import flatten
from jaxqlp._models.frameworks.flax.kernels import kernel_roles
from jaxqlp._models.frameworks.stock_layers import TABLE, VECTOR, typed_weights
from jaxqlp._models.parameters import roles
from jaxqlp._models.parameters.selection import (
    bare,
    is_matrix,
    path_name,
    weight_matrices,
)

_TABLE = re.compile(r"embed(ding)?s?(/weight)?$")


class Layout(NamedTuple):
    """The reading of one leaf."""

    roles: str  # with the inputs as rows
    is_table: bool = False  # its rows are looked up
    is_vector: bool = False  # biases or norm scales, which only look like a matrix


class DimensionNumbers(NamedTuple):
    """Optax's `GaLoreDimensionNumbers`, for code that must run without Optax."""

    reduction_axis: Any
    output_axis: Any


def layouts(
    params: Any, numbers: Any = None, is_leaf: Callable[[Any], bool] | None = None
) -> list[Layout | None]:
    """One for each leaf, or None if it cannot be a matrix or `numbers` leaves it out.

    `numbers` is a `weight_dimension_numbers` argument.
    """
    pairs = jax.tree.leaves_with_path(params, is_leaf)
    leaves = [(bare(path_name(path)), x) for path, x in pairs]
    if numbers is None or not leaves:
        known = _recognised(params, dict(leaves))
        return [known[name] if is_matrix(x) else None for name, x in leaves]
    if _is_spec(numbers):
        specs = [numbers if is_matrix(x) else None for _, x in leaves]
    else:
        specs = _one_for_each_leaf(numbers, params, is_leaf)
    return [
        None if spec is None else Layout(_given_roles(spec, name, np.shape(x)))
        for (name, x), spec in zip(leaves, specs, strict=True)
    ]


def _recognised(params: Any, leaves: dict[str, Any]) -> dict[str, Layout]:
    shapes = {name: tuple(x.shape) for name, x in leaves.items() if hasattr(x, "shape")}
    kinds = {name: TABLE for name in shapes if _TABLE.search(name)}
    kinds |= kernel_roles(shapes) | typed_weights(params)
    found = {}
    for name in (name for name, x in leaves.items() if is_matrix(x)):
        kind, ndim = kinds.get(name, "rc"), len(shapes[name])
        letters = "rc" if kind in (TABLE, VECTOR) or len(kind) > ndim else kind
        found[name] = Layout(
            roles.stacked(letters, ndim), kind == TABLE, kind == VECTOR
        )
    sides = {
        name: roles.matrix_shape(x.roles, shapes[name]) for name, x in found.items()
    }
    for name in found.keys() - kinds.keys() - {*weight_matrices(sides)}:
        found[name] = found[name]._replace(is_vector=True)
    return found


def _is_spec(x: Any) -> bool:
    return hasattr(x, "reduction_axis") and hasattr(x, "output_axis")


def _one_for_each_leaf(numbers: Any, params: Any, is_leaf: Any) -> list:
    # A tree that is shaped like a module is callable too.
    if callable(numbers) and type(numbers) is not type(params):
        numbers = numbers(params)
    try:
        return flatten(params, is_leaf)[1].flatten_up_to(numbers)
    except ValueError as error:
        raise ValueError(
            "weight_dimension_numbers must be one GaLoreDimensionNumbers, a tree like "
            f"the parameters, or a function that returns such a tree. {error}"
        ) from None


def _given_roles(spec: Any, name: str, shape: tuple) -> str:
    if not _is_spec(spec):
        raise TypeError(
            f"weight_dimension_numbers must have a GaLoreDimensionNumbers or None at "
            f"{name!r}, not {spec!r}."
        )
    sides = [np.ravel(x).tolist() for x in (spec.reduction_axis, spec.output_axis)]
    axes = range(-len(shape), len(shape))
    rows, columns = ({i % len(shape) for i in side if i in axes} for side in sides)
    if not (rows and columns) or len(rows | columns) != sum(map(len, sides)):
        raise ValueError(
            f"weight_dimension_numbers must name different axes of {name!r}, whose "
            f"shape is {shape}, and at least one on each side, but it is {spec}."
        )
    return "".join(
        "r" if i in rows else "c" if i in columns else "s" for i in range(len(shape))
    )
