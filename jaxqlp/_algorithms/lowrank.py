"""A rank-k approximation close to the best, with settings chosen for the user."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqlp._algorithms.problem import Precision, Problem
from jaxqlp._algorithms.range_finder import Sketch, sample
from jaxqlp._algorithms.result import QLP
from jaxqlp._base.backend import gram_is_cheaper, width_is_cheaper
from jaxqlp._base.checks import check_count, check_key, check_rank
from jaxqlp._base.compiling import is_tracing
from jaxqlp._base.control_flow import rarely
from jaxqlp._base.layouts import tall_product
from jaxqlp._base.numerics import adjoint
from jaxqlp._kernels.gram_route import gram_route
from jaxqlp._kernels.qlp import leading_qlp
from jaxqlp._kernels.qr import Factors, orthonormalise
from jaxqlp._operands.conversion import as_operand
from jaxqlp._operands.products import Products

T = TypeVar("T")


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

    The arguments are those of `rqlp`. The defaults aim at a Frobenius error within
    2% of the best possible: p = 2k // 3 + 6 with one power iteration up to k = 40,
    and about k // 8 + 6 with two beyond that, or for a small matrix. The iterations
    are shifted, which makes them converge faster than `rqlp`'s on a flat spectrum.
    With none of p, power_iters and start given, a long plateau of singular values gets
    up to two more, and at high rank a Gram matrix replaces them where it is accurate.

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
    is_free = p is None and power_iters is None and start is None
    p, power_iters = _settings(k, A.shape[-2:], p, power_iters)
    problem = Problem.checked(key, A, k, p, power_iters, precision, sketch, start)
    if is_free and _gram_may_pay(problem, k):
        return _gram_first(problem.solve, k)
    # With no spare column the shift would be taken from the wanted values.
    return problem.solve(_by_iteration, k, bool(p > 0), is_free)


def leading_directions(key: Array, A: Array, k: int) -> Array:
    """`lowrank(key, A, k).P`, with less to compile and to run."""
    p, power_iters = _settings(k, A.shape[-2:], None, None)
    problem = Problem.checked(key, A, k, p, power_iters, "highest")
    if _gram_may_pay(problem, k):
        return _gram_first(problem.solve_for_p, k)
    return problem.solve_for_p(_by_iteration, k)


def _gram_first(solve: Callable[..., T], k: int) -> T:
    if not is_tracing():  # then only the route that is taken has to be compiled
        found = solve(_by_gram, k)
        P = jax.tree.leaves(found)[-1]
        if (missed := int(_count_missed(P))) == 0:
            return found
        if missed == math.prod(P.shape[:-2]):
            return solve(_by_iteration, k)
    return solve(_by_either, k)


def _settings(k: int, shape: tuple, p: Any, power_iters: Any) -> tuple[int, int]:
    """p and power_iters. One wide iteration is about as accurate as two narrow."""
    is_open = power_iters is None
    if is_open:
        power_iters = 1 if p is None and width_is_cheaper(k, shape) else 2
    if p is None and check_count("power_iters", power_iters, 0) < 2:
        p = 6 + 2 * k // 3
    elif p is None:
        p = 6 + k // 8 if k > 16 or not is_open else 4 + k // 4
    is_exact = k + check_count("p", p, 0) >= min(shape)
    return p, 0 if is_open and is_exact else power_iters


def _gram_may_pay(problem: Problem, k: int) -> bool:
    shape = problem.A.shape[-2:]
    is_exact = problem.sampling.ell == min(shape)
    is_relaxed = problem.precision != lax.Precision.HIGHEST  # too coarse to be squared
    return gram_is_cheaper(k, shape) and not (is_exact or is_relaxed)


def _by_gram(A: Products, _: Sketch, k: int) -> Factors:
    return gram_route(A.entries(), k)


@jax.jit
def _count_missed(P: Array) -> Array:
    return jnp.sum(jnp.all(P[..., 0] == 0, axis=-1))


def _by_either(A: Products, omega: Sketch, k: int) -> Factors:
    f = _by_gram(A, omega, k)
    return rarely(_count_missed(f[2]) > 0, lambda _: _by_iteration(A, omega, k), f)


def _by_iteration(
    A: Products, omega: Sketch, k: int, shifted: bool = True, is_free: bool = True
) -> Factors:
    V, _ = orthonormalise(sample(A, omega, shifted, k if is_free else None))
    W, R = orthonormalise(A.adjoint_times(V))
    Q, L, P = leading_qlp(adjoint(R), k)  # A ≈ V Rᴴ Wᴴ
    return tall_product(V, Q), L, tall_product(W, P)
