"""The block randomized QLP decomposition.

N. Wu and H. Xiang, "Randomized QLP algorithm and error analysis". The numbered
comments are the lines of its Algorithm 4.1.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.results.result import QLP
from jaxqlp._algorithms.sketching.problem import Precision, Problem
from jaxqlp._algorithms.sketching.range_finder import (
    Sketch,
    at_any_scale,
    project_on_sample,
)
from jaxqlp._base.calls.checks import check_ceiling, check_choice, key_first
from jaxqlp._base.matmul.layouts import times_block
from jaxqlp._base.transforms.control_flow import scan_blocks
from jaxqlp._base.transforms.numerics import adjoint
from jaxqlp._kernels.qlp import pivoted_qlp
from jaxqlp._kernels.qr import Factors, orthonormalise_blocks
from jaxqlp._operands.products import Products


@key_first
def brqlp(
    key: Array,
    A: Any,
    k: int,
    p: int = 5,
    b: int | None = None,
    *,
    merge: bool = True,
    power_iters: int = 0,
    precision: Precision = "highest",
) -> QLP:
    """The block randomized QLP decomposition (the paper's Algorithm 4.1).

    The product is that of `rqlp`, whose other arguments it shares.

    Args:
        b: the block size, which need not divide ℓ. By default it is near 32.
        merge: if False, return the paper's block-diagonal L. P is then
            orthonormal only within each block.

    Returns:
        A `QLP` with ℓ = min(k + p, m, n) columns, for A of shape (..., m, n).

    Example:
        >>> A = jaxqlp.gallery.heat(200)
        >>> f = jaxqlp.brqlp(jax.random.key(0), A, 20, b=10, merge=False)
        >>> f.L.shape, bool(jnp.all(f.L[10:, :10] == 0))
        ((25, 25), True)
    """
    problem = Problem.checked(key, A, k, p, power_iters, precision)
    ell = problem.sampling.ell
    b = _default_block(ell) if b is None else min(check_ceiling("b", b, 1), ell)
    return problem.solve(_brqlp, b, check_choice("merge", merge, (True, False)))


@at_any_scale
def _brqlp(A: Products, omega: Sketch, b: int, merge: bool) -> Factors:
    if merge and omega.is_needless(A):
        return pivoted_qlp(A.entries(), in_units=True)
    nested = omega.is_iterated or not merge
    basis = partial(orthonormalise_blocks, b=b, nested=nested)  # 2, 4, 5. a scan
    # 1, 3. every Yⱼ = A Ωⱼ in one pass; 6, 7. Bⱼ = Vⱼᴴ A, which needs no residual
    V, B = project_on_sample(A, omega, basis)
    Q, L, P = pivoted_qlp(B) if merge else _blockwise_qlp(B, b)  # 8.
    return omega.guarded((times_block(V, Q), L, P))  # 9 to 11.


def _blockwise_qlp(B: Array, b: int) -> Factors:
    """The pivoted QLP of each b rows of B, joined with block-diagonal Q and L."""

    def step(_: None, block: Array, start: Array) -> tuple[None, Factors]:
        Q, L, P = pivoted_qlp(adjoint(block))
        strip = jnp.zeros((len(B), len(L)), B.dtype)
        Q, L = (lax.dynamic_update_slice_in_dim(strip, X, start, 0) for X in (Q, L))
        return None, (Q, L, P)

    return scan_blocks(step, None, adjoint(B), b)[1]


def _default_block(ell: int) -> int:
    """A size near 32, and a divisor if possible: a short last block compiles twice."""
    sizes = range(min(ell, 16), min(ell, 64) + 1)
    return min(sizes, key=lambda b: (ell % b != 0, abs(b - 32)))
