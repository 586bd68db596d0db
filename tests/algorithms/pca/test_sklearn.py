"""`jaxqlp.sklearn.PCA` can stand in for scikit-learn's."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import decomposition
from sklearn.datasets import load_breast_cancer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from jaxqlp.sklearn import PCA
from tests.helpers import distance, normal

X = normal((20, 5), float) * [5, 4, 3, 2, 1] + 10
ATTRIBUTES = [
    *("components_", "explained_variance_", "explained_variance_ratio_", "mean_"),
    *("singular_values_", "noise_variance_", "n_components_", "n_samples_"),
]


def test_scikit_learns_own_checks():
    outcomes = check_estimator(PCA(), on_skip=None)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


@pytest.mark.parametrize(("n_components", "whiten"), [(None, False), (0.8, True)])
def test_agrees_with_the_exact_solver(n_components, whiten):
    ours = PCA(n_components, whiten=whiten, random_state=0)
    theirs = decomposition.PCA(n_components, whiten=whiten, svd_solver="full")
    scores = theirs.fit_transform(X)
    assert distance(ours.fit_transform(X), scores) < 1e-12
    for name in ATTRIBUTES:
        assert distance(getattr(ours, name), getattr(theirs, name)) < 1e-12, name
    restored = pickle.loads(pickle.dumps(ours))
    for rows in (X, scipy.sparse.csr_array(X)):
        assert distance(restored.transform(rows), scores) < 1e-12
    assert (
        distance(ours.inverse_transform(scores), theirs.inverse_transform(scores))
        < 1e-12
    )
    assert ours.score(X) == pytest.approx(theirs.score(X))


def test_pipeline_of_data_frames():
    frame = pd.DataFrame(X, columns=list("abcde"), index=range(100, 120))
    ours, theirs = (
        make_pipeline(StandardScaler(), step(0.8)).set_output(transform="pandas")
        for step in (PCA, decomposition.PCA)
    )
    pd.testing.assert_frame_equal(
        ours.fit_transform(frame), theirs.fit_transform(frame)
    )
    pd.testing.assert_frame_equal(
        ours.transform(frame[:3]), theirs.transform(frame[:3])
    )
    assert ours[-1].feature_names_in_.tolist() == list("abcde")
    with pytest.raises(ValueError, match="feature names"):
        ours[-1].transform(frame[list("edcba")])


@pytest.mark.parametrize("n_components", [0, 6, 1.5, "mle"])
def test_bad_n_components(n_components):
    with pytest.raises(ValueError, match="n_components"):
        PCA(n_components).fit(X)


def test_takes_every_parameter_of_scikit_learns():
    theirs = decomposition.PCA(2, svd_solver="randomized", copy=True, random_state=0)
    ours = PCA(**theirs.get_params())
    assert ours.get_params() == theirs.get_params()
    assert distance(ours.fit_transform(X), theirs.fit_transform(X)) < 1e-12
    for name in ("svd_solver", "copy", "tol", "power_iteration_normalizer"):
        with pytest.raises((TypeError, ValueError), match=f"^{name} must"):
            PCA(2, **{name: "other"}).fit(X)


def test_the_full_solver_is_exact_on_a_flat_spectrum():
    table = normal((90, 60), float)
    ours = PCA(2, svd_solver="full", n_oversamples=0, iterated_power=0).fit(table)
    theirs = decomposition.PCA(2, svd_solver="full").fit(table)
    assert distance(ours.components_, theirs.components_) < 1e-10


@pytest.mark.parametrize(
    ("shape", "n_components", "hold"),
    [
        ((5000, 300), 10, np.asarray),
        ((200, 400), 10, np.asarray),
        ((200, 600), 160, np.asarray),
        ((600, 200), 0.1, np.asarray),
        ((600, 200), 10, scipy.sparse.csr_array),
    ],
)
def test_the_default_is_exact_where_scikit_learns_is(shape, n_components, hold):
    table = hold(normal(shape, float) * np.linspace(2, 1, shape[1]))
    theirs = decomposition.PCA(n_components, random_state=0).fit(table)
    assert theirs._fit_svd_solver != "randomized"
    ours = PCA(n_components, random_state=0).fit(table)
    for name in ("components_", "explained_variance_"):
        assert distance(getattr(ours, name), getattr(theirs, name)) < 1e-9


def test_a_sparse_column_in_large_units_costs_the_others_nothing():
    table = normal((600, 200)) * (normal((600, 200), seed=1) > 1)
    table[:, 0] *= 1e5
    exact = decomposition.PCA(10, svd_solver="full").fit(table.astype(float))
    ours = PCA(10, random_state=0).fit(scipy.sparse.csr_array(table))
    assert ours.components_.dtype == np.float32
    assert distance(ours.components_, exact.components_) < 1e-6


def test_the_default_is_randomized_where_scikit_learns_is():
    table = normal((600, 200))
    assert decomposition.PCA(3).fit(table)._fit_svd_solver == "randomized"
    default, asked = (
        PCA(3, svd_solver=solver, random_state=0).fit(table).components_
        for solver in ("auto", "randomized")
    )
    np.testing.assert_array_equal(default, asked)


def test_a_pickle_without_the_newer_attributes():
    model = PCA(2, whiten=True, random_state=0).fit(X)
    for name in ("copy", "svd_solver", "tol", "power_iteration_normalizer"):
        delattr(model, name)
    del model._null_components
    restored = pickle.loads(pickle.dumps(model))
    expected = decomposition.PCA(2, whiten=True).fit_transform(X)
    assert distance(restored.transform(X), expected) < 1e-12
    assert distance(restored.fit_transform(X), expected) < 1e-12


@pytest.mark.parametrize("size", [1e5, 1e-10])
@pytest.mark.parametrize("distinct", [8, 4])
def test_whitening_leaves_null_components_at_zero(size, distinct):
    table, rank = size * np.resize(normal((distinct, 200)), (8, 200)), distinct - 1
    U = np.linalg.svd(table - table.mean(axis=0, dtype=float))[0]
    model = PCA(whiten=True, random_state=0)
    for scores in (model.fit_transform(table), model.transform(table)):
        assert distance(abs(scores[:, :rank]), abs(U[:, :rank]) * 7**0.5) < 1e-4
        assert not scores[:, rank:].any()


def test_whitening_keeps_a_real_component_in_small_units():
    table = (X * [1, 1, 1, 1, 1e-6]).astype("f4")
    scores = PCA(whiten=True, random_state=0).fit(table).transform(table)
    assert np.allclose(scores.std(axis=0, ddof=1), 1, atol=1e-2)


@pytest.mark.parametrize(
    ("k", "hold"), [(10, np.asarray), (20, np.asarray), (20, scipy.sparse.csr_array)]
)
def test_noise_variance_far_below_the_total(k, hold):
    table = load_breast_cancer().data.astype("f4")
    expected = decomposition.PCA(k, svd_solver="full").fit(table.astype(float))
    found = PCA(k, random_state=0).fit(hold(table))
    assert found.noise_variance_ == pytest.approx(expected.noise_variance_, rel=1e-3)


def test_transform_does_not_copy_the_table():
    model, table = PCA(1, random_state=0).fit(X), normal((400_000, 5), float)
    tracemalloc.start()
    scores = model.transform(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * table.nbytes
    assert distance(scores, decomposition.PCA(1).fit(X).transform(table)) < 1e-12
