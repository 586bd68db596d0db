"""Principal component analysis, by shifted power iteration or to a tolerance."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqlp._algorithms.pca.column_lengths import (
    estimated_norm,
    length,
    measured_lengths,
)
from jaxqlp._algorithms.pca.origin import Origin, measure
from jaxqlp._algorithms.pca.principal_components import PrincipalComponents
from jaxqlp._algorithms.pca.weighted import Weighted, check_weights
from jaxqlp._algorithms.pca.zero_weights import with_weights
from jaxqlp._algorithms.results.result import QLP
from jaxqlp._algorithms.sketching.range_finder import Sampling, Sketch, sample
from jaxqlp._algorithms.solvers.problems import Singular
from jaxqlp._algorithms.solvers.stopping import Stopping
from jaxqlp._algorithms.solvers.subspace import leading_subspace
from jaxqlp._base.calls.checks import (
    check_ceiling,
    check_choice,
    check_count,
    check_key,
    check_rank,
    key_first,
)
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import (
    adjoint,
    diagonal,
    divide_or_zero,
    epsilon,
    indices,
    safe_sqrt,
)
from jaxqlp._kernels.qr import orthonormalise, range_basis
from jaxqlp._kernels.right_vectors import leading_right_vectors
from jaxqlp._kernels.spare_columns import hold_spare_columns
from jaxqlp._kernels.svd import grouped, peak_phases, svd_no_grad
from jaxqlp._kernels.units import value_shares
from jaxqlp._operands.centered import Centered, as_centered
from jaxqlp._operands.conversion import rounded, unrounded_operand
from jaxqlp._operands.products import Products
from jaxqlp._operands.reading.column_names import column_names

_LAYOUT = PrincipalComponents._make((".n", "m.", ".", ".", ".", "n", "n", "n"))
# An operator with more features than this has its total variance estimated.
_MEASURED_FEATURES = 1024


def _settings(k: int, p: Any, power_iters: Any) -> tuple:
    """p and power_iters: by default, enough to match scikit-learn."""
    p = 20 + k // 8 if p is None else check_ceiling("p", p, 0)
    if power_iters is None:
        power_iters = 5 if k < 8 else 4  # a thin sample is cheap to repeat
    return p, check_count("power_iters", power_iters, 0)


@key_first
def pca(
    key: Array,
    X: Any,
    k: int,
    *,
    scale: bool = False,
    p: int | None = None,
    power_iters: int | None = None,
    center: bool = True,
    weights: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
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
        center: subtract each column's mean. If not, `mean` is zero, and variances are
            measured about zero.
        weights: (samples,) or (..., samples), non-negative. Whole numbers give what
            repeating the rows gives. If they sum to less than two, they are taken for
            probabilities, and variances are over their sum.
        rtol: iterate as `svds` does, until the residuals are this small beside the
            largest singular value. Zero asks for all that rounding allows. It replaces
            p and power_iters.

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
    key, table = check_key(key), unrounded_operand("X", X)
    center, scale = (
        bool(check_choice(name, flag, (False, True)))
        for name, flag in (("center", center), ("scale", scale))
    )
    weights = None if weights is None else check_weights(weights, table.shape)
    if center:
        C = as_centered("X", table, weights, by_column=scale)
    else:
        C = Centered(rounded("X", table, by_column=scale))
    m, n = C.shape[-2:]
    if m < 2:
        raise ValueError(
            f"X of shape {C.shape} has 1 sample, and a variance needs at least 2. "
            "Samples are rows."
        )
    k = check_rank("k", k, (m, n))
    if rtol is not None and (p is not None or power_iters is not None):
        raise ValueError(
            "rtol decides how long to iterate, so pass it without p and power_iters."
        )
    p, power_iters = _settings(k, p, power_iters)
    until = None if rtol is None else Stopping.checked(C, rtol)
    sampling = Sampling(k + p, power_iters, "gaussian")
    options = {"k": k, "center": center, "scale": scale, "sampling": sampling}
    result = C._run_on_each(_pca, (weights,), (key, until), layout=_LAYOUT, **options)
    return PrincipalComponents._named(column_names(X), result)


def _pca(C: Centered, weights: Array | None, *inputs: Any, **options: Any) -> Any:
    fit: Callable = partial(_fit, **options)
    if weights is None:
        return fit(C, None, *inputs)
    return with_weights(fit, C, weights.astype(jnp.finfo(C.dtype).dtype), *inputs)


def _fit(
    C: Centered,
    weights: Array | None,
    key: Array,
    until: Stopping | None,
    k: int,
    center: bool,
    scale: bool,
    sampling: Sampling,
) -> PrincipalComponents:
    m, roots = C.shape[0], None
    stretch: Any = 1  # from weights with a mean of one to the true ones
    root_degrees: Any = (m - 1) ** 0.5
    if weights is not None:
        count = matmul(weights, jnp.ones_like(weights))
        roots, stretch = safe_sqrt(weights / count * m), jnp.sqrt(count / m)
        root_degrees = jnp.sqrt(jnp.where(count >= 2, count - 1, count))
    X, origin, divisors, lengths = _standardised(C, roots, center, scale)

    # The last product is with the basis of the rows, so that it gives the scores too.
    A = Products(X)
    P = _row_basis(A, key, k, sampling, until)
    Z = A @ P
    Q, R = orthonormalise(Z)
    projection = QLP(Q, A.restore(R), P)
    P, L, Z = hold_spare_columns((P, adjoint(R), Z), k, 2 * sampling.power_iters + 2)
    # One rotation of P and Z leaves the scores uncorrelated, and still X's projection.
    fixed = svd_no_grad(L)
    shares = value_shares(fixed.values, matmul(P, fixed.U))
    svd = grouped(L, fixed, jnp.minimum(indices(len(L)), k), shares=shares)
    values = A.restore(diagonal(svd.sigma)[:k] / svd.scale)
    rotation = adjoint(svd.U[:, :k] * peak_phases(matmul(P, svd.U[:, :k])).conj())
    if roots is not None:  # a row without weight has scores too
        Z = Products(dataclasses.replace(X, roots=None)) @ P

    total = estimated_norm(key, X, projection) if lengths is None else length(lengths)
    return PrincipalComponents(
        components=matmul(rotation, adjoint(P)),
        scores=A.restore(matmul(Z, adjoint(rotation))),
        singular_values=values * stretch,
        explained_variance=(values * stretch / root_degrees) ** 2,
        explained_variance_ratio=divide_or_zero(values, total, total != 0) ** 2,
        mean=origin.mean,
        scale=divisors,
        mean_remainder=origin.remainder,
    )


def _row_basis(
    A: Products, key: Array, k: int, sampling: Sampling, until: Stopping | None
) -> Array:
    """Orthonormal columns whose span holds the k components."""
    m, n = A.shape
    if until is not None:
        V = _left_vectors(A, key, k, until)
    elif sampling.ell < min(m, n):
        Y = sample(A, Sketch(key, sampling), shifted=sampling.ell > k)
        V = range_basis(Y, nested=sampling.power_iters > 0, exact=False)
    elif m < n:
        V = leading_right_vectors(adjoint(A.entries()), k)
    else:
        return leading_right_vectors(A.entries(), k)
    return orthonormalise(A.adjoint_times(V), rowwise=True)[0]  # features' scales vary


def _left_vectors(A: Products, key: Array, k: int, until: Stopping) -> Array:
    """U, or NaN if it is far from converged: the result has no room for a flag."""
    found = leading_subspace(Singular, A, key, k, None, until)
    bound = jnp.maximum(until.rtol, epsilon(until.rtol) ** 0.5)
    return jnp.where(jnp.all(found.residuals <= bound), found.bases[0], jnp.nan)


def _standardised(
    C: Centered, roots: Array | None, center: bool, scale: bool
) -> tuple[Any, Origin, Array, Array | None]:
    """The table to factor, its origin, and its columns' divisors and lengths."""
    (m, n), (X, origin, lengths) = C.shape, measure(C, roots)
    divisors = factors = jnp.ones_like(origin.mean.real)
    if scale:
        resolution = float(m * np.finfo(float).eps) * abs(origin.mean)
        if lengths is None:  # an operator rounds at the size of the mean left in it
            left = origin.mean if C.removed is None else origin.mean - C.removed
            resolution = jnp.maximum(resolution, 4 * epsilon(left) * abs(left))
            lengths = measured_lengths(X)
        deviations = lengths / m**0.5
        is_constant = deviations <= resolution
        divisors = jnp.where(is_constant, 1, deviations)
        is_kept = ~(is_constant & center)
        factors = divide_or_zero(jnp.ones_like(divisors), divisors, is_kept)
    if not center:
        X = Weighted(C.matrix._ready_to_multiply(), roots)
        origin = Origin(*map(jnp.zeros_like, origin))
        lengths = X.matrix._column_norms(roots)
    if lengths is None and (scale or n <= _MEASURED_FEATURES):
        lengths = measured_lengths(X)
    if scale and lengths is not None:
        X, lengths = X.scaled(factors), lengths * factors
    return X, origin, divisors, lengths
