"""Races of `eigsh` and `svds` against ARPACK, at the same bound on the residuals."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from benchmarks.calls.data_calls import load
from benchmarks.calls.factorisation_calls import jax_task
from benchmarks.harness import Entry, Harness, Task
from benchmarks.inputs.matrices import cached, in_fresh_process
from benchmarks.inputs.tables import kernel_matrix, word_counts
from benchmarks.report import ms, row, table

RTOL = 1e-5  # the default in float32


def gaussian_kernel(n: int) -> np.ndarray:
    """A spectrum that falls quickly."""
    return kernel_matrix(n).astype(np.float32)


def wishart(n: int) -> np.ndarray:
    """A spectrum with small gaps at its top."""
    X = np.random.default_rng(0).standard_normal((n, n), np.float32)
    return X @ X.T / n


def graph(n: int) -> Any:
    """The adjacency matrix of 10 n edges, whose ends follow a power law."""
    ends = (n * np.random.default_rng(0).random((2, 10 * n)) ** 2).astype(np.int32)
    A = scipy.sparse.csr_array((np.ones(10 * n, np.float32), tuple(ends)), (n, n))
    return A + A.T


def solvers(harness: Harness, n: int = 4000) -> None:
    """`eigsh` and `svds` of dense matrices, beside ARPACK and JAX's LOBPCG."""
    _table(f"Solvers: {n}×{n}, float32")
    for name in ("eigsh", "svds"):
        for make in (gaussian_kernel, wishart):
            for k in (10, 50):
                _race(harness, name, make.__name__, cached(make, n), k)


def sparse_solvers(harness: Harness, n: int = 100_000) -> None:
    """The same for a graph and for word counts."""
    _table(f"Solvers: sparse, {n:,} rows, float32")
    for k in (10, 50):
        _race(harness, "eigsh", "graph", cached(graph, n, suffix=".npz"), k)
        counts = cached(word_counts, n, n // 5, suffix=".npz")
        _race(harness, "svds", "word counts", counts, k)


def _table(title: str) -> None:
    table(
        f"{title}; ms (worst residual over the norm)",
        *("call", "matrix", "k", "ARPACK", "jaxqlp", "speed-up", "LOBPCG"),
    )


def _race(harness: Harness, name: str, label: str, path: Path, k: int) -> None:
    shared = {"name": name, "path": path, "k": k}
    tol = in_fresh_process(_loosest_tolerance, name, path, k)
    entries = {
        "ARPACK": Entry("sklearn", _arpack, shared | {"tol": tol}),
        "jaxqlp": Entry("jaxqlp", _ours, shared),
    }
    if name == "eigsh" and path.suffix == ".npy":
        entries["LOBPCG"] = Entry("jax", _lobpcg, {"path": path, "k": k})
    results = harness.race(entries)
    cells = {n: f"{ms(x.seconds)} ({x.error:.0e})" for n, x in results.items()}
    ratio = f"**{results['ARPACK'].seconds / results['jaxqlp'].seconds:.2f}**"
    both = cells["ARPACK"], cells["jaxqlp"]
    row(f"`{name}`", label.replace("_", " "), k, *both, ratio, cells.get("LOBPCG", ""))


def _worst_residual(A: Any, *factors: Any) -> float:
    """Of values and vectors, or of U, S and Vh."""
    parts = [np.asarray(x, np.float64) for x in factors]
    U, S, V = (parts[1], *parts) if len(parts) == 2 else (*parts[:2], parts[2].T)
    sides = (np.linalg.norm(R, axis=0).max() for R in (A @ V - U * S, A.T @ U - V * S))
    return float(max(sides) / abs(S).max())


def _ours(name: str, path: Path, k: int) -> Task:
    import jaxqlp

    count = 2 if name == "eigsh" else 3
    task = jax_task(path, lambda key, A: getattr(jaxqlp, name)(key, A, k))
    return task._replace(score=lambda f: _worst_residual(load(path), *f[:count]))


def _arpack(name: str, path: Path, k: int, tol: float) -> Task:
    A, solver = load(path), getattr(scipy.sparse.linalg, name)
    first = np.random.default_rng(0).standard_normal(min(A.shape), np.float32)
    # `svds` squares its tolerance.
    options = {"which": "LA", "tol": tol} if name == "eigsh" else {"tol": tol**0.5}
    return Task(
        lambda: solver(A, k, v0=first, **options), lambda f: _worst_residual(A, *f)
    )


def _loosest_tolerance(name: str, path: Path, k: int) -> float:
    """ARPACK's is relative to each value, so a looser one may meet the same bound."""
    for tol in (100 * RTOL, 10 * RTOL):
        call, score = _arpack(name, path, k, tol)
        if score and score(call()) <= RTOL:
            return tol
    return RTOL


def _lobpcg(path: Path, k: int) -> Task:
    import jax
    from jax.experimental.sparse.linalg import lobpcg_standard

    def solve(key: Any, A: Any) -> Any:
        return lobpcg_standard(A, jax.random.normal(key, (len(A), k)))[:2]

    task = jax_task(path, jax.jit(solve))
    return task._replace(score=lambda f: _worst_residual(load(path), *f))


SUITES = (solvers, sparse_solvers)
