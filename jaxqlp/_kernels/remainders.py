"""Two ways to hold what remains of a matrix during Householder QR.

`Updated` applies each reflector to it, which takes the fewest operations. `Downdated`
only reads it, which is several times faster on a CPU unless the matrix is tiny.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.backend import (
    column_sums,
    exact_power_of_two,
    largest,
    long_peak,
    rough_matmul,
)
from jaxqlp._base.contraction import gram, matmul
from jaxqlp._base.control_flow import anywhere
from jaxqlp._base.layouts import adjoint_product
from jaxqlp._base.numerics import (
    abs2,
    epsilon,
    indices,
    noise_level,
    peak,
    put,
    take,
    times,
)
from jaxqlp._base.scaling import exponent
from jaxqlp._kernels.triangular import triangular_inverse

_SLAB = 256  # rows


class Scaled(NamedTuple):
    """A times a power of two, applied on the fly.

    The entries sit high in the dtype's range, so that small columns survive
    squaring. The factor might overflow, so it is applied in two halves.
    """

    A: Array
    half: Array
    poison: Array  # NaN if A is not finite, and otherwise zero

    @classmethod
    def of(cls, A: Array) -> "Scaled":
        headroom, size = jnp.finfo(A.dtype).maxexp // 2 - 18, largest(A)
        half = exact_power_of_two((headroom - exponent(size)) // 2, size.dtype)
        return cls(A, half, (0 * size).astype(A.dtype))

    def up(self, X: Array) -> Array:
        return times(times(X, self.half), self.half)

    def down(self, X: Array) -> Array:
        return times(times(X, 1 / self.half), 1 / self.half)

    def project(self, Qt: Array, product: Callable = matmul) -> Array:
        """Qᴴ times the scaled matrix."""
        return times(product(times(Qt.conj(), self.half), self.A), self.half)


class Updated(NamedTuple):
    """The reflected matrix itself, and the reflectors as rows."""

    M: Array
    V: Array

    @classmethod
    def start(cls, scaled: Scaled, k: int) -> "Updated":
        M = scaled.up(scaled.A)
        return cls(M, jnp.zeros_like(M, shape=(k, len(M))))

    def longest(self, _: Scaled, j: Array, is_used: Array) -> tuple:
        """Itself, and the next pivot with what remains of its column and norm."""
        squares = jnp.sum(abs2(self.M), axis=0)
        pivot, square = peak(jnp.where(is_used, -1, squares))
        return self, pivot, take(self.M, pivot, axis=1), jnp.sqrt(square)

    def reflect(self, _: Scaled, j: Array, v: Array, tau: Array) -> "Updated":
        """Apply I − τ v vᴴ, and drop row j."""
        M = self.M - jnp.outer(v, times(matmul(v.conj(), self.M), tau))
        M = jnp.where(indices(len(M))[:, None] > j, M, 0)
        return Updated(M, put(self.V, j, v))

    def columns(self) -> Array:
        """H₁⋯Hₖ = I − V T Vᴴ, where T⁻¹ is the upper half of VᴴV."""
        (k, m), G = self.V.shape, gram(self.V.conj())
        halves = (
            jnp.maximum(G.real, 1).astype(G.dtype) / 2
        )  # a step not taken has v = 0
        T = triangular_inverse(jnp.where(jnp.eye(k, dtype=bool), halves, jnp.triu(G)))
        head = matmul(T, self.V[:, :k].conj())
        return jnp.eye(k, m, dtype=G.dtype) - adjoint_product(head.conj(), self.V)


class Downdated(NamedTuple):
    """H₁⋯Hⱼ = I − Z Vᴴ (Bischof and Van Loan's WY form), and the columns' norms.

    Step j gets row j of R as qⱼᴴA, and subtracts its squares from the norms. Sums over
    the steps have few terms of any size, so only those over the rows are split.
    """

    V: Array  # as rows
    Z: Array
    squares: Array
    floor: Array  # below this the largest has lost half its digits
    noise: Array  # below this it is rounding error
    wait_until: Array  # the first step at which they may be recomputed

    @classmethod
    def start(cls, scaled: Scaled, k: int) -> "Downdated":
        empty = jnp.zeros_like(scaled.A, shape=(k, len(scaled.A)))
        squares = _squared_norms(scaled)
        (_, first), zero = peak(squares), jnp.zeros_like(empty, jnp.int32, ())
        floor, noise = epsilon(empty) ** 0.5 * first, noise_level(empty) ** 2 * first
        return cls(empty, empty, squares, floor, noise, zero)

    def longest(self, scaled: Scaled, j: Array, is_used: Array) -> tuple:
        """As in `Updated`."""

        def recompute(_: tuple) -> tuple:
            squares = self._residual_norms(scaled, j)
            pivot, best = long_peak(jnp.where(is_used, -1, squares))
            # Rounding noise cancels at every step, and its order is worth little.
            wait = jnp.where(best <= self.noise, j + len(self.V) // 3, j)
            return pivot, squares, epsilon(best) ** 0.5 * best, wait

        pivot, best = long_peak(jnp.where(is_used, -1, self.squares))
        # A batch recomputes together, or each member's turn would cost them all.
        pivot, squares, floor, wait = lax.cond(
            anywhere((best < self.floor) & (j >= self.wait_until)),
            recompute,
            lambda kept: kept,
            (pivot, self.squares, self.floor, self.wait_until),
        )
        column = scaled.up(take(scaled.A, pivot, axis=1))
        x = column - rough_matmul(matmul(self.Z.conj(), column), self.V)
        x = jnp.where(indices(len(x)) >= j, x, 0)
        fresh = self._replace(squares=squares, floor=floor, wait_until=wait)
        return fresh, pivot, x, jnp.sqrt(matmul(x.conj(), x).real)

    def reflect(self, scaled: Scaled, j: Array, v: Array, _: Array) -> "Downdated":
        """As in `Updated`, but τ comes from v itself, so that Z stays orthogonal."""
        V = put(self.V, j, v)
        overlaps = matmul(V.conj(), v)  # the last is vᴴv, and meets a zero row of Z
        z = times(v - rough_matmul(overlaps, self.Z), 2 / take(overlaps, j).real)
        Z = put(self.Z, j, z)
        unit = (indices(len(v)) == j).astype(v.dtype)
        q = unit - rough_matmul(take(V, j, axis=1).conj(), Z)
        squares = jnp.maximum(self.squares - abs2(scaled.project(q, rough_matmul)), 0)
        return self._replace(V=V, Z=Z, squares=squares)

    def columns(self) -> Array:
        k, m = self.V.shape
        return jnp.eye(k, m, dtype=self.V.dtype) - adjoint_product(
            self.V[:, :k], self.Z
        )

    def _residual_norms(self, scaled: Scaled, j: Array) -> Array:
        """Squared column norms, less their parts in the first j columns of Q."""
        (k, m), Qt = self.V.shape, self.columns()
        R = scaled.project(Qt)
        if k == m:
            return column_sums(abs2(R), indices(k) >= j)
        return _squared_norms(scaled, (Qt, jnp.where(indices(k)[:, None] < j, R, 0)))


def _squared_norms(scaled: Scaled, less: tuple[Array, Array] | None = None) -> Array:
    """Of the scaled matrix's columns, less Qtᵀ R. By slabs of rows, not to copy A."""
    m = len(scaled.A)
    height = min(m, _SLAB)

    def add(i: Array, total: Array) -> Array:
        top = jnp.minimum(i * height, m - height)  # the last overlaps the one before it
        slab = scaled.up(lax.dynamic_slice_in_dim(scaled.A, top, height))
        if less is not None:
            Qt, R = less
            slab -= matmul(lax.dynamic_slice_in_dim(Qt, top, height, axis=1).T, R)
        return total + column_sums(abs2(slab), top + indices(height) >= i * height)

    zero = jnp.zeros_like(scaled.A[0].real)
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-m // height)), add, zero)
