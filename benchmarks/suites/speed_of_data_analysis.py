"""Races of `pca` against scikit-learn, and of `interpolative` against SciPy."""

from pathlib import Path

from benchmarks.calls import data_calls
from benchmarks.harness import Entry, Harness
from benchmarks.inputs.matrices import cached, in_fresh_process, matrix
from benchmarks.inputs.tables import (
    exact_components,
    kernel_matrix,
    table_with_decay,
    word_counts,
)
from benchmarks.report import ms, row, table


def pca(harness: Harness, shape: tuple[int, int] = (20_000, 2000)) -> None:
    """`pca` of a dense table, beside scikit-learn's solvers."""
    _pca_table("PCA of a {:,}×{:,} table, float32".format(*shape))
    path = cached(table_with_decay, *shape, 0.5)
    _race_pca(harness, path, 50, ("randomized", "covariance_eigh", "arpack"))


def sparse_pca(
    harness: Harness, shapes: tuple = ((100_000, 20_000), (100_000, 2000))
) -> None:
    """`pca` of sparse word counts, beside scikit-learn's solvers for sparse input."""
    for shape in shapes:
        _pca_table("PCA of {:,}×{:,} sparse counts, float32".format(*shape))
        path = cached(word_counts, *shape, suffix=".npz")
        # With many features, the covariance matrix takes gigabytes and minutes.
        solvers = ("arpack", "covariance_eigh") if shape[1] <= 5000 else ("arpack",)
        for k in (2, 10, 50):
            _race_pca(harness, path, k, solvers)


def interpolative(harness: Harness, n: int = 4000, k: int = 100) -> None:
    """`interpolative` beside both modes of `scipy.linalg.interpolative`."""
    table(
        f"Interpolative decomposition: float64, k = {k}",
        *("matrix", "method", "ms", "error", "time over jaxqlp's"),
    )
    cases = {
        f"kernel, {n}×{n}": cached(kernel_matrix, n),
        "photograph": matrix("photograph", dtype="float64"),
    }
    for label, path in cases.items():
        arguments = {"path": path, "k": k}
        entries = {"jaxqlp": Entry("jaxqlp", data_calls.our_interpolative, arguments)}
        for mode, rand in (("deterministic", False), ("randomized", True)):
            entries[f"SciPy, {mode}"] = Entry(
                "sklearn", data_calls.scipy_interpolative, arguments | {"rand": rand}
            )
        results = harness.race(entries)
        for name, (seconds, error, *_) in results.items():
            ratio = seconds / results["jaxqlp"].seconds
            row(label, name, ms(seconds), f"{error:.3e}", f"{ratio:.2f}")


def _pca_table(title: str) -> None:
    errors = "error of components", "of variances"
    table(title, "k", "solver", "ms", *errors, "time over jaxqlp's")


def _race_pca(harness: Harness, path: Path, k: int, solvers: tuple[str, ...]) -> None:
    arguments = {"path": path, "k": k, "exact": in_fresh_process(_exact, path, k)}
    entries = {"jaxqlp": Entry("jaxqlp", data_calls.our_pca, arguments)}
    if path.suffix == ".npy":
        entries["jaxqlp, from a JAX array"] = Entry(
            "jaxqlp", data_calls.our_pca, arguments | {"on_device": True}
        )
    for solver in solvers:
        entries[f"scikit-learn, {solver}"] = Entry(
            "sklearn", data_calls.sklearn_pca, arguments | {"solver": solver}
        )
    results = harness.race(entries)
    for name, (seconds, errors, *_) in results.items():
        ratio = seconds / results["jaxqlp"].seconds
        row(k, name, ms(seconds), *(f"{e:.1e}" for e in errors), f"{ratio:.2f}")


def _exact(path: Path, k: int) -> tuple:
    return exact_components(data_calls.load(path), k)


SUITES = (pca, sparse_pca, interpolative)
