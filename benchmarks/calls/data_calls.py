"""The timed calls of data analysis, each of which imports its library itself."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.calls.factorisation_calls import jax_task, relative_error
from benchmarks.harness import Task
from benchmarks.inputs.tables import errors


def load(path: Path) -> Any:
    """A dense or a sparse matrix."""
    return scipy.sparse.load_npz(path) if path.suffix == ".npz" else np.load(path)


def our_pca(path: Path, k: int, exact: tuple, on_device: bool = False) -> Task:
    """`pca` at its defaults, from the same host matrix as its peer unless told."""
    import jax

    import jaxqlp

    key, X = jax.random.key(0), load(path)
    X = jax.numpy.array(X) if on_device else X
    return Task(
        lambda: jax.block_until_ready(jaxqlp.pca(key, X, k)),
        lambda result: errors((result.components, result.explained_variance), exact),
    )


def sklearn_pca(path: Path, k: int, exact: tuple, solver: str) -> Task:
    """scikit-learn's `fit_transform`, which also gives components and scores."""
    from sklearn.decomposition import PCA

    X, model = load(path), PCA(k, svd_solver=solver, random_state=0)
    return Task(
        lambda: model.fit_transform(X),
        lambda _: errors((model.components_, model.explained_variance_), exact),
    )


def our_interpolative(path: Path, k: int) -> Task:
    """`interpolative` at its defaults."""
    import jaxqlp

    A = np.load(path)
    return jax_task(
        path,
        lambda key, A: jaxqlp.interpolative(key, A, k),
        lambda result: (A[:, np.asarray(result.columns)], result.X),
    )


def scipy_interpolative(path: Path, k: int, rand: bool) -> Task:
    """SciPy's decomposition, which takes float64 only."""
    from scipy.linalg import interpolative

    A = np.load(path)

    def error(result: tuple) -> float:
        X = interpolative.reconstruct_interp_matrix(*result)
        return relative_error(A, A[:, result[0][:k]], X)

    return Task(lambda: interpolative.interp_decomp(A, k, rand=rand, rng=0), error)
