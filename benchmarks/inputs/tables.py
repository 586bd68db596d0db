"""Matrices for data analysis, and how far principal components are from exact."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist


def word_counts(documents: int, words: int, length: int = 100) -> Any:
    """Sparse counts: each document mixes Zipf's law with one of forty topics."""
    rng, shape = np.random.default_rng(0), (documents, length)
    frequencies = 1 / np.arange(10, words + 10)
    used = rng.choice(words, shape, p=frequencies / frequencies.sum())
    topics = rng.integers(words, size=40)[rng.integers(40, size=(documents, 1))]
    used = np.where(rng.random(shape) < 0.5, used, (used + topics) % words)
    places = np.arange(documents).repeat(length).astype("i4"), used.ravel().astype("i4")
    entries = np.ones(used.size, np.float32), places
    return scipy.sparse.csr_array(entries, (documents, words))


def table_with_decay(m: int, n: int, decay: float) -> np.ndarray:
    """Normal samples, of which feature j has mean one and deviation j^−decay."""
    noise = np.random.default_rng(0).standard_normal((m, n), np.float32)
    return 1 + noise * np.arange(1, n + 1, dtype=np.float32) ** np.float32(-decay)


def kernel_matrix(n: int) -> np.ndarray:
    """The Gaussian kernel of n random points in a cube, in float64."""
    points = np.random.default_rng(0).random((n, 3))
    return np.exp(-5 * cdist(points, points, "sqeuclidean"))


def exact_components(X: Any, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading components and their variances, in float64."""
    from sklearn.decomposition import PCA

    solver = "arpack" if scipy.sparse.issparse(X) else "covariance_eigh"
    exact = PCA(k, svd_solver=solver, random_state=0).fit(X.astype(np.float64))
    return exact.components_, exact.explained_variance_


def errors(found: tuple[Any, Any], exact: tuple[Any, Any]) -> tuple[float, float]:
    """The components' root-mean-square error, and the variances' worst relative one."""
    (V, variances), (true_V, true_variances) = map(np.asarray, found), exact
    signs = np.where(np.sum(V * true_V, axis=1, keepdims=True) < 0, -1, 1)
    return (
        float(np.linalg.norm(signs * V - true_V) / len(V) ** 0.5),
        float(np.max(abs(variances / true_variances - 1))),
    )
