"""The randomized QLP decomposition.

N. Wu and H. Xiang, "Randomized QLP algorithm and error analysis". The numbered
comments are the lines of its Algorithm 2.1.
"""

from functools import partial
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxqlp._algorithms.results.result import QLP
from jaxqlp._algorithms.sketching.problem import Precision, Problem
from jaxqlp._algorithms.sketching.range_finder import (
    Sketch,
    at_any_scale,
    project_on_sample,
)
from jaxqlp._base.calls.checks import key_first
from jaxqlp._base.matmul.layouts import times_block
from jaxqlp._kernels.qlp import pivoted_qlp
from jaxqlp._kernels.qr import Factors, range_basis
from jaxqlp._operands.products import Products


@key_first
def rqlp(
    key: Array,
    A: Any,
    k: int,
    p: int = 5,
    *,
    power_iters: int = 0,
    sketch: str = "gaussian",
    start: ArrayLike | None = None,
    precision: Precision = "highest",
) -> QLP:
    """The randomized QLP decomposition (the paper's Algorithm 2.1).

    Args:
        key: a PRNG key, shared by the whole batch.
        A: (..., m, n); an array, a sparse matrix or an `Operator`.
        k: the target rank, from 1 to min(m, n).
        p: how many columns to sample beyond k.
        power_iters: each reads A twice more, and helps if the spectrum decays slowly.
        sketch: "gaussian", or "sparse" for a cheaper first pass over a dense A.
        start: (..., n, j) with j ≤ ℓ, such as an earlier P, to replace the first j
            columns of the sketch. The last two stay random if they are beyond k, so
            that a direction which is new since then is found.
        precision: of the products with A: "highest", "high" or "default".

    Returns:
        A `QLP` with ℓ = min(k + p, m, n) columns. See `QLP.truncate` for exactly k.

    Example:
        >>> f = jaxqlp.rqlp(jax.random.key(0), jaxqlp.gallery.heat(200), 20)
        >>> f.Q.shape, f.L.shape, f.P.shape
        ((200, 25), (25, 25), (200, 25))
    """
    problem = Problem.checked(key, A, k, p, power_iters, precision, sketch, start)
    return problem.solve(_rqlp)


@at_any_scale
def _rqlp(A: Products, omega: Sketch) -> Factors:
    if omega.is_needless(A):
        return pivoted_qlp(A.entries(), in_units=True)
    basis = partial(range_basis, nested=omega.is_iterated)
    V, B = project_on_sample(A, omega, basis)  # 1 to 4. V = qr(A Ω), and B = Vᴴ A
    Q, L, P = pivoted_qlp(B)  # 5, 6. cpqr(B), then cpqr(R₀ᴴ)
    return omega.guarded((times_block(V, Q), L, P))  # 7.
