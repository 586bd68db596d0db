"""The randomized range finder: a sketch of A, sharpened by power iterations."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._algorithms.sketching.relaxed import Relaxed, relaxed_sketch
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import (
    abs2,
    adjoint,
    epsilon,
    eye,
    finite_part,
    scale_by,
)
from jaxqlp._base.xla.scaling import unit_scale
from jaxqlp._kernels.curvature import consistent_basis, of_single_sketch
from jaxqlp._kernels.qr import Factors, orthonormalise
from jaxqlp._operands.kinds.sketches import SparseSketch, short_gaussian, sketch_scale
from jaxqlp._operands.products import Products


class Sampling(NamedTuple):
    """The static choices of a range finder."""

    ell: int
    power_iters: int
    kind: str  # of Ω: "gaussian" or "sparse"
    fresh: int = 0  # its last columns, which no start replaces


class Sketch(NamedTuple):
    """The random n×ℓ matrix Ω, not yet drawn."""

    key: Array
    sampling: Sampling
    start: Array | None = None  # its first columns
    product: Array | None = None  # A times standard normal columns, to stand for A Ω

    @property
    def is_iterated(self) -> bool:
        return self.sampling.power_iters > 0

    def is_needless(self, A: Products) -> bool:
        """Whether it is as wide as A's shorter side, and could only blur A."""
        return not self.is_iterated and self.sampling.ell == min(A.shape)

    def guarded(self, factors: Factors) -> Factors:
        """Factors of its projection, with NaN for a second derivative they lack."""
        return factors if self.is_iterated else of_single_sketch(factors)


def project_on_sample(
    A: Products, sketch: Sketch, basis: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """V = `basis(sample(A, sketch))` and B = VᴴA, for a caller that keeps all of V."""
    Y, X = _iterated(*first_product(A, sketch), sketch, shifted=False)
    V = basis(Y)
    B = A.project(V)
    return (consistent_basis(V, B, X, Y) if sketch.is_iterated else V), B


def at_any_scale(algorithm: Callable[..., Factors]) -> Callable[..., Factors]:
    """An `algorithm(A, sketch, *settings)`, with `Products.with_headroom`."""

    @wraps(algorithm)
    def guarded(A: Products, sketch: Sketch, *settings: Hashable) -> Factors:
        def call(A: Products, start: Array | None, product: Array | None) -> Factors:
            return algorithm(A, Sketch(*sketch[:2], start, product), *settings)

        return A.with_headroom(call, sketch[2:], degrees=(0, 1, 0))

    return guarded


def sample(A: Products, sketch: Sketch, shifted: bool = False) -> Array:
    """Return Y, m×ℓ, whose range is that of (A Aᴴ − αI)^power_iters A Ω.

    α is zero unless `shifted`, and is then chosen afresh for each iteration. All but
    the last may be at reduced precision.
    """
    may_relax = sketch.sampling.power_iters > 1
    return _iterated(*first_product(A, sketch, may_relax), sketch, shifted)[0]


def first_product(
    A: Products, sketch: Sketch, may_relax: bool = False
) -> tuple[Array, Relaxed]:
    """A Ω, and the products for the early iterations on it."""
    (key, (ell, _, kind, fresh), start, product), n = sketch, A.shape[1]
    start = None if start is None else start[:, : ell - fresh]
    if product is not None and ell <= product.shape[1] and ell < n:
        Y = A.amplify(product[:, :ell] * sketch_scale(n))
    # With few columns to fold, or a dense start, a sparse sketch would save nothing.
    elif kind == "sparse" and start is None and 3 * SparseSketch.buckets(n, ell) <= n:
        Y = A.sketched(SparseSketch.draw(key, n, ell, A.dtype))
    else:
        omega = gaussian_sketch(key, n, ell, A.dtype, start)
        if may_relax and start is None:
            return relaxed_sketch(A, omega)
        Y = A.times_gaussian(omega) if start is None else A @ omega
    return Y, Relaxed(A)


def _iterated(
    Y: Array, early: Relaxed, sketch: Sketch, shifted: bool
) -> tuple[Array, Array]:
    """Y after the iterations, and the block that the last one multiplied by A."""
    ell, n, power_iters = Y.shape[1], early.A.shape[1], sketch.sampling.power_iters

    def iterate(i: Array, blocks: tuple) -> tuple:  # they travel transposed for speed
        A = early.only_if(i < power_iters - 1)
        V, _ = orthonormalise(blocks[0].T, exact=False)
        found = Projection.of(V, A.project(V), i)
        return found.power_step(A, shifted)[0].T, found.rows

    rows = jnp.zeros_like(Y, shape=(ell, n))
    if power_iters:
        Yt, rows = lax.fori_loop(0, power_iters, iterate, (Y.T, rows))
        Y = Yt.T
    return Y, adjoint(rows)


class Projection(NamedTuple):
    """A basis V, and B = VᴴA times a power of two that brings it near one."""

    V: Array
    B: Array
    scale: Array
    norms: Array  # of its rows, as constants
    divisors: Array  # the norms, with a floor

    @classmethod
    def of(cls, V: Array, B: Array, iterations: Array | int = 0) -> "Projection":
        """For a V that has had so many iterations.

        At unit length, a row of rounding errors would enter the derivative times
        1 / eps. The sketch's own basis leaves larger ones, so its floor is higher.
        """
        scale, eps = unit_scale(B), epsilon(B)
        B = scale_by(B, scale)
        norms = jnp.sqrt(jnp.sum(abs2(lax.stop_gradient(B)), axis=1))
        floor = jnp.where(iterations == 0, eps ** (1 / 2), eps ** (2 / 3))
        return cls(V, B, scale, norms, jnp.maximum(norms, floor))

    @property
    def rows(self) -> Array:
        """B's, over their divisors."""
        return scale_by(self.B, 1 / self.divisors[:, None])

    def power_step(self, A: Products | Relaxed, shifted: bool) -> tuple[Array, Array]:
        """(A Aᴴ − αI) V, with each column scaled by its divisor; and α, in B's scale.

        Plain powers of A would round its small singular values away. One basis per
        step is enough to keep them: V is graded, so B's rows are far from parallel.

        α = σ_ℓ² / 2 would centre the unwanted eigenvalues, in [0, σ_ℓ²], on zero. The
        estimate of σ_ℓ² errs high, so the factor is smaller.
        X. Feng, W. Yu, Y. Xie and J. Tang, "Algorithm 1043: faster randomized SVD with
        dynamic shifts" (2024).
        """
        Y = A @ adjoint(self.rows)
        if not shifted:
            return Y, jnp.zeros_like(self.scale)
        alpha = 0.375 * self.least_ritz_value()
        inverse = 1 / self.divisors  # XLA would merge two divisions, and underflow
        return Y - scale_by(self.V, alpha * inverse / self.scale), alpha

    def least_ritz_value(self) -> Array:
        """About σ_ℓ(B)², and at most twice any row's squared length.

        A row's distance from the span of the others is at least σ_ℓ. One damped step of
        steepest descent bounds that distance for each of the last three rows.
        """
        B, last = self.rows, self.rows[-3:]
        squares = jnp.sum(abs2(B), axis=1)
        # The floor is at rounding error, and keeps the derivatives in range.
        floored = jnp.maximum(squares, epsilon(B))
        overlaps = adjoint(matmul(B, adjoint(last), forgiving=True))
        overlaps = jnp.where(eye(len(B))[-3:], 0, overlaps)
        step = matmul(scale_by(overlaps, 1 / floored[None]), B, forgiving=True)
        gain, cost = (jnp.sum((x * step.conj()).real, axis=1) for x in (last, step))
        damping = floored[-3:] / 100  # draws the length to 1 for orthogonal rows
        length = (gain + damping) / (cost + damping)
        distances = jnp.maximum(squares[-3:] - length * (2 * gain - length * cost), 0)
        bounds = jnp.concatenate([2 * squares[:-3], distances])
        return jnp.min(bounds * self.divisors**2)


def gaussian_sketch(
    key: Array, n: int, ell: int, dtype: np.dtype, start: Array | None = None
) -> Array:
    """Ω, n×ℓ, with `start` for its first columns and none longer than one."""
    omega = short_gaussian(key, n, ell, dtype)
    if start is not None:
        start = finite_part(start.astype(dtype))
        start = scale_by(start, unit_scale(start))
        start = scale_by(start, jnp.asarray(sketch_scale(n)))
        # Zero columns, as beyond an adaptive rank or after NaN, would waste a place.
        head, rest = jnp.split(omega, [start.shape[1]], axis=1)
        is_zero = jnp.all(start == 0, axis=0, keepdims=True)
        omega = jnp.hstack([jnp.where(is_zero, head, start), rest])
    # A square Gaussian matrix is ill conditioned, and would blur an exact result.
    return orthonormalise(omega)[0] if ell == n else omega
