"""Replacing the weights of a parameter tree with low-rank factors."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqlp._base.checks import check_choice, check_count, check_key, check_tolerance
from jaxqlp._base.host_memory import reads_before_returning
from jaxqlp._base.trees import flatten
from jaxqlp._models.fitting.budget import Offer, by_error, evenly
from jaxqlp._models.fitting.layers import Layer, find_layers
from jaxqlp._models.fitting.output_directions import Found
from jaxqlp._models.fitting.search import at_rank, search, stored
from jaxqlp._models.parameters.placement import is_traced
from jaxqlp._models.parameters.progress import Progress
from jaxqlp._models.parameters.selection import Where, why_no_matrix
from jaxqlp._models.weights.kinds import Compressed, is_compressed

Factors = dict[int, Compressed]  # by position among the tree's leaves


@reads_before_returning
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
    calibration: Any = None,
    damping: float | None = None,
    pivoted: bool = False,
    progress: bool | None = None,
) -> Any:
    """Return the tree with factors in place of each weight that they shrink.

    With a calibration, the weights and their axes are those that the model
    multiplies by. Without one, they are the floating-point leaves of shape
    (..., m, n), whose leading axes are stacked layers, and a model will need
    fine-tuning afterwards. A plain matrix becomes a `LowRank`, and any other a
    `FactoredWeight`. Dtypes and shardings are kept, and other leaves pass through.
    One array at several calibrated paths is one weight: it is counted once, and they
    all get the same factors.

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
        calibration: the result of `calibrate`, in place of inputs. Errors are then
            those of each layer's output, weighted by any gradients.
        damping: how far inputs that the calibration or `inputs` did not see still
            count, such as later positions or other rows of a table. A fit minimises
            the squared relative error of the layer's output, plus `damping` times
            that of the weight itself. The default is 0.01, and less where the rank
            fits the data to within 1%, so that an exact fit stays exact.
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
    pivoted = bool(check_choice("pivoted", pivoted, (False, True)))
    layers = find_layers(
        params, where, inputs, input_axis, calibration, pivoted, _damping(damping)
    )

    if rank is not None:
        factors = _by_rank(key, layers, check_count("rank", rank, 1), progress)
    # Under jit, even an operation on constants gives a tracer.
    elif is_traced(~jax.random.key_data(key), layers, rtol, budget):
        raise TypeError(
            f"With {given[0]}, shapes depend on the weights, so compress cannot be "
            "traced. Call it outside jit, vmap and grad, or pass rank."
        )
    elif rtol is not None:
        factors = _by_tolerance(key, layers, _number("rtol", rtol), progress)
    else:
        factors = _by_budget(key, layers, _number("budget", budget), progress)
    if not factors and budget != 1:
        size = f"{given[0]}={sizes[given[0]]}"
        reason = why_no_matrix(jax.tree.leaves(params)) or _why_nothing(layers, size)
        warnings.warn(f"Nothing was compressed: {reason}.", stacklevel=3)
    leaves, tree = flatten(params, is_leaf=is_compressed)
    return tree.unflatten([factors.get(i, leaf) for i, leaf in enumerate(leaves)])


def _by_rank(key: Array, layers: list[Layer], rank: int, progress: Any) -> Factors:
    layers = [layer for layer in layers if rank <= layer.max_rank]
    factors: Factors = {}
    with Progress("compress", len(layers), progress) as bar:
        for layer, W in at_rank(key, layers, rank):
            factors |= dict.fromkeys(layer.positions, W)
            bar.step(W)
    return factors


def _by_tolerance(
    key: Array, layers: list[Layer], rtol: float, progress: Any
) -> Factors:
    def spare(layer: Layer) -> float:
        """What is left of the tolerance once the factors are rounded."""
        # Pivot columns pass their rounding on to all the others.
        rounding = float(jnp.finfo(layer.weight.dtype).eps) * (
            2 if layer.pivoted else 0.5
        )
        return math.sqrt(max(rtol**2 - rounding**2, 0))

    layers = [layer for layer in layers if layer.max_rank and spare(layer)]
    factors: Factors = {}
    with Progress("compress", len(layers), progress) as bar:
        for layer in layers:
            found = search(key, layer, layer.max_rank, layer.max_rank, spare(layer))
            rank = max(int(np.max(jax.device_get(found.needed))), 1)
            if rank <= layer.max_rank:
                factors |= dict.fromkeys(layer.positions, stored(layer, found, rank))
            bar.step(found)
    return factors


def _by_budget(
    key: Array, layers: list[Layer], fraction: float, progress: Any
) -> Factors:
    budget = _spendable(layers, fraction)
    layers = [layer for layer in layers if layer.max_rank and fraction < 1]
    costs = [
        np.append(x.cost(np.arange(1, x.max_rank + 1)), x.weight.size) for x in layers
    ]
    found: dict[int, Found] = {}

    # A layer that turns out to be exact at a lower rank leaves the others more, and
    # they are then searched again.
    while True:
        ranks = [option + 1 for option in evenly(costs, budget)]
        pending = [
            i
            for i, layer in enumerate(layers)
            if i not in found or found[i].left.shape[-1] < min(ranks[i], layer.max_rank)
        ]
        if not pending:
            break
        with Progress("compress", len(pending), progress) as bar:
            for i in pending:
                layer = layers[i]
                reach = max(ranks) if layer.statistics is None else layer.max_rank
                found[i] = search(
                    key,
                    layer,
                    min(reach, layer.max_rank),
                    min(ranks[i], layer.max_rank),
                )
                if layer.statistics is None:
                    costs[i] = costs[i][: _exact_rank(found[i])]
                bar.step(found[i])

    # Layers whose errors are measured in the loss pool their shares.
    errors = {i: _errors(x) for i, x in found.items() if layers[i].statistics}
    offers = {i: Offer(costs[i], x) for i, x in errors.items() if x.any()}
    others = sum(int(x[ranks[i] - 1]) for i, x in enumerate(costs) if i not in offers)
    for i, option in zip(
        offers, by_error([*offers.values()], budget - others), strict=True
    ):
        ranks[i] = option + 1

    factors: Factors = {}
    shrinking = [i for i, x in enumerate(layers) if ranks[i] <= x.max_rank]
    with Progress("store", len(shrinking), progress and None) as bar:
        for i in shrinking:
            W = stored(layers[i], found.pop(i), ranks[i])
            factors |= dict.fromkeys(layers[i].positions, W)
            bar.step(W)
    return factors


def _spendable(layers: list[Layer], fraction: float) -> int:
    """The numbers that the layers which can shrink may take together."""
    if not 0 < fraction <= 1:
        raise ValueError(f"budget must be a fraction in (0, 1], but budget={fraction}.")
    total = sum(layer.weight.size for layer in layers)
    allowed = math.floor(fraction * total * (1 + 1e-15))  # undo a quotient's rounding
    least = sum(min(layer.cost(1), layer.weight.size) for layer in layers)
    if least > allowed:
        raise ValueError(
            f"budget={fraction} is below {least / total:.3g}, which rank 1 needs. "
            "Raise it, or select fewer small matrices with where."
        )
    return allowed - sum(x.weight.size for x in layers if not x.max_rank)


def _exact_rank(found: Found) -> int | None:
    """The rank beyond which there is only rounding error, if the search reached it."""
    values = jax.device_get(found.values).reshape(-1, found.values.shape[-1])
    floor = 16 * np.finfo(values.dtype).eps * values.max(axis=1, keepdims=True)
    needed = np.flatnonzero((values > floor).any(axis=0))
    rank = int(needed.max(initial=0)) + 1
    return rank if rank < values.shape[1] else None


def _errors(found: Found) -> np.ndarray:
    """The squared error at each rank from one, and then zero for the dense weight."""
    squares = jax.device_get(found.values).astype(float) ** 2
    gains = squares.reshape(-1, squares.shape[-1]).sum(axis=0)
    return np.append(np.cumsum(gains[:0:-1])[::-1], 0)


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
