"""Replacing the weights of a parameter tree with low-rank factors."""

import math
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqlp._base.calls.checks import (
    check_ceiling,
    check_choice,
    check_key,
    check_tolerance,
    key_first,
)
from jaxqlp._base.calls.host_memory import reads_before_returning
from jaxqlp._base.transforms.trees import flatten
from jaxqlp._models.fitting.layers import Layer, find_layers, with_workloads
from jaxqlp._models.fitting.ranks import by_budget, by_rank, by_tolerance
from jaxqlp._models.frameworks.bases import equals_its_base
from jaxqlp._models.parameters.placement import is_traced
from jaxqlp._models.parameters.selection import Where, why_no_matrix
from jaxqlp._models.weights.corrected_weight import CorrectedWeight
from jaxqlp._models.weights.kinds import is_compressed
from jaxqlp._models.weights.quantized import Quantized


@reads_before_returning
@key_first
def compress(
    key: Array,
    params: Any,
    *,
    rank: int | None = None,
    rtol: float | None = None,
    budget: float | None = None,
    where: Where = None,
    inputs: Any = None,
    input_axis: int | None = None,
    weight_dimension_numbers: Any = None,
    calibration: Any = None,
    base: Any = None,
    damping: float | None = None,
    cost: str = "size",
    pivoted: bool = False,
    progress: bool | None = None,
) -> Any:
    """Return the tree with factors in place of each weight that they shrink.

    With a calibration, the weights and their axes are those that the model
    multiplies by. Without one, a model will need fine-tuning afterwards. The stock
    layers of Flax and Equinox are then recognised, and any other floating-point leaf
    is (..., m, n), with stacked layers first. A plain matrix becomes a `LowRank`, and
    any other a `FactoredWeight`. Dtypes and shardings are kept, and other leaves pass
    through.
    One array at several calibrated paths is one weight: it is counted once, and they
    all get the same factors, unless their bases differ.

    Give exactly one of rank, rtol and budget. Only rank works under `jit`. If no
    weight shrinks, a warning says why.

    Args:
        key: a PRNG key. Each leaf draws from it by its path.
        params: any pytree.
        rank: the rank of every matrix.
        rtol: the relative Frobenius error allowed to each matrix. With a
            calibration or inputs, it holds on their data at any damping.
        budget: the fraction of the selected parameters to keep. With a
            calibration that has gradients, it is spent where it helps most.
            Otherwise all matrices get one rank, or less if that is exact.
        where: selects leaves by a path such as "layers/0/kernel": a regular
            expression to search for, or a function that returns a bool. By
            default, all but stacked biases and norm scales.
        inputs: sample activations, (..., samples, features), as a dict from paths
            or a tree nested like params. For these leaves, errors are those of
            the layer's output.
        input_axis: -2 for weights used as `x @ W`, -1 for `W @ x`. By default it
            follows from the shapes; a square weight counts as `x @ W` unless it is
            an attribute named `weight`, as in Equinox.
        weight_dimension_numbers: the matrices and their axes, as for `optax.galore`,
            where there is no calibration to tell them.
        calibration: the result of `calibrate`, in place of inputs. Errors are then
            those of each layer's output, weighted by any gradients.
        base: a tree like params, of floating-point or quantised arrays. Each selected
            weight becomes a `CorrectedWeight`: its base as it is, plus factors of the
            difference, to which rtol refers. A budget is for the factors alone. A
            calibration must have been made with the same base.
        damping: how far inputs that the calibration or `inputs` did not see still
            count, such as later positions or other rows of a table. A fit minimises
            the squared relative error of the layer's output, plus `damping` times
            that of the weight itself. The default is 0.01 up to a quarter of the full
            rank, and rises to 0.05 at half of it. It fades where the rank fits the
            data to within 1%, so that an exact fit stays exact.
        cost: what the budget is a fraction of: the selected weights' "size", or
            their "flops" on the calibration's batches.
        pivoted: store rank r in r(m + n − r) numbers and a sign for each column,
            instead of r(m + n).
        progress: whether to report to stderr. By default, after a few seconds.

    Example:
        >>> params = {"kernel": jaxqlp.gallery.heat(100), "bias": jnp.zeros(100)}
        >>> small = jaxqlp.compress(jax.random.key(0), params, rank=8)
        >>> small["kernel"].left.shape, small["bias"].shape
        ((100, 8), (100,))
    """
    key = check_key(key)
    sizes = {"rank": rank, "rtol": rtol, "budget": budget}
    given = [name for name, value in sizes.items() if value is not None]
    if len(given) != 1:
        raise TypeError(
            f"Pass exactly one of rank, rtol and budget; got {given or 'none'}."
        )
    if input_axis not in (None, -2, -1):
        raise ValueError(f"input_axis must be -2 or -1, not {input_axis!r}.")
    if calibration is not None and jax.tree.leaves(inputs):
        raise TypeError("Pass calibration or inputs, not both.")
    if calibration is not None and weight_dimension_numbers is not None:
        raise TypeError("Pass calibration or weight_dimension_numbers, not both.")
    is_arithmetic = check_choice("cost", cost, ("size", "flops")) == "flops"
    if is_arithmetic and (budget is None or calibration is None):
        raise TypeError(
            'cost="flops" needs a budget, and a calibration to count the samples.'
        )
    pivoted = bool(check_choice("pivoted", pivoted, (False, True)))
    layers = find_layers(
        params,
        where,
        inputs,
        input_axis,
        calibration,
        pivoted,
        _damping(damping),
        base,
        weight_dimension_numbers,
    )
    exact = {
        x.positions: x.base if isinstance(x.base, Quantized) else x.weight
        for x in layers
        if base is not None and equals_its_base(x.path, x.weight, x.base)
    }
    layers = [layer for layer in layers if layer.positions not in exact]

    if rank is not None:
        factors = by_rank(key, layers, check_ceiling("rank", rank, 1), progress)
    # Under jit, even an operation on constants gives a tracer.
    elif is_traced(~jax.random.key_data(key), layers, rtol, budget):
        raise TypeError(
            f"With {given[0]}, shapes depend on the weights, so compress cannot be "
            "traced. Call it outside jit, vmap and grad, or pass rank."
        )
    elif rtol is not None:
        factors = by_tolerance(key, layers, _number("rtol", rtol), progress)
    else:
        if is_arithmetic:
            layers = with_workloads(layers, calibration)
        factors = by_budget(key, layers, _number("budget", budget), progress)
    if not (factors or exact) and budget != 1:
        size = f"{given[0]}={sizes[given[0]]}"
        reason = why_no_matrix(jax.tree.leaves(params)) or _why_nothing(layers, size)
        warnings.warn(f"Nothing was compressed: {reason}.", stacklevel=4)
    new = exact | factors
    for layer in layers:
        if base is not None and layer.positions in factors:
            new[layer.positions] = CorrectedWeight(layer.base, factors[layer.positions])
    by_position = {i: W for positions, W in new.items() for i in positions}
    leaves, tree = flatten(params, is_leaf=is_compressed)
    return tree.unflatten([by_position.get(i, leaf) for i, leaf in enumerate(leaves)])


def _why_nothing(layers: list[Layer], size: str) -> str:
    if not layers:
        return (
            "every matrix is compressed already, or looks like a stack of biases or "
            "norm scales. Select those with where"
        )
    best = max(layers, key=lambda layer: layer.max_rank)
    return (
        f"at {size}, no factors are smaller than their weight. The most room is at "
        f"{best.path!r}, of shape {best.weight.shape}, which shrinks up to rank "
        f"{best.max_rank}"
    )


def _damping(value: Any) -> Any:
    if value is None:
        return None
    number = _number("damping", value)
    if not is_traced(number) and math.isinf(number):
        raise ValueError(
            "damping must be finite. To weigh all inputs alike, pass neither "
            "calibration nor inputs."
        )
    return number


def _number(name: str, value: Any) -> Any:
    """A scalar that is not negative, as a float unless it is traced."""
    with jax.transfer_guard_host_to_device("allow"):  # the check sends this one number
        checked = check_tolerance(name, value, np.float32)
    return checked if is_traced(value) else float(jax.device_get(value))
