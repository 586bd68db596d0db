"""Faster stand-ins for scikit-learn's `PCA` and `IncrementalPCA`."""

from collections.abc import Callable, Iterator
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

import jaxqlp
from jaxqlp._base.calls.checks import (
    check_ceiling,
    check_choice,
    check_count,
    check_tolerance,
)
from jaxqlp._operands.reading.host_arrays import canonical_rows

try:
    from sklearn import decomposition
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "jaxqlp.sklearn needs scikit-learn: pip install scikit-learn"
    ) from error

from jaxqlp._algorithms.pca.incremental_pca import IncrementalPCA, readable

__all__ = ["PCA", "IncrementalPCA"]
IncrementalPCA.__module__ = __name__  # by which pickles know it

_ACCEPTED = {"accept_sparse": ("csr", "csc", "coo"), "dtype": (np.float64, np.float32)}
_CHOICES = {
    "copy": (False, True),
    "whiten": (False, True),
    "svd_solver": ("auto", "randomized", "arpack", "full", "covariance_eigh"),
    "power_iteration_normalizer": ("auto", "QR", "LU", "none"),
}
_BLOCK = 2**18  # entries of X that are copied at a time
_FEWEST_ROWS = 64  # of such a block, or its products would be slow


class PCA(decomposition.PCA):
    """scikit-learn's `PCA`, fitted by `jaxqlp.pca`.

    The fitted attributes and the methods are scikit-learn's, and hold NumPy arrays.
    X is (samples, features): an array, a data frame or a SciPy sparse matrix. float32
    is kept, and all else is fitted in float64, whether or not `jax_enable_x64` is on.

    Args:
        n_components: how many to keep; or, between 0 and 1, the share of the variance
            that they must explain; or None for min(samples, features).
        copy: has no effect, since X is never overwritten.
        whiten: scale the scores to unit variance. A component whose scores are only
            rounding error gets scores of zero.
        svd_solver: "arpack" iterates to `tol`, and "full" to rounding error.
            "covariance_eigh" is exact too: it samples every direction of a dense X.
            "randomized" is `pca`'s default solver. "auto" is exact wherever
            scikit-learn's is, and otherwise "randomized".
        tol: `pca`'s `rtol`, for "arpack". Zero asks for all that rounding allows.
        n_oversamples: `pca`'s `p`, or "auto" for its default.
        iterated_power: `pca`'s `power_iters`, or "auto" for its default.
        power_iteration_normalizer: has no effect.
        random_state: a seed, a `RandomState`, or None for NumPy's global one.

    Example:
        >>> X = [[1.0, 5.0], [2.0, 7.0], [3.0, 9.0]]
        >>> model = jaxqlp.sklearn.PCA(1, random_state=0).fit(X)
        >>> model.explained_variance_.round(3).tolist(), model.transform(X).shape
        ([5.0], (3, 1))
    """

    # For pickles that lack them.
    copy, svd_solver, tol, power_iteration_normalizer = True, "auto", 0.0, "auto"
    _null_components: Any = ()

    def __init__(
        self,
        n_components: float | None = None,
        *,
        copy: bool = True,
        whiten: bool = False,
        svd_solver: str = "auto",
        tol: float = 0.0,
        n_oversamples: int | str = "auto",
        iterated_power: int | str = "auto",
        power_iteration_normalizer: str = "auto",
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.copy = copy
        self.whiten = whiten
        self.svd_solver = svd_solver
        self.tol = tol
        self.n_oversamples = n_oversamples
        self.iterated_power = iterated_power
        self.power_iteration_normalizer = power_iteration_normalizer
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> "PCA":
        """Find the components of X, (samples, features). y is ignored."""
        self._fit_scores(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit, and return X's scores, (samples, n_components). y is ignored."""
        return self._whitened(self._fit_scores(X))

    def transform(self, X: Any) -> np.ndarray:
        """Return the scores, (samples, n_components), of X, (samples, features)."""
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        return self._whitened(self._project(X, self.components_))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support, tags.input_tags.sparse = False, True
        return tags

    def _validated(self, X: Any, **options: Any) -> Any:
        return validate_data(self, readable(X), **options, **_ACCEPTED)

    def _project(self, X: Any, components: np.ndarray) -> np.ndarray:
        # In NumPy, so that serving a new number of samples compiles nothing.
        dtype, W = np.result_type(X.dtype, self.mean_.dtype), components.T
        if isinstance(X, np.ndarray):
            scores = np.concatenate([B @ W for B in _centred_blocks(X, self.mean_)])
            scores -= self._mean_remainder @ W
        else:
            W = W.astype(np.float64)  # since the two terms cancel
            scores = X @ W - self.mean_ @ W - self._mean_remainder @ W
        return scores.astype(dtype, copy=False)

    def _fit_scores(self, X: Any) -> np.ndarray:
        for name, choices in _CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        check_tolerance("tol", self.tol, np.float32)
        X = self._validated(X, ensure_min_samples=2)
        result, k = self._decompose(X)
        self.n_components_, self.n_samples_ = k, X.shape[0]
        self.components_ = result.components[:k]
        self.singular_values_ = result.singular_values[:k]
        self.explained_variance_ = result.explained_variance[:k]
        self.explained_variance_ratio_ = result.explained_variance_ratio[:k]
        self.mean_, self._mean_remainder = result.mean, result.mean_remainder
        self.noise_variance_ = self._mean_variance_left(X)
        self._null_components = self._find_null_components(X, result.scores)
        return result.scores[:, :k]

    def _decompose(self, X: Any) -> tuple[Any, int]:
        """A result in NumPy, and how many of its components to keep."""
        wanted: Any = self.n_components
        limit = min(X.shape)
        key = jax.random.key(check_random_state(self.random_state).randint(2**31 - 1))
        p = self._count("n_oversamples", check_ceiling)
        power_iters = self._count("iterated_power", check_count)
        is_count = isinstance(wanted, Integral) and 1 <= int(wanted) <= limit
        is_share = isinstance(wanted, Real) and 0 < float(wanted) < 1
        if not (wanted is None or is_count or is_share):
            raise ValueError(
                f"n_components={wanted!r} must be None, a share between 0 and 1, or a "
                f"count from 1 to min(n_samples, n_features)={limit}."
            )
        wanted = limit if wanted is None else wanted
        is_dense, solver = (
            isinstance(X, np.ndarray),
            _solver(self.svd_solver, X, wanted),
        )
        if solver == "covariance_eigh" or (solver != "randomized" and is_dense):
            p, power_iters = limit, 0

        def fit(X: Any, k: int, **options: Any) -> Any:
            with jax.enable_x64(X.dtype == np.float64):
                return jax.tree.map(np.array, jaxqlp.pca(key, X, k, **options))

        def iterate(X: Any, k: int) -> Any:
            """None if the last value is too far below σ₁ for a tolerance to hold."""
            result = fit(X, k, rtol=self.tol if solver == "arpack" else 0.0)
            values, eps = result.singular_values, np.finfo(X.dtype).eps
            has_resort = is_dense or X.dtype == np.float32  # an exact one
            if values[-1] >= values[0] * (eps ** (1 / 3) if has_resort else 1e3 * eps):
                return result
            if has_resort and not is_dense:
                return _in_float32(iterate(X.astype(np.float64), k))
            return None

        def solve(k: int) -> Any:
            result = iterate(X, k) if solver in ("arpack", "full") else None
            return result or fit(X, k, p=p, power_iters=power_iters)

        if not is_share:
            return solve(int(wanted)), int(wanted)
        k = limit if solver == "covariance_eigh" else min(32, limit)
        while (
            result := solve(k)
        ).explained_variance_ratio.sum() <= wanted and k < limit:
            k = min(4 * k, limit)  # in long strides, since each k is compiled
        shares = result.explained_variance_ratio.cumsum()
        return result, min(int(np.searchsorted(shares, wanted, "right")) + 1, k)

    def _count(self, name: str, check: Callable[..., int]) -> int | None:
        value = getattr(self, name)
        return None if value == "auto" else check(name, value, 0)

    def _mean_variance_left(self, X: Any) -> float:
        directions = min(X.shape) - self.n_components_
        share = float(self.explained_variance_ratio_.sum(dtype=np.float64))
        if not (directions and share > 0):
            return 0.0
        if 1 - share > np.finfo(X.dtype).eps ** (1 / 4):
            explained = float(self.explained_variance_.sum(dtype=np.float64))
            return explained * (1 / share - 1) / directions
        # 1 − share has lost too many digits, so what is left must be measured.
        mean = self.mean_.astype(np.float64) + self._mean_remainder
        basis = np.linalg.qr(self.components_.T.astype(np.float64))[0]
        return _squared_residual(X, mean, basis) / (X.shape[0] - 1) / directions

    def _find_null_components(self, X: Any, scores: np.ndarray) -> np.ndarray:
        """The indices of the components whose scores are rounding error.

        Size alone cannot tell, since a column in small units can give a real component
        below eps·σ₁. But rounding error comes out differently when computed again.
        """
        values = self.singular_values_
        small = np.flatnonzero(values <= 100 * np.finfo(X.dtype).eps * values[0])
        if not len(small):
            return small
        again = self._project(X, self.components_[small]).astype(np.float64)
        change = np.linalg.norm(again - scores[:, small], axis=0)
        # Centred, m samples span at most m − 1 directions.
        return small[(change >= values[small] / 4) | (small == X.shape[0] - 1)]

    def _whitened(self, scores: np.ndarray) -> np.ndarray:
        if not self.whiten:
            return scores
        deviations = self.singular_values_ / (self.n_samples_ - 1) ** 0.5
        deviations[deviations == 0] = np.inf
        deviations[list(self._null_components)] = np.inf
        return scores / deviations


def _solver(asked: str, X: Any, wanted: float) -> str:
    """The solver to use, which for "auto" is exact wherever scikit-learn's is.

    "covariance_eigh" stands for sampling every direction, which makes X dense.
    """
    (m, n), is_most = X.shape, wanted >= 0.8 * min(X.shape)
    if asked not in ("auto", "covariance_eigh"):
        return asked
    if not isinstance(X, np.ndarray) and not is_most:
        return "arpack" if asked == "auto" else "full"
    if asked != "auto" or is_most or max(m, n) <= 500 or (n <= 1000 and m >= 10 * n):
        return "covariance_eigh"
    return "full" if wanted < 1 else "randomized"


def _in_float32(result: Any) -> Any:
    """A float64 result of `pca`, or None, with all the digits of its mean."""
    if result is None:
        return None
    lost = result.mean - result.mean.astype(np.float32)
    result = result._replace(mean_remainder=result.mean_remainder + lost)
    return jax.tree.map(lambda x: x.astype(np.float32), result)


def _centred_blocks(X: np.ndarray, mean: np.ndarray) -> Iterator[np.ndarray]:
    height = max(_BLOCK // X.shape[1], _FEWEST_ROWS)
    return (X[top : top + height] - mean for top in range(0, len(X), height))


def _squared_residual(X: Any, mean: np.ndarray, basis: np.ndarray) -> float:
    """‖(X − mean)(I − B Bᵀ)‖² in float64, for an orthonormal basis B."""
    m, n = X.shape
    if isinstance(X, np.ndarray):
        blocks = _centred_blocks(X, mean)
        return float(sum(np.sum((B - B @ basis @ basis.T) ** 2) for B in blocks))
    # The residual of a sparse matrix is dense, so take the projection from the whole.
    rows = canonical_rows(X)
    zeros = m - np.bincount(rows.indices, minlength=n)
    total = np.sum((rows.data - mean[rows.indices]) ** 2) + zeros @ mean**2
    return max(float(total - np.sum((rows @ basis - mean @ basis) ** 2)), 0.0)
