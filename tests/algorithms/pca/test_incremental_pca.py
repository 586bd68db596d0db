"""`jaxqlp.sklearn.IncrementalPCA` can stand in for scikit-learn's."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import decomposition
from sklearn.utils.estimator_checks import check_estimator

from jaxqlp.sklearn import IncrementalPCA
from tests.helpers import distance, normal, quick, with_spectrum

ATTRIBUTES = [
    *(
        "components_",
        "explained_variance_",
        "explained_variance_ratio_",
        "mean_",
        "var_",
    ),
    *("singular_values_", "noise_variance_", "n_components_", "n_samples_seen_"),
]
THEIR_TESTS = """
import pytest, sys, sklearn.decomposition
from jaxqlp.sklearn import IncrementalPCA
sklearn.decomposition.IncrementalPCA = IncrementalPCA
tests = "sklearn.decomposition.tests.test_incremental_pca"
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", "--pyargs", tests]))
"""


def test_scikit_learns_own_tests(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", THEIR_TESTS],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[3])},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout


@pytest.mark.parametrize("k", [None, 1])
def test_scikit_learns_checks_of_any_estimator(k):
    outcomes = check_estimator(IncrementalPCA(k), on_skip=None)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


@pytest.mark.parametrize("batch_size", [quick(17), 200, 1000])
def test_agrees_from_a_flat_spectrum_to_a_steep_one(batch_size):
    for ratio in (0.99, 0.9, 0.5, 0.3, 0.25, 0.2, 0.1):
        for scale, offset in ((1, 0), (1e-140, 0), (1e130, 0), (1, 1)):
            X = scale * with_spectrum(ratio ** np.arange(40), (450, 40), float) + offset
            ours, theirs = (
                kind(5, batch_size=batch_size).fit(X)
                for kind in (IncrementalPCA, decomposition.IncrementalPCA)
            )
            for name in ATTRIBUTES:
                assert distance(getattr(ours, name), getattr(theirs, name)) < 1e-8, name


def test_most_batches_need_no_svd(monkeypatch):
    monkeypatch.setattr(decomposition.IncrementalPCA, "partial_fit", None)
    X = normal((300, 30))
    kept, model = X.copy(), IncrementalPCA(4, whiten=True, batch_size=64)
    scores = model.fit(scipy.sparse.csr_array(X)).transform(X)
    frame = pd.DataFrame(X, columns=[f"x{i}" for i in range(30)])
    other = IncrementalPCA(4, whiten=True)
    for top in range(0, 300, 64):
        other = pickle.loads(pickle.dumps(other.partial_fit(frame[top : top + 64])))
    assert distance(other.transform(frame), scores) < 1e-5
    assert b"jaxqlp._" not in pickle.dumps(other) and (kept == X).all()


def test_a_bad_batch_leaves_the_fit_alone():
    X = normal((50, 30))
    model = IncrementalPCA(4).partial_fit(X)
    before = pickle.dumps(model)
    for bad in (X * np.nan, X[:, 1:], np.ma.masked_less(X, 0)):
        with pytest.raises(ValueError, match=r"NaN|features|masked"):
            model.partial_fit(bad)
    assert pickle.dumps(model) == before


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("check_input", [True, False])
@pytest.mark.parametrize("place", [0, 1])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
@pytest.mark.parametrize("k", [2, None])
def test_a_bad_batch_is_refused_and_leaves_the_fit_alone(k, bad, place, check_input):
    ours, theirs = IncrementalPCA(k), decomposition.IncrementalPCA(k)
    for i in range(3):
        batch = normal((30, 10), float, seed=i)
        if i == place:
            batch[3, 4] = bad
            with pytest.raises(ValueError, match=r"NaN|infinity|overflows"):
                ours.partial_fit(batch, check_input=check_input)
        else:
            theirs.partial_fit(batch)
            ours.partial_fit(batch, check_input=check_input)
    for name in ("components_", "mean_", "var_", "n_samples_seen_"):
        assert distance(getattr(ours, name), getattr(theirs, name)) < 1e-9
