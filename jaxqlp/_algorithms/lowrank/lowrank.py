"""A rank-k approximation close to the best, with settings chosen for the user."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqlp._algorithms.lowrank.gram_route import gram_route
from jaxqlp._algorithms.lowrank.leading_qlp import leading_qlp
from jaxqlp._algorithms.lowrank.subspace_iteration import converged_basis
from jaxqlp._algorithms.results.result import QLP
from jaxqlp._algorithms.sketching.problem import Precision, Problem
from jaxqlp._algorithms.sketching.range_finder import Sketch, at_any_scale, sample
from jaxqlp._base.calls.checks import check_count, check_key, check_rank, key_first
from jaxqlp._base.calls.compiling import is_tracing
from jaxqlp._base.matmul.layouts import times_block
from jaxqlp._base.transforms.control_flow import cond_if_any
from jaxqlp._base.transforms.numerics import adjoint
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.thresholds import gram_is_cheaper, is_small, width_is_cheaper
from jaxqlp._kernels.qr import Factors, orthonormalise, range_basis
from jaxqlp._kernels.right_vectors import right_vectors_in_units
from jaxqlp._kernels.spare_columns import hold_spare_columns
from jaxqlp._kernels.units import Units
from jaxqlp._operands.conversion import as_operand
from jaxqlp._operands.products import Products

T = TypeVar("T")


@key_first
def lowrank(
    key: Array,
    A: Any,
    k: int,
    *,
    p: int | None = None,
    power_iters: int | None = None,
    sketch: str = "gaussian",
    start: ArrayLike | None = None,
    precision: Precision = "highest",
) -> QLP:
    """A rank-k approximation whose error is close to the truncated SVD's.

    The arguments are those of `rqlp`. By default it chooses p, and iterates until it
    estimates the Frobenius error to be within 2% of the best possible. At high rank a
    Gram matrix replaces that where it is accurate. Giving p, power_iters or start fixes
    the number of iterations instead. They are shifted, which makes them converge faster
    than `rqlp`'s on a flat spectrum.

    Returns:
        A `QLP` with exactly k columns, for A of shape (..., m, n).

    Example:
        >>> A = jaxqlp.gallery.phillips(200)
        >>> f = jaxqlp.lowrank(jax.random.key(0), A, 10)
        >>> error = jnp.linalg.norm(A - f.reconstruct())
        >>> bool(error < 1.02 * jnp.linalg.norm(jnp.linalg.svdvals(A)[10:]))
        True
    """
    key, A = check_key(key), as_operand(A)
    k = check_rank("k", k, A.shape[-2:])
    if p is None and power_iters is None and start is None:
        problem = _automatic(key, A, k, precision, sketch)
        return _by_best_route(problem, problem.solve, k)
    p, power_iters = _fixed_settings(k, A.shape[-2:], p, power_iters)
    problem = Problem.checked(key, A, k, p, power_iters, precision, sketch, start)
    if _is_full_width(problem):
        return problem.solve(_by_svd, k)
    return problem.solve(_by_iteration, k, False)


def leading_directions(key: Array, A: Array, k: int) -> Array:
    """`lowrank(key, A, k).P`, with less to compile and to run."""
    problem = _automatic(key, A, k)
    return _by_best_route(problem, partial(problem.solve_from, 2), k)[0]


def lowrank_from_sample(key: Array, A: Any, k: int, Y: Array | None) -> QLP:
    """`lowrank`, spared a product if Y is A times enough standard normal columns."""
    problem = _automatic(key, A, k)._replace(product=Y)
    return _by_best_route(problem, problem.solve, k)


def _automatic(
    key: Array, A: Any, k: int, precision: Precision = "highest", kind: str = "gaussian"
) -> Problem:
    p = _oversampling(k, A.shape[-2:])
    return Problem.checked(key, A, k, p, 0, precision, kind)


def _oversampling(k: int, shape: tuple) -> int:
    """p, for an iteration that stops by itself."""
    if is_small(shape):  # its time goes with ℓ², so iterate instead
        return 4 + max(min(k // 4, 2), k // 8)
    # With fewer than ten, the sketch too often nearly misses a direction, unseen.
    return max(6 + k // (2 if width_is_cheaper(k, shape) else 4), 10)


def _fixed_settings(k: int, shape: tuple, p: Any, power_iters: Any) -> tuple[int, int]:
    """p and the number of iterations, where either may be given."""
    # One wide iteration is about as accurate as two narrow.
    usual = 1 if p is None and width_is_cheaper(k, shape) else 2
    count = usual if power_iters is None else check_count("power_iters", power_iters, 0)
    p = 6 + (2 * k // 3 if count < 2 else k // 8) if p is None else p
    return p, count


def _is_full_width(problem: Problem) -> bool:
    return problem.sampling.ell == min(problem.A.shape[-2:])


def _by_best_route(problem: Problem, solve: Callable[..., T], k: int) -> T:
    """By the Gram matrix where that is cheaper and accurate, and else by iteration."""
    if _is_full_width(problem):
        return solve(_by_svd, k)
    is_relaxed = problem.precision != lax.Precision.HIGHEST  # too coarse to be squared
    if is_relaxed or not gram_is_cheaper(k, problem.A.shape[-2:]):
        return solve(_by_iteration, k, True)

    def fall_back(factors: T) -> T:
        return _where_refused(factors, solve(_by_iteration, k, True))

    factors = solve(_by_gram, k)
    if is_tracing():
        return cond_if_any(_any_refused(factors), fall_back, factors)
    # A plain call can look, and so usually never compiles the iteration.
    return fall_back(factors) if _any_refused(factors) else factors


@at_any_scale
def _by_svd(A: Products, _: Sketch, k: int) -> Factors:
    is_wide = A.shape[0] < A.shape[1]
    X = adjoint(A.entries()) if is_wide else A.entries()
    V, (sizes, shares) = right_vectors_in_units(X, k)
    W, R = orthonormalise(
        times_block(X, V), units=lambda _X, _Q, R: Units(largest(R) * sizes, shares)
    )
    factors = (V, adjoint(R), W) if is_wide else (W, R, V)
    return _leading_part(*factors, k, shares=jnp.minimum(sizes, shares))


@at_any_scale
def _by_gram(A: Products, _: Sketch, k: int) -> Factors:
    return gram_route(A.entries(), k)


def _is_refused(factors: Any) -> Array:
    """For each matrix, (..., 1, 1): whether the Gram route gave zeros for its P."""
    return jnp.all(jax.tree.leaves(factors)[-1][..., :1] == 0, axis=-2, keepdims=True)


@jax.jit
def _any_refused(factors: Any) -> Array:
    return jnp.any(_is_refused(factors))


@jax.jit
def _where_refused(factors: T, others: T) -> T:
    return jax.tree.map(partial(jnp.where, _is_refused(factors)), others, factors)


@at_any_scale
def _by_iteration(A: Products, omega: Sketch, k: int, to_tolerance: bool) -> Factors:
    if to_tolerance:
        iterations = 2 if is_small(A.shape) else 1
        V, B = converged_basis(A, omega, k, fewest=iterations)
    else:
        iterations = omega.sampling.power_iters
        # With no spare column the shift would be taken from the wanted values.
        Y = sample(A, omega, shifted=omega.sampling.ell > k)
        V = range_basis(Y, nested=iterations > 0)
        B = A.project(V)
    W, R = orthonormalise(adjoint(B), follows_svd=True)
    factors = hold_spare_columns((V, adjoint(R), W), k, products=2 * iterations + 1)
    if iterations:
        return _leading_part(*factors, k, is_iterated=True)
    return _leading_part(*omega.guarded(factors), k)


def _leading_part(V: Array, M: Array, W: Array, k: int, **options: Any) -> Factors:
    """The best rank-k part of V M Wᴴ."""
    Q, L, P = leading_qlp(M, k, **options)
    return times_block(V, Q), L, times_block(W, P)
