"""Two ways to hold what remains of a matrix during Householder QR.

`Updated` applies each reflector to it, which suits a tiny matrix on a CPU. A `Panel` of
reflectors only reads it, which on a larger one is several times faster.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.matmul.layouts import block_times
from jaxqlp._base.transforms.numerics import abs2, epsilon, indices, put, scale_by, take
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.scaling import exact_power_of_two, exponent
from jaxqlp._base.xla.slabs import map_columns
from jaxqlp._base.xla.widening import wide


class Scaled(NamedTuple):
    """A times a power of two, applied on the fly.

    The entries sit high in the dtype's range, so that small columns survive
    squaring. The factor might overflow, so it is applied in two halves. An A of
    fewer than 32 bits is widened on the fly too.
    """

    A: Array
    half: Array | int = 1

    @classmethod
    def of(cls, A: Array) -> "Scaled":
        size = largest(A)
        headroom = jnp.finfo(size.dtype).maxexp // 2 - 18
        return cls(A, exact_power_of_two((headroom - exponent(size)) // 2, size.dtype))

    def up(self, X: Array) -> Array:
        return scale_by(scale_by(wide(X), self.half), self.half)

    def down(self, X: Array) -> Array:
        return scale_by(scale_by(X, 1 / self.half), 1 / self.half)

    def project(self, Qt: Array, forgiving: bool = False) -> Array:
        """Qᴴ times the scaled matrix."""
        Qh = scale_by(Qt.conj(), self.half)
        return scale_by(matmul(Qh, self.A, forgiving=forgiving), self.half)

    def squared_norms(self, j: Array | int, panel: "Panel | None" = None) -> Array:
        """Each column's, from row j down, after the reflections of any panel."""

        def of_slab(slab: Array) -> Array:
            part = self._replace(A=slab)
            M = self.up(slab) if panel is None else panel.applied_to(part)
            rows = (indices(len(M)) >= j).astype(M.real.dtype)
            # A reduction is slower on a CPU.
            return matmul(rows, abs2(M), forgiving=True)

        return map_columns(of_slab, self.A)


class Updated(NamedTuple):
    """The reflected matrix itself, and the reflectors as rows."""

    M: Array
    V: Array

    @property
    def squares(self) -> Array:
        return jnp.sum(abs2(self.M), axis=0)

    def column(self, _: Scaled, j: Array, pivot: Array, square: Array) -> tuple:
        """What remains of the pivot's column, and its norm."""
        return take(self.M, pivot, axis=1), jnp.sqrt(square)

    def reflect(self, _: Scaled, j: Array, v: Array, tau: Array) -> "Updated":
        """Apply I − τ v vᴴ, and drop row j."""
        M = self.M - jnp.outer(v, scale_by(matmul(v.conj(), self.M), tau))
        M = jnp.where(indices(len(M))[:, None] > j, M, 0)
        return Updated(M, put(self.V, j, v))


class Panel(NamedTuple):
    """Reflectors not yet applied, as I − Z Vᴴ (Bischof and Van Loan's WY form).

    Step j gets row j of R as qⱼᴴA, and downdates the columns' norms with it. Sums over
    the steps have few terms of any size, so only those over the rows are split.
    """

    V: Array  # as rows
    Z: Array
    first: Array  # the step that fills their first rows
    squares: Array  # of the norms
    floor: Array  # below this, downdating has cost the largest half its digits

    @classmethod
    def empty(cls, A: Array, width: int, first: Array) -> "Panel":
        """A panel with no reflectors, and no norms until `measured` gives it some."""
        rows = jnp.zeros_like(wide(A), shape=(width, len(A)))
        return cls(rows, rows, first, first, first)

    def measured(self, squares: Array, noise: Array) -> "Panel":
        """The panel with fresh norms. Those at rounding error set no floor."""
        guarded = jnp.max(jnp.where(squares > noise, squares, 0))
        return self._replace(squares=squares, floor=epsilon(squares) ** 0.5 * guarded)

    def column(self, scaled: Scaled, j: Array, pivot: Array, _: Array) -> tuple:
        """What remains of the pivot's column, and its norm."""
        column = scaled.up(take(scaled.A, pivot, axis=1))
        x = column - matmul(matmul(self.Z.conj(), column), self.V, forgiving=True)
        x = jnp.where(indices(len(x)) >= j, x, 0)
        return x, jnp.sqrt(matmul(x.conj(), x).real)

    def reflect(self, scaled: Scaled, j: Array, v: Array, _: Array) -> "Panel":
        """Append I − τ v vᴴ. τ is found from v itself, which keeps it unitary."""
        i = j - self.first
        V = put(self.V, i, v)
        overlaps = matmul(V.conj(), v)  # the last is vᴴv, and meets a zero row of Z
        z = scale_by(
            v - matmul(overlaps, self.Z, forgiving=True), 2 / take(overlaps, i).real
        )
        Z = put(self.Z, i, z)
        unit = (indices(len(v)) == j).astype(v.dtype)
        q = unit - matmul(take(V, j, axis=1).conj(), Z, forgiving=True)
        squares = jnp.maximum(self.squares - abs2(scaled.project(q, forgiving=True)), 0)
        return self._replace(V=V, Z=Z, squares=squares)

    def leading_columns(self, count: int) -> Array:
        """The first columns of the reflectors' product, as rows."""
        identity = jnp.eye(count, self.V.shape[1], dtype=self.V.dtype)
        return identity - block_times(self.V[:, :count], self.Z)

    def applied_to(self, scaled: Scaled) -> Array:
        """The scaled matrix after the reflections, in the cheaper order of products."""
        if len(scaled.A) <= len(self.V):
            return scaled.project(self.leading_columns(len(scaled.A)))
        update = block_times(self.V.conj(), scaled.project(self.Z))
        return scaled.up(scaled.A) - update
