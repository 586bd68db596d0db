"""What a power iteration sees of the singular values where its basis ends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.backend import rough_matmul
from jaxqlp._base.numerics import abs2, divide_or_zero, epsilon, indices, times


class Edge(NamedTuple):
    """Estimates from B = VᴴA, which has ℓ rows."""

    norms: Array  # of the rows. The rest are zero if B lacks full rank.
    least: Array  # σ_ℓ²
    captured: Array  # σ₁² + … + σ_ℓ²
    flatness: Array  # σ_ℓ² over the mean of those

    @classmethod
    def of(cls, rows: Array, norms: Array, has_full_rank: Array) -> "Edge":
        """From B's rows at unit length, and their lengths.

        σ_ℓ is taken as the last row's distance from the others, after a few steps of
        descent.
        """
        squares = jnp.where(has_full_rank, jnp.sum(abs2(rows), axis=1), 1)
        weights = jnp.where(indices(len(rows)) < len(rows) - 1, 1 / squares, 0)
        damping = squares[-1] / 100  # draws the step to 1 as the rows become orthogonal

        def descend(_: Array, z: Array) -> Array:
            overlaps = rough_matmul(rows.conj(), z)
            direction = rough_matmul(times(overlaps, weights), rows)
            gain, cost = jnp.sum(abs2(overlaps) * weights), _square(direction)
            return z - times(direction, (gain + damping) / (cost + damping))

        distance = _square(lax.fori_loop(0, 3, descend, rows[-1])) * norms[-1] ** 2
        lengths = jnp.where(has_full_rank, squares * norms**2, 0)
        least = jnp.where(has_full_rank, jnp.minimum(distance, 2 * jnp.min(lengths)), 0)
        captured = jnp.sum(lengths)
        flatness = divide_or_zero(len(rows) * least, captured, has_full_rank)
        return cls(norms, least, captured, flatness)

    def shift(self, is_bold: Array | bool) -> Array:
        """A little under half of σ_ℓ², which centres the unwanted values on zero.

        On a level spectrum those that compete are just under σ_ℓ². So a bold shift,
        which a plain one must follow, rises to three quarters of it there. The two are
        then near the roots of Chebyshev's polynomial.
        """
        return (0.45 + jnp.where(is_bold, 0.3 * self.flatness, 0)) * self.least

    def crowding(self, k: int, total: Array) -> Array:
        """How much a level spectrum may still cost at rank k, given ‖A‖_F².

        Level values part slowly. That matters only if little else adds to the error,
        as when a plateau ends in a cliff.
        """
        error = (
            jnp.maximum(total - self.captured, 0) + (len(self.norms) - k) * self.least
        )
        is_level = self.flatness > 0.45
        return divide_or_zero(self.flatness * k * self.least, error, is_level)

    def is_faint(self, k: int) -> Array:
        """Whether the error at rank k is near the 20 eps that one iteration leaves."""
        rounding = epsilon(self.norms) * jnp.max(self.norms)
        return (4 * rounding < self.norms[k]) & (self.norms[k] < 1024 * rounding)


def _square(x: Array) -> Array:
    return rough_matmul(x.conj(), x).real
