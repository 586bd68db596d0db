"""The enhanced randomized QLP decomposition.

N. Wu and H. Xiang, "Randomized QLP algorithm and error analysis". The numbered
comments are the lines of its Algorithm 2.2.
"""

from functools import partial
from typing import Any

from jax import Array, lax
from jax.typing import ArrayLike

from jaxqlp._algorithms.results.result import QLP
from jaxqlp._algorithms.sketching.problem import Precision, Problem
from jaxqlp._algorithms.sketching.range_finder import (
    Sketch,
    at_any_scale,
    project_on_sample,
)
from jaxqlp._base.calls.checks import check_count, key_first
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.matmul.layouts import times_block
from jaxqlp._base.transforms.numerics import adjoint, identity_like
from jaxqlp._kernels.qlp import first_qr
from jaxqlp._kernels.qr import Factors, Measure, orthonormalise, range_basis
from jaxqlp._operands.products import Products


@key_first
def erqlp(
    key: Array,
    A: Any,
    k: int,
    p: int = 5,
    d: int = 2,
    *,
    power_iters: int = 0,
    sketch: str = "gaussian",
    start: ArrayLike | None = None,
    precision: Precision = "highest",
) -> QLP:
    """The enhanced randomized QLP decomposition (the paper's Algorithm 2.2).

    The product is that of `rqlp`, whose arguments it shares. The L-values come
    closer to the singular values with each of d ≥ 1 inner QR steps. An even d is
    closed with one more step, which makes L lower triangular.

    Returns:
        A `QLP` with ℓ = min(k + p, m, n) columns, for A of shape (..., m, n).

    Example:
        >>> f = jaxqlp.erqlp(jax.random.key(0), jaxqlp.gallery.heat(200), 20, d=4)
        >>> round(float(f.l_values[0]), 2)
        0.36
    """
    problem = Problem.checked(key, A, k, p, power_iters, precision, sketch, start)
    return problem.solve(_erqlp, check_count("d", d, 1))


@at_any_scale
def _erqlp(A: Products, omega: Sketch, d: int) -> Factors:
    if omega.is_needless(A):
        return _enhanced_qlp(A.entries(), d, in_units=True)
    basis = partial(range_basis, nested=omega.is_iterated)
    V, B = project_on_sample(A, omega, basis)  # 1 to 4. V = qr(A Ω), and B = Vᴴ A
    Q, L, P = _enhanced_qlp(B, d)  # 5 to 8.
    return omega.guarded((times_block(V, Q), L, P))  # 9.


def _enhanced_qlp(B: Array, d: int, in_units: bool = False) -> Factors:
    Q0, R0, of_rows = first_qr(B, None, in_units)  # 5. cpqr(B)
    # 7. the first step, the only one that is long
    Q1, R1 = orthonormalise(adjoint(R0), units=of_rows, follows_svd=True)
    # Only an odd count ends on B's side with a lower triangle, so even d gets one more.
    is_tall, identity = len(Q0) > len(R1), identity_like(R1)
    factors = identity if is_tall else Q0, adjoint(R1), identity
    Q, L, P = inner_iteration(factors, d // 2 * 2, of_rows)  # 6 to 8.
    return times_block(Q0, Q) if is_tall else Q, L, times_block(Q1, P)


def inner_iteration(factors: Factors, steps: int, units: Measure = None) -> Factors:
    """Each step makes the middle factor triangular, then takes the adjoint of all."""

    def step(_: Array, factors: Factors) -> Factors:
        left, middle, right = factors
        Qi, Ri = orthonormalise(middle, units=units)
        return right, adjoint(Ri), matmul(left, Qi)

    return lax.fori_loop(0, steps, step, factors)
