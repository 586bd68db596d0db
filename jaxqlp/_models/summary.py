"""A table of what compression did to each matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqlp._base.calls.checks import is_key
from jaxqlp._base.transforms.trees import is_array, split_leaves
from jaxqlp._models.calibration.survey import survey_of
from jaxqlp._models.calibration.traced.batches import Batch
from jaxqlp._models.calibration.traced.program import Model
from jaxqlp._models.frameworks.containers import weights_of, with_weights
from jaxqlp._models.parameters.selection import is_matrix, path_name
from jaxqlp._models.tracing.flops import flops_of, has_while_loop
from jaxqlp._models.weights.corrected_weight import CorrectedWeight
from jaxqlp._models.weights.factored import factored
from jaxqlp._models.weights.kinds import is_compressed
from jaxqlp._models.weights.quantized import Quantized
from jaxqlp._operands.reading.host_arrays import common_dtype


def summary(
    params: Any,
    small: Any,
    *,
    apply: Callable[[Any, Any], Any] | None = None,
    batch: Any = None,
) -> str:
    """Tabulate each (..., m, n) matrix of `params` beside its form in `small`.

    Both may be NNX modules. The error is ‖W − Ŵ‖_F / ‖W‖_F, also for a layer that
    was compressed for its output's sake. The total counts every array of the trees
    once.

    With `apply` and a `batch` that the calibration did not see, it runs both models as
    `apply(params, batch)`. It adds their bytes, as `save` packs them and on a device,
    their flops, and the relative error of the output. It also says why each dense
    matrix was left so. Every trip of a `scan` counts in the flops. A `while_loop`,
    whose length is unknown, counts for one trip, and the table says so.

    Example:
        >>> params = {"kernel": jnp.diag(jnp.arange(10.0)), "bias": jnp.zeros(10)}
        >>> small = jaxqlp.compress(jax.random.key(0), params, rank=3)
        >>> print(jaxqlp.summary(params, small))
        path    shape  rank  error  parameters   kept
        kernel  10x10     3  0.565          60  60.0%
        total                               70  63.6%
    """
    if apply is None and batch is not None:
        raise TypeError("A batch needs apply, the function that runs the model on it.")
    model, params, small = params, weights_of(params), weights_of(small)
    before, after = (
        jax.tree.leaves_with_path(t, is_compressed) for t in (params, small)
    )
    if [path for path, _ in before] != [path for path, _ in after]:
        raise ValueError(
            "small must be the result of compress on params; the trees differ."
        )
    rows = [("path", "shape", "rank", "error", "parameters", "kept")]
    for (path, W), (_, new) in zip(before, after, strict=True):
        if is_matrix(W):
            shape = "x".join(map(str, W.shape))
            rank, error = "dense", "0"
            if is_compressed(new):
                rank, error = _form(new), f"{_error(W, new):.3g}"
            rows.append((path_name(path), shape, rank, error, *_sizes(W, new)))
    rows.append(("total", "", "", "", *_sizes(params, small)))
    if apply is None:
        return _table(rows)

    def run(weights: Any, batch: Any) -> Any:
        return apply(with_weights(model, weights), batch)

    blocks = [_table(rows), _whole_model(run, params, small, batch)]
    if dense := [path for path, _, rank, *_ in rows if rank == "dense"]:
        reasons = _why_dense(run, params, batch)
        blocks.append("\n".join(["left dense", *(f"{x}: {reasons[x]}" for x in dense)]))
    return "\n\n".join(blocks)


def _table(rows: list) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip()
        for row in rows
    )


def _whole_model(apply: Callable, params: Any, small: Any, batch: Any) -> str:
    def ratio(name: str, old: float, new: float) -> tuple:
        return name, f"{old:,.0f}", f"{new:,.0f}", f"{new / max(old, 1):.1%}"

    expected, old, is_open_ended = _run(apply, params, batch)
    found, new, _ = _run(apply, small, batch)
    rows = [
        ("whole model", "before", "after", "kept"),
        ratio("bytes", *(_bytes(x, is_saved=True) for x in (params, small))),
        ratio("flops", old, new),
        ("output error", "", f"{_distance(found, expected):.3g}", ""),
    ]
    head, size, work, error = _table(rows).splitlines()
    size += f"  in a file; {_bytes(small, is_saved=False):,} in memory"
    if is_open_ended:
        work += "  with one trip of each while_loop"
    return "\n".join([head, size, work, error])


def _run(apply: Callable, weights: Any, batch: Any) -> tuple[list, float, bool]:
    """The output's arrays, the flops, and whether a loop's length is unknown."""
    (arrays, rebuild), batch = split_leaves(weights, is_array), Batch.of(batch)

    def run(arrays: list, data: list) -> list:
        output = factored(apply)(rebuild(arrays), batch.with_arrays(data))
        return [x for x in split_leaves(output, is_array)[0] if not is_key(x)]

    traced = jax.jit(run).trace(arrays, batch.arrays)
    jaxpr, compiled = traced.jaxpr.jaxpr, traced.lower().compile()
    output = compiled(arrays, batch.arrays)
    return output, flops_of(jaxpr, compiled), has_while_loop(jaxpr)


def _why_dense(apply: Callable, params: Any, batch: Any) -> dict[str, str]:
    """For each matrix, what would keep it dense. Nothing is computed."""
    model = Model.of(apply, params, None)
    names, found = survey_of(model, batch)
    return (
        dict.fromkeys(model.owners, "the output does not depend on it")
        | dict.fromkeys(names, "it was not selected, or would not shrink at its rank")
        | found.left_dense
    )


def _form(W: Any) -> str:
    """The rank, after what any base is."""
    if isinstance(W, CorrectedWeight):
        base = _form(W.base) if isinstance(W.base, Quantized) else W.base.dtype
        return f"{base}+{W.rank}"
    return f"{W.bits}-bit" if isinstance(W, Quantized) else str(W.rank)


def _error(W: Any, new: Any) -> float:
    return _distance([new.astype(common_dtype(new.dtype)).reconstruct()], [W])


def _distance(found: list, expected: list) -> float:
    """Relative, over the floating-point arrays if there are any."""
    pairs = list(zip(found, expected, strict=True))
    inexact = [pair for pair in pairs if jnp.issubdtype(pair[1].dtype, jnp.inexact)]
    error = size = 0.0
    for pair in inexact or pairs:
        x, y = (np.asarray(z, complex if np.iscomplexobj(z) else float) for z in pair)
        is_same = x == y  # as masked logits are, though infinite
        error += float(np.linalg.norm(x[~is_same] - y[~is_same])) ** 2
        size += float(np.linalg.norm(y[np.isfinite(y)])) ** 2
    return (error / (size or 1)) ** 0.5


def _sizes(before: Any, after: Any) -> tuple[str, str]:
    old, new = map(_size, (before, after))
    return f"{new:,}", f"{new / max(old, 1):.1%}"


def _size(tree: Any) -> int:
    return sum(getattr(x, "size", 0) for x in jax.tree.leaves(_distinct(tree)))


def _bytes(tree: Any, is_saved: bool) -> int:
    """A file packs quantised values to their bits, and a device to their dtype's."""

    def size(x: Any) -> int:
        if not isinstance(x, Quantized):
            return getattr(x, "nbytes", 0)
        packed = sum(
            -(
                -y.size
                * (x.bits if is_saved else jax.dtypes.itemsize_bits(y.dtype))
                // 8
            )
            for y in jax.tree.leaves([x.values, x.zero_point])
        )
        return packed + size(x.scale) + size(x.divisor)

    leaves = jax.tree.leaves(_distinct(tree), lambda x: isinstance(x, Quantized))
    return sum(map(size, leaves))


def _distinct(tree: Any) -> list:
    return [*{id(x): x for x in jax.tree.leaves(tree, is_compressed)}.values()]
