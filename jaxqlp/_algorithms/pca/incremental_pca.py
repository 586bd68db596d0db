"""scikit-learn's incremental PCA, with a Gram matrix in place of each batch's SVD.

The batches arrive on the host, in any sizes, and so this compiles nothing.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from sklearn import decomposition, get_config
from sklearn.utils.extmath import svd_flip
from sklearn.utils.validation import validate_data

from jaxqlp._operands.reading.array_likes import on_host
from jaxqlp._operands.reading.column_names import is_frame

# An eigenvalue that is this share of the trace keeps ten digits in float64.
_LEAST_SHARE = 1e-6


class IncrementalPCA(decomposition.IncrementalPCA):
    """scikit-learn's `IncrementalPCA`, which finds only the components that it keeps.

    The arguments, attributes and methods are scikit-learn's, and so are the results, to
    about ten digits. A batch takes scikit-learn's own step if it keeps half of its
    singular values, or if the last kept or all the rest are below 1e-3 of its norm.

    Args:
        n_components: how many to keep; None for min(features, the first batch's rows).
        whiten: scale the scores to unit variance.
        copy: if false, X may be overwritten.
        batch_size: the rows that `fit` takes at a time; 5 × features by default.

    Example:
        >>> model = jaxqlp.sklearn.IncrementalPCA(1)
        >>> for X in ([[1.0, 5.0], [2.0, 7.0]], [[3.0, 9.0]]):
        ...     model = model.partial_fit(X)
        >>> model.explained_variance_.round(3).tolist()
        [5.0]
    """

    n_samples_seen_: int
    mean_: np.ndarray
    var_: np.ndarray
    singular_values_: np.ndarray

    def __init__(
        self,
        n_components: int | None = None,
        *,
        whiten: bool = False,
        copy: bool = True,
        batch_size: int | None = None,
    ) -> None:
        super().__init__(n_components, whiten=whiten, copy=copy, batch_size=batch_size)

    def fit(self, X: Any, y: Any = None) -> "IncrementalPCA":
        """Find the components of X, (samples, features), by batches. y is ignored."""
        return super().fit(readable(X))

    def partial_fit(
        self, X: Any, y: Any = None, check_input: bool = True
    ) -> "IncrementalPCA":
        """Take in one dense batch, (samples, features). y is ignored.

        A batch that is refused, as one with NaN is, leaves the fit as it was.
        """
        self._validate_params()
        X, before = readable(X), dict(vars(self))
        try:
            if scipy.sparse.issparse(X) or not self._has_taken(X, check_input):
                self._take_by_svd(X, check_input)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _take_by_svd(self, X: Any, check_input: bool) -> None:
        """scikit-learn's own step, which would keep NaN in its sums for good."""
        if not check_input or get_config()["assume_finite"]:
            _check_finite(X, "X has NaN or infinity. Drop those rows, or fill them in.")
        super().partial_fit(X, check_input=check_input)
        _check_finite(
            self.var_, "X is so large that its variance overflows. Rescale it."
        )

    def _has_taken(self, X: Any, check_input: bool) -> bool:
        """Update the fit by the Gram matrix; or if that will not do, leave it alone."""
        k, old = self.n_components, getattr(self, "components_", None)
        if k is None or (old is not None and len(old) != k):
            return False
        if check_input:
            dtypes = np.float64, np.float32
            X = validate_data(self, X, dtype=dtypes, reset=old is None)
        (m, n), seen = X.shape, 0 if old is None else self.n_samples_seen_
        extra = 0 if old is None else k + 1
        if 2 * k >= min(m + extra, n) or k == m:
            return False

        with np.errstate(over="ignore", invalid="ignore"):
            # All the data so far have the Gram matrix of these rows, up to truncation.
            rows, mean = np.empty((m + extra, n)), X.mean(axis=0, dtype=np.float64)
            centred = np.subtract(X, mean, out=rows[:m])
            scatter = np.einsum("ij,ij->j", centred, centred)
            if old is not None:
                rows[m:-1] = self.singular_values_[:, None] * old
                rows[-1] = (self.mean_ - mean) * (seen * m / (seen + m)) ** 0.5
                scatter += seen * self.var_ + rows[-1] ** 2
                mean = self.mean_ + (mean - self.mean_) * (m / (seen + m))
        if (found := _leading_by_gram(rows, k)) is None:
            return False

        (squares, components, rest), total = found, seen + m
        dtype = X.dtype if old is None else np.float64  # as scikit-learn has them
        self.n_components_, self.n_samples_seen_ = k, total
        self.mean_, self.var_ = mean, scatter / total
        self.components_ = components.astype(dtype)
        self.singular_values_ = np.sqrt(squares).astype(dtype)
        self.explained_variance_ = squares / (total - 1)
        self.explained_variance_ratio_ = squares / scatter.sum()
        self.noise_variance_ = rest / (min(rows.shape) - k) / (total - 1)
        return True


def readable(X: Any) -> Any:
    """X, checked for a mask, which scikit-learn would drop."""
    return X if is_frame(X) or scipy.sparse.issparse(X) else on_host("X", X)


def _check_finite(values: Any, message: str) -> None:
    if not np.isfinite(values).all(axis=None):
        raise ValueError(message)


def _leading_by_gram(rows: np.ndarray, k: int) -> tuple | None:
    """k squared singular values, their right vectors as rows, and the others' sum.

    None if squaring loses too many of their digits.
    """
    is_wide = len(rows) < rows.shape[1]
    # SciPy's BLAS throughout, since NumPy's threads would compete with it.
    G = scipy.linalg.blas.dsyrk(1.0, rows.T, trans=is_wide, lower=True)
    trace, side = np.trace(G), len(G)
    if not 1e-250 < trace < 1e250:
        return None
    leading = {"subset_by_index": (side - k, side - 1), "check_finite": False}
    squares, V = scipy.linalg.eigh(G, overwrite_a=True, **leading)
    squares, V, rest = squares[::-1], V[:, ::-1], trace - squares.sum()
    if len(squares) < k or min(squares[-1], rest) < _LEAST_SHARE * trace:
        return None
    if is_wide:
        V = scipy.linalg.blas.dgemm(1.0, rows.T, V / np.sqrt(squares))
    return squares, svd_flip(None, V.T.copy(), u_based_decision=False)[1], rest
