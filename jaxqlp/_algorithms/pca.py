"""Principal component analysis, by shifted power iteration on the centred data."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._algorithms.column_lengths import estimated_norm, length, measured_lengths
from jaxqlp._algorithms.principal_components import PrincipalComponents
from jaxqlp._algorithms.range_finder import Sampling, Sketch, sample
from jaxqlp._algorithms.result import QLP
from jaxqlp._base.checks import check_choice, check_count, check_key, check_rank
from jaxqlp._base.contraction import matmul
from jaxqlp._base.dispatch import run
from jaxqlp._base.numerics import adjoint, divide_or_zero, epsilon
from jaxqlp._kernels.qr import orthonormalise, range_basis
from jaxqlp._operands.centered import Centered, as_centered
from jaxqlp._operands.labels import remember_columns
from jaxqlp._operands.origin import measure
from jaxqlp._operands.products import Products

_LAYOUT = PrincipalComponents._make((".n", "m.", ".", ".", ".", "n", "n", "n"))
# An operator with more features than this has its total variance estimated.
_MEASURED_FEATURES = 1024


def _settings(k: int, shape: tuple[int, int], p: Any, power_iters: Any) -> tuple:
    """p and power_iters: by default, enough to match scikit-learn."""
    p = 20 + k // 8 if p is None else check_count("p", p, 0)
    if power_iters is None:
        # A sample of full width is exact. Thin ones are cheap to repeat.
        power_iters = 0 if k + p >= min(shape) else 5 if k < 8 else 4
    return p, check_count("power_iters", power_iters, 0)


def pca(
    key: Array,
    X: Any,
    k: int,
    *,
    scale: bool = False,
    p: int | None = None,
    power_iters: int | None = None,
) -> PrincipalComponents:
    """The leading k principal components, with scikit-learn's meanings and signs.

    Args:
        key: a PRNG key, shared by the whole batch.
        X: (..., samples, features); an array, a data frame, an operator, or a sparse
            matrix, which stays sparse.
        k: how many components, from 1 to min(samples, features).
        scale: divide each column by its standard deviation, as `StandardScaler`
            does. A constant column is left alone.
        p: how many directions to sample beyond k.
        power_iters: each reads X twice more. Fewer are faster, and less accurate.

    Returns:
        A `PrincipalComponents`, with components (..., k, features) and scores
        (..., samples, k).

    Example:
        >>> X = jnp.array([[1.0, 5.0], [2.0, 7.0], [3.0, 9.0]])
        >>> result = jaxqlp.pca(jax.random.key(0), X, 1)
        >>> result.explained_variance.round(3).tolist()
        [5.0]
        >>> result.explained_variance_ratio.round(3).tolist()
        [1.0]
    """
    key, C = check_key(key), as_centered("X", X)
    *batch, m, n = C.shape
    if m < 2:
        raise ValueError(
            f"X of shape {C.shape} has 1 sample, and a variance needs at least 2. "
            "Samples are rows."
        )
    k = check_rank("k", k, (m, n))
    p, power_iters = _settings(k, (m, n), p, power_iters)
    result = run(
        _pca,
        (C._arranged(),),
        (key,),
        batch_ndim=len(batch),
        axes=C._axes(),
        layout=_LAYOUT,
        k=k,
        scale=bool(check_choice("scale", scale, (False, True))),
        p=p,
        power_iters=power_iters,
    )
    remember_columns(result.components, X)
    return result


def _pca(
    X: Centered, key: Array, *, k: int, scale: bool, p: int, power_iters: int
) -> PrincipalComponents:
    (m, n), (X, origin, lengths) = X.shape, measure(X)
    # Entries are shifted exactly, but an operator's products round at the mean's size.
    resolution = (
        4 * epsilon(origin.mean) if lengths is None else m * np.finfo(float).eps
    )
    if lengths is None and (scale or n <= _MEASURED_FEATURES):
        lengths = measured_lengths(X)

    divisors = jnp.ones_like(origin.mean.real)
    if scale and lengths is not None:
        deviations = lengths / m**0.5
        is_constant = deviations <= float(resolution) * abs(origin.mean)
        divisors = jnp.where(is_constant, 1, deviations)
        factors = jnp.where(is_constant, 0, 1 / divisors)
        X, lengths = X.scaled(factors), lengths * factors

    # The last product is with the basis of the rows, so that it gives the scores too.
    A = Products(X, lax.Precision.HIGHEST)
    omega = Sketch(key, None, Sampling(min(k + p, m, n), power_iters, "gaussian"))
    V = range_basis(sample(A, omega, shifted=p > 0), rough=True)
    P = range_basis(A.adjoint_times(V), rowwise=True)  # features have any scale
    Z = A @ P
    Q, R = orthonormalise(Z)
    projection = QLP(Q, A.restore(R), P)
    _, values, Vh = projection.svd()
    # One turn, given to both, leaves the scores uncorrelated and still X's projection.
    values, turn = values[:k], matmul(Vh[:k], P)

    total = estimated_norm(key, X, projection) if lengths is None else length(lengths)
    return PrincipalComponents(
        components=matmul(turn, adjoint(P)),
        scores=A.restore(matmul(Z, adjoint(turn))),
        singular_values=values,
        explained_variance=(values / (m - 1) ** 0.5) ** 2,
        explained_variance_ratio=divide_or_zero(values, total, total != 0) ** 2,
        mean=origin.mean,
        scale=divisors,
        mean_remainder=origin.remainder,
    )
