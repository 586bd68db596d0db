"""`pivoted_cholesky` of a Gaussian kernel, beside greedy pivots and uniform ones."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import cdist

from benchmarks.harness import Entry, Harness, Task
from benchmarks.inputs.matrices import in_fresh_process
from benchmarks.report import mb, ms, row, table

_POINTS, _RANK, _LENGTH, _RIDGE, _SEEDS = 20_000, 200, 0.3, 1e-3, 5

Factor = Callable[[int], Any]  # from a seed to F, with K ≈ F Fᵀ


def kernels(harness: Harness) -> None:
    """`pivoted_cholesky` beside Matfree, `linear_operator` and `Nystroem`."""
    harness.times_first_calls = True
    _race(harness)
    harness.times_first_calls = False
    _growth(harness)
    in_fresh_process(_preconditioning)


def _points(n: int, dtype: str = "float64", is_clustered: bool = True) -> np.ndarray:
    """In four dimensions: the unit cube, or 20 clusters whose sizes fall as 1/j²."""
    rng = np.random.default_rng(0)
    if not is_clustered:
        return rng.uniform(size=(n, 4)).astype(dtype)
    centres, shares = 3 * rng.uniform(size=(20, 4)), 1 / np.arange(1, 21) ** 2
    members = rng.choice(20, n, p=shares / shares.sum())
    return (centres[members] + 0.1 * rng.standard_normal((n, 4))).astype(dtype)


def _jax_kernel(X: np.ndarray) -> tuple[Any, Callable, Any]:
    """JAX in X's precision, the kernel, and X on the device."""
    import jax

    jax.config.update("jax_enable_x64", X.dtype == np.float64)

    def gaussian(x: Any, y: Any) -> Any:
        return jax.numpy.exp(-((x - y) ** 2).sum() / (2 * _LENGTH**2))

    return jax, gaussian, jax.device_put(X)


def _jaxqlp(X: np.ndarray, pivoting: str = "random") -> Factor:
    import jaxqlp

    jax, gaussian, points = _jax_kernel(X)

    def factor(seed: int) -> Any:
        key, K = jax.random.key(seed), jaxqlp.Kernel(gaussian, points)
        f = jaxqlp.pivoted_cholesky(key, K, _RANK, pivoting=pivoting)
        return f.factor.block_until_ready()

    return factor


def _matfree(X: np.ndarray) -> Factor:
    from matfree.low_rank import cholesky_partial_pivot

    jax, gaussian, points = _jax_kernel(X)
    factor = jax.jit(
        cholesky_partial_pivot(
            lambda i, j, X: gaussian(X[i], X[j]), nrows=len(X), rank=_RANK
        )
    )
    return lambda _: factor(points)[0].block_until_ready()


def _linear_operator(X: np.ndarray) -> Factor:
    import torch
    from linear_operator.operators import KernelLinearOperator

    points = torch.as_tensor(X, device="cuda" if torch.cuda.is_available() else "cpu")

    def gaussian(x: Any, y: Any) -> Any:
        squares = (x[..., :, None, :] - y[..., None, :, :]).square().sum(-1)
        return torch.exp(-squares / (2 * _LENGTH**2))

    def factor(_: int) -> Any:
        K = KernelLinearOperator(points, points, gaussian)
        F = K.pivoted_cholesky(_RANK, error_tol=0)
        float(F[0, 0])  # waits for a GPU
        return F

    return factor


def _nystroem(X: np.ndarray) -> Factor:
    from sklearn.kernel_approximation import Nystroem

    make = partial(Nystroem, gamma=1 / (2 * _LENGTH**2), n_components=_RANK)
    return lambda seed: make(random_state=seed).fit_transform(X)


# For each: its process, the package that it needs, and how to start it.
_CONTENDERS: dict[str, tuple[str, str, Callable[[np.ndarray], Factor]]] = {
    "jaxqlp": ("jaxqlp", "jaxqlp", _jaxqlp),
    "jaxqlp, greedy": ("jaxqlp greedy", "jaxqlp", partial(_jaxqlp, pivoting="greedy")),
    "Matfree": ("jax", "matfree", _matfree),
    "`linear_operator`": ("torch", "linear_operator", _linear_operator),
    "`Nystroem`": ("sklearn", "sklearn", _nystroem),
}


def _on_host(F: Any) -> np.ndarray:
    return np.asarray(F.cpu() if hasattr(F, "cpu") else F, float)


def _task(name: str, dtype: str) -> Task | None:
    """Timed on clustered points, and scored on those and on uniform ones."""
    _, package, start = _CONTENDERS[name]
    if find_spec(package) is None:
        return None

    def trace_error(is_clustered: bool) -> float:
        factor = start(_points(_POINTS, dtype, is_clustered))
        squares = [np.sum(_on_host(factor(seed)) ** 2) for seed in range(_SEEDS)]
        return 1 - float(np.median(squares)) / _POINTS

    call = partial(start(_points(_POINTS, dtype)), 0)
    return Task(call, lambda _: [trace_error(True), trace_error(False)])


def _entry(name: str, dtype: str) -> Entry:
    return Entry(_CONTENDERS[name][0], _task, {"name": name, "dtype": dtype})


def _race(harness: Harness) -> None:
    table(
        f"{_POINTS:,} points, k = {_RANK}. Trace errors are medians of {_SEEDS} seeds",
        *("dtype", "contender", "ms", "over jaxqlp's", "first call, s"),
        *("error, clustered", "error, uniform"),
    )
    for dtype in ("float64", "float32"):
        results = harness.race({x: _entry(x, dtype) for x in _CONTENDERS})
        for name, (seconds, errors, _, first) in results.items():
            ratio = seconds / results["jaxqlp"].seconds
            cells = ms(seconds), f"{ratio:.1f}", f"{first:.2f}"
            row(dtype, name, *cells, *(f"{error:.2g}" for error in errors))


def _planned_bytes(n: int, dtype: str) -> int:
    import jaxqlp

    jax, gaussian, points = _jax_kernel(_points(n, dtype))
    factor = jax.jit(partial(jaxqlp.pivoted_cholesky, k=_RANK))
    lowered = factor.lower(jax.random.key(0), jaxqlp.Kernel(gaussian, points))
    plan = lowered.compile().memory_analysis()
    return plan.temp_size_in_bytes + plan.output_size_in_bytes


def _unscored(n: int, dtype: str) -> Task:
    return Task(partial(_jaxqlp(_points(n, dtype)), 0))


def _growth(harness: Harness) -> None:
    sizes = _POINTS, 10 * _POINTS
    table("Ten times the points", "dtype", "ms", "ratio", "MB in XLA's plan", "ratio")
    for dtype in ("float64", "float32"):
        results = harness.race(
            {
                str(n): Entry("jaxqlp", _unscored, {"n": n, "dtype": dtype})
                for n in sizes
            }
        )
        few, many = (results[str(n)].seconds for n in sizes)
        less, more = (in_fresh_process(_planned_bytes, n, dtype) for n in sizes)
        times = f"{ms(few)} to {ms(many)}", f"{many / few:.1f}"
        row(dtype, *times, f"{mb(less)} to {mb(more)}", f"{more / less:.1f}")


def _preconditioning() -> None:
    import jaxqlp

    n, names = 3000, ("jaxqlp", "jaxqlp, greedy", "`Nystroem`")
    title = f"Iterations of CG to 1e-8, on {n:,} points with a ridge of {_RIDGE:g}"
    table(title, "points", "no preconditioner", *names, f"the best of rank {_RANK}")
    b = np.random.default_rng(1).standard_normal(n)

    def iterations(K: np.ndarray, F: Any) -> int:
        f, steps = jaxqlp.PivotedCholesky(F, None, None, None), []
        M = LinearOperator(K.shape, f.preconditioner(_RIDGE), dtype=float)
        cg(K + _RIDGE * np.eye(n), b, rtol=1e-8, M=M, callback=steps.append)
        return len(steps)

    for label, is_clustered in (("clustered", True), ("uniform", False)):
        X = _points(n, is_clustered=is_clustered)
        K = np.exp(-cdist(X, X, "sqeuclidean") / (2 * _LENGTH**2))
        values, vectors = scipy.linalg.eigh(K, subset_by_index=(n - _RANK, n - 1))
        factors = (_CONTENDERS[name][2](X) for name in names)
        medians = [
            int(np.median([iterations(K, factor(seed)) for seed in range(_SEEDS)]))
            for factor in factors
        ]
        none, best = np.zeros((n, 1)), vectors * values**0.5
        row(label, iterations(K, none), *medians, iterations(K, best))


SUITES = (kernels,)
