"""The SVD of a small, finite, square constant, by the solver that suits the platform.

A GPU's solver is Jacobi's. It loses about ℓ eps, gives NaN if it does not converge, and
takes a batch one matrix at a time above 32×32. So an accelerator's result is refined
and checked, and such a batch goes through `eigh`, which takes it at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.control_flow import anywhere
from jaxqlp._base.transforms.deferred import deferred
from jaxqlp._base.transforms.numerics import (
    abs2,
    adjoint,
    diagonal,
    epsilon,
    eye,
    identity_like,
    indices,
    scale_by,
)
from jaxqlp._base.xla.backend import reduce_each
from jaxqlp._base.xla.lapack import lapack
from jaxqlp._base.xla.platforms import for_platform
from jaxqlp._base.xla.thresholds import is_fused_svd
from jaxqlp._kernels import openblas
from jaxqlp._kernels.cholesky_qr import cholesky_qr
from jaxqlp._kernels.jacobi import polished_svd

Triple = tuple[Array, Array, Array]
Solver = Callable[[Array], Triple]
product = partial(matmul, fused=True)

_LARGEST_JACOBI_SVD = 1024  # above this, a GPU's default is the fallback itself
_TOLERATED_ERROR = 48  # in eps ‖M‖_F: half of what a factorisation may lose in all


def small_svd(M: Array) -> Triple:
    """U, the falling singular values and Vᴴ, for an M whose entries are near one."""
    accelerator = partial(deferred, _on_accelerator, like=_by_default)
    return for_platform(M, cpu=_on_cpu, default=accelerator)


@openblas.by_qr_iteration
def _on_cpu(M: Array) -> Triple:
    return lapack(_by_default, M)


def _on_accelerator(context: Any, M: Array) -> Triple:
    return lapack(_solver_for(context.module_context, context.avals_in[0].shape), M)


def _solver_for(module: Any, shape: tuple) -> Solver:
    if "tpu" in module.platforms:  # its only solver is batched, and reports no failure
        return partial(_checked, _for_tpu, None)
    *batch, _, ell = shape
    if not is_fused_svd(ell) and any(size != 1 for size in batch):
        return partial(_checked, _by_eigh, _by_qr_iteration)
    fallback = _by_qr_iteration if ell <= _LARGEST_JACOBI_SVD else None
    return partial(_checked, _by_default, fallback)


def _by_default(M: Array) -> Triple:
    return lax.linalg.svd(M, full_matrices=False, compute_uv=True)


def _for_tpu(M: Array) -> Triple:
    """Its solver stops at 1e-6 in every dtype."""
    U, s, Vh = _by_default(M)
    return (U, s, Vh) if epsilon(M) > 1e-8 else polished_svd(M, Vh)


def _by_qr_iteration(M: Array) -> Triple:
    method = lax.linalg.SvdAlgorithm.QR
    return lax.linalg.svd(M, full_matrices=False, compute_uv=True, algorithm=method)


def _by_eigh(M: Array) -> Triple:
    """From [[0, M], [Mᴴ, 0]], whose eigenpairs are ±σ and (u, ±v). Nothing is squared.

    The halves of two vectors overlap by eps σ₁ / (σᵢ + σⱼ). QR takes that out of the
    one with the smaller value, and so moves the product by only eps σ₁.
    """
    ell, zero = len(M), jnp.zeros_like(M)
    H = jnp.block([[zero, M], [adjoint(M), zero]])
    W, values = lax.linalg.eigh(H, symmetrize_input=False)
    halves = W[:, ::-1][:, :ell].reshape(2, ell, ell)
    (U, V), _ = jax.vmap(cholesky_qr)(halves)
    return U, values[::-1][:ell], adjoint(V)


def _checked(solver: Solver, fallback: Solver | None, M: Array) -> Triple:
    step = _newton_step(M, *solver(M))
    if fallback is None:
        return step.taken()

    def fall_back() -> Triple:
        others = _newton_step(M, *fallback(M)).taken()
        return jax.tree.map(partial(jnp.where, step.has_failed), others, step.taken())

    return lax.cond(anywhere(step.has_failed), fall_back, step.taken)


class _Step(NamedTuple):
    """M = U (I + F) diag(s) (I + G) Vᴴ, unless that is inaccurate or NaN."""

    U: Array
    F: Array
    s: Array
    G: Array
    Vh: Array
    has_failed: Array

    def taken(self) -> Triple:
        U, F, s, G, Vh, _ = self
        return U + product(U, F), s, Vh + product(G, Vh)


def _newton_step(M: Array, U: Array, _: Array, Vh: Array) -> _Step:
    """The correction that squares the errors of an SVD.

    With R = I − UᴴU and S = I − VᴴV, U (I + R/2) and V (I + S/2) are unitary to first
    order. They turn M into a nearly diagonal T, whose Hermitian part a common rotation
    removes, and whose skew part opposite ones do. Near a tie that would take too large
    a step, so the entry stays, and counts as error.

    T. Ogita and K. Aishima, "Iterative refinement for singular value decomposition
    based on matrix multiplication" (2020).
    """
    ell, eps, identity = len(M), epsilon(M), identity_like(M)
    R, S = identity - product(adjoint(U), U), identity - product(Vh, adjoint(Vh))
    T = product(adjoint(U), product(M, adjoint(Vh)))
    values = diagonal(T + T * (R + S) / 2)
    # Rounding may swap close values, or make a small one negative.
    is_later = indices(ell)[:, None] <= indices(ell)[None]
    s = jnp.max(jnp.where(is_later, values[None], 0), axis=1)
    rows, columns = s[:, None], s[None]
    T += scale_by(R / 2 - identity, columns) + scale_by(S / 2, rows)

    def rotation(part: Array, gap: Array) -> tuple[Array, Array]:
        is_short = abs2(part) < gap**2 * (eps / ell)
        angle = scale_by(part, 1 / jnp.where(is_short, gap, 1))
        return jnp.where(is_short, angle, 0), jnp.where(is_short, 0, abs2(part))

    common, hermitian = rotation((T + adjoint(T)) / 2, columns - rows)
    opposite, skew = rotation((T - adjoint(T)) / 2, columns + rows)
    F, G = R / 2 + common + opposite, S / 2 - common + opposite

    tolerance, drifts = _TOLERATED_ERROR * eps, jnp.maximum(abs2(R), abs2(S))
    # The drift's square remains. On the diagonal, its entries do not add up.
    drifts = jnp.where(eye(ell) & (drifts < tolerance / 4), 0, drifts)
    excess = hermitian + skew - tolerance**2 * abs2(M)
    excess, drift = reduce_each(lax.add, 0, excess, drifts, axis=None)
    return _Step(U, F, s, G, Vh, has_failed=~((excess <= 0) & (drift <= tolerance)))
