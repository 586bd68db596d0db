"""At its defaults, `pca` is as accurate as scikit-learn's randomized solver."""

import jax
import numpy as np
import pytest
from skimage import data
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import jaxqlp
from benchmarks.inputs.tables import (
    errors,
    exact_components,
    table_with_decay,
    word_counts,
)

# Below these, both solvers have converged, and only rounding differs.
FLOAT32_FLOOR = np.array([5e-6, 2e-6])
# The shape is shared, to compile less. Above 10 k, scikit-learn iterates the most.
SHAPE = (512, 512)
TABLES = {
    "digits": lambda: load_digits().data,
    "photograph": data.camera,
    "counts": lambda: word_counts(*SHAPE).toarray(),  # its solver refuses sparse input
    "slow": lambda: table_with_decay(*SHAPE, 0.25),
    "flat": lambda: table_with_decay(*SHAPE, 0),
}


@pytest.mark.parametrize(
    ("name", "k"),
    [
        *((name, 5) for name in TABLES if name != "digits"),
        *((name, 50) for name in TABLES if name != "digits"),
        *(("digits", k) for k in (5, 20)),
    ],
)
def test_components_and_variances(name, k):
    X = TABLES[name]().astype(np.float32)
    exact, ours, theirs = exact_components(X, k), [], []
    for seed in range(4):
        result = jaxqlp.pca(jax.random.key(seed), X, k)
        ours.append(errors((result.components, result.explained_variance), exact))
        peer = PCA(k, svd_solver="randomized", random_state=seed).fit(X)
        theirs.append(errors((peer.components_, peer.explained_variance_), exact))
    ours, theirs = np.mean(ours, axis=0), np.mean(theirs, axis=0)
    print(f"{name}, k = {k}: ours {ours}, scikit-learn's {theirs}")
    assert np.all(ours <= np.maximum(theirs, FLOAT32_FLOOR))
