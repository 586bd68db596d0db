"""A table of what compression did to each matrix."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqlp._models.calibration.program import Model
from jaxqlp._models.calibration.survey import survey_of
from jaxqlp._models.frameworks.containers import weights_of, with_weights
from jaxqlp._models.parameters.selection import is_matrix, path_name
from jaxqlp._models.weights.kinds import is_compressed
from jaxqlp._operands.host_arrays import common_dtype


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
    once. With `apply` and a `batch` for `apply(params, batch)`, it also says why each
    dense matrix was left so.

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
                rank, error = str(new.rank), f"{_error(W, new):.3g}"
            rows.append((path_name(path), shape, rank, error, *_sizes(W, new)))
    rows.append(("total", "", "", "", *_sizes(params, small)))
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)])
        for row in rows
    ]
    dense = [path for path, _, rank, *_ in rows if rank == "dense"]
    if apply is not None and dense:
        reasons = _why_dense(
            lambda p, x: apply(with_weights(model, p), x), params, batch
        )
        lines += ["", "left dense", *(f"{path}: {reasons[path]}" for path in dense)]
    return "\n".join(lines)


def _why_dense(apply: Callable, params: Any, batch: Any) -> dict[str, str]:
    """For each matrix, what would keep it dense. Nothing is computed."""
    model = Model.of(apply, params, None)
    names, found = survey_of(model, batch)
    return (
        dict.fromkeys(model.owners, "the output does not depend on it")
        | dict.fromkeys(names, "it was not selected, or would not shrink at its rank")
        | found.left_dense
    )


def _error(W: Any, new: Any) -> float:
    wide = complex if np.iscomplexobj(W) else float
    formed = new.astype(common_dtype(new.dtype)).reconstruct()
    W, formed = (np.asarray(x, wide) for x in (W, formed))
    return float(np.linalg.norm(W - formed) / (np.linalg.norm(W) or 1))


def _sizes(before: Any, after: Any) -> tuple[str, str]:
    old, new = map(_size, (before, after))
    return f"{new:,}", f"{new / max(old, 1):.1%}"


def _size(tree: Any) -> int:
    distinct = {id(x): x for x in jax.tree.leaves(tree, is_compressed)}
    return sum(getattr(x, "size", 0) for x in jax.tree.leaves([*distinct.values()]))
