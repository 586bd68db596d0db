"""Low-rank approximation of a kernel matrix from a few of its columns.

Y. Chen, E. Epperly, J. Tropp and R. Webber, "Randomly pivoted Cholesky: practical
approximation of a kernel matrix with few entry evaluations" (2022).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqlp._algorithms.cholesky.partial_factor import partial_cholesky
from jaxqlp._algorithms.cholesky.result import PivotedCholesky
from jaxqlp._algorithms.cholesky.rounds import Entries
from jaxqlp._base.calls.checks import (
    check_choice,
    check_key,
    check_rank,
    check_tolerance,
    key_first,
)
from jaxqlp._base.transforms.meshes import varying_axes, varying_over
from jaxqlp._operands.conversion import as_dense
from jaxqlp._operands.kinds.dense import Dense
from jaxqlp._operands.kinds.kernel_matrix import Kernel


@key_first
def pivoted_cholesky(
    key: Array,
    K: Any,
    k: int,
    *,
    rtol: ArrayLike | None = None,
    pivoting: str = "random",
) -> PivotedCholesky:
    """K ≈ F Fᴴ, from K's diagonal and about k of its columns, in O(nk) memory.

    It stops early once what remains of K is rounding error. Derivatives hold the pivots
    fixed.

    Args:
        key: a PRNG key, shared by the whole batch.
        K: a Hermitian positive semidefinite `Kernel`, or such an array, (..., n, n).
        k: the most pivots, from 1 to n.
        rtol: stop once the result's `error` is at most this. It may be traced.
        pivoting: "random" draws each pivot in proportion to the remaining diagonal.
            "greedy" takes its largest entry, which favours outliers, and ignores `key`.

    Returns:
        A `PivotedCholesky`, whose `factor` is F, (..., n, k).

    Example:
        >>> X = jnp.linspace(0, 1, 10_000)
        >>> K = jaxqlp.Kernel(lambda x, y: jnp.exp(-((x - y) ** 2)), X)
        >>> f = jaxqlp.pivoted_cholesky(jax.random.key(0), K, 20, rtol=1e-3)
        >>> f.factor.shape, bool(f.rank < 10), bool(f.error <= 1e-3)
        ((10000, 20), True, True)
    """
    key = check_key(key)
    K = K if isinstance(K, Kernel) else as_dense(K, "pivoted_cholesky", "K")
    if K.shape[-2] != K.shape[-1]:
        raise ValueError(
            f"K must be square and Hermitian, but its shape is {K.shape}. For points "
            "X, pass jaxqlp.Kernel(function, X); for any other matrix, use lowrank."
        )
    k = check_rank("k", k, K.shape[-2:])
    tolerance = None if rtol is None else check_tolerance("rtol", rtol, K.dtype)
    is_random = check_choice("pivoting", pivoting, ("random", "greedy")) == "random"
    shared, layout = (key if is_random else None, tolerance), ("m.", ".", "", "")
    return PivotedCholesky(*K._run_on_each(_factor, (), shared, layout=layout, k=k))


def _factor(K: Dense | Kernel, key: Array | None, rtol: Array | None, k: int) -> tuple:
    if isinstance(K, Kernel):
        diagonal = varying_over(varying_axes((K, key, rtol)), K._diagonal().real)
        entries = Entries(diagonal, K._columns, K._submatrix, K.dtype)
    else:
        A, dtype = K.array, K.dtype
        entries = Entries(
            jnp.diagonal(A).astype(dtype).real,
            lambda S: A[:, S].T.astype(dtype),
            lambda S: A[S[None], S[:, None]].astype(dtype),
            dtype,
        )
    return partial_cholesky(entries, k, key, rtol)
