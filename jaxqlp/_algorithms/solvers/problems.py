"""What differs between eigenpairs and singular triplets: one basis, or two.

Blocks and bases are stored as the rows of their adjoints, which XLA multiplies fastest.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import gram, matmul
from jaxqlp._base.matmul.layouts import block_times
from jaxqlp._base.transforms.numerics import adjoint, scale_by
from jaxqlp._base.xla.backend import largest, opaque
from jaxqlp._base.xla.scaling import column_norms
from jaxqlp._kernels.cholesky_qr import cholesky_qr, without_range
from jaxqlp._kernels.eigh import banded_eigh, eigh_no_grad
from jaxqlp._kernels.qr import orthonormalise
from jaxqlp._kernels.svd import svd_no_grad
from jaxqlp._operands.products import Products

_PLAIN_ASYMMETRY = 1e-3  # of the projected matrix, beside the norm

Sides = tuple[Array, ...]  # (V,) or (U, V)


class Basis(NamedTuple):
    """Orthonormal or zero rows, and T = Uᴴ A V. With one side, U is V.

    T has only the recurrence's blocks. With the rounding errors in its others, the
    residuals that it gives would stop falling.
    """

    sides: Sides
    T: Array


class Pairs(NamedTuple):
    """Ritz pairs or triplets, from the wanted end, with their true residuals."""

    values: Array
    sides: Sides
    residuals: Array  # as rows, on V's side
    lengths: Array  # of the residuals of all sides together
    norm: Array  # the largest value seen, in magnitude


class Hermitian(NamedTuple):
    """A V = V Λ, by Lanczos's recurrence."""

    A: Products
    which: str

    @property
    def heights(self) -> tuple[int, ...]:
        """The length of each side's vectors."""
        return self.A.shape[:1]

    def directions(self, values: Array) -> Array:
        """For each value, 1 if a larger one would be wanted more, and else −1."""
        ones = jnp.ones_like(values)
        if self.which == "magnitude":
            return jnp.where(values < 0, -ones, ones)
        return ones if self.which == "largest" else -ones

    def images(self, sides: Sides) -> Sides:
        """The products that a solution makes equal to itself times its values."""
        return (_times(self.A, sides[0]),)

    def advance(self, basis: Basis, rest: Array, at: Array) -> tuple[Basis, Array]:
        """Add a block to the basis. Also return what its image leaves outside."""
        (V,), T = basis
        V, block, coupling = _extended(V, rest, at)
        b, before = len(block), at - len(block)
        row, rest = _split(_times(self.A, block), _rows(V, before, 2 * b))
        T = lax.dynamic_update_slice(T, adjoint(coupling), (before, at))
        return Basis((V,), lax.dynamic_update_slice(T, row, (at, before))), rest

    def completed(self, T: Array, norm: Array, first: int = 0) -> Array:
        """T, whose lower triangle is known from `first` on; NaN if not Hermitian."""
        known, size = T[first:, first:], jnp.maximum(norm, largest(T))
        is_skew = largest(known - adjoint(known)) > _PLAIN_ASYMMETRY * size
        return jnp.where(is_skew, jnp.nan, jnp.triu(T) + adjoint(jnp.triu(T, 1)))

    def decompose(self, T: Array) -> tuple[Array, Sides]:
        """T's values, and its vectors as columns."""
        values, Y = eigh_no_grad(T, banded_eigh)
        return values, (Y,)

    def whole_space(self) -> Array:
        """Rows that span every solution."""
        return jnp.eye(self.A.shape[0], dtype=self.A.dtype)

    def measure(self, rows: Array, k: int, norm: Array) -> Pairs:
        """The best k pairs in the span of some rows, from new products with A.

        `norm` is what is known of ‖A‖₂ so far.
        """
        V = adjoint(orthonormalise(adjoint(rows), is_close=True)[0])
        W = _times(self.A, V)
        values, Y = eigh_no_grad(self.completed(gram(V, W), norm))
        norm = jnp.maximum(norm, largest(values))
        best = lax.top_k(self.directions(values) * values, k)[1]
        values, Y = values[best], Y[:, best]
        V = block_times(Y, V)
        R = block_times(Y, W) - scale_by(V, values[:, None])
        return Pairs(values, (V,), R, column_norms(R.T), norm)


class Singular(NamedTuple):
    """A V = U Σ and Aᴴ U = V Σ, by Golub and Kahan's recurrence, which squares nothing.

    The methods are those of `Hermitian`.
    """

    A: Products

    @property
    def heights(self) -> tuple[int, ...]:
        return self.A.shape

    def directions(self, values: Array) -> Array:
        return jnp.ones_like(values)

    def images(self, sides: Sides) -> Sides:
        return _times(self.A, sides[-1]), self.A.project(adjoint(sides[0]))

    def advance(self, basis: Basis, rest: Array, at: Array) -> tuple[Basis, Array]:
        (U, V), T = basis
        V, block, coupling = _extended(V, rest, at)
        b, before = len(block), at - len(block)
        _, rest = _split(_times(self.A, block), _rows(U, before, b))
        U, left, diagonal = _extended(U, rest, at)
        column = jnp.vstack([adjoint(coupling), diagonal])
        T = lax.dynamic_update_slice(T, column, (before, at))
        return Basis((U, V), T), _split(self.A.project(adjoint(left)), block)[1]

    def completed(self, T: Array, norm: Array, first: int = 0) -> Array:
        return T

    def decompose(self, T: Array) -> tuple[Array, Sides]:
        svd = svd_no_grad(T)
        return svd.values / svd.scale, (svd.U, svd.V)

    def whole_space(self) -> Array:
        m, n = self.A.shape
        return self.A.entries() if m < n else jnp.eye(n, dtype=self.A.dtype)

    def measure(self, rows: Array, k: int, norm: Array) -> Pairs:
        V = adjoint(orthonormalise(adjoint(rows), is_close=True)[0])
        W = _times(self.A, V)
        Q, T = orthonormalise(adjoint(W))
        values, (X, Y) = self.decompose(T)
        values, X, Y = values[:k], X[:, :k], Y[:, :k]
        U, V = block_times(X, adjoint(Q)), block_times(Y, V)
        rounding = block_times(Y, W) - scale_by(U, values[:, None])
        R = self.A.project(adjoint(U)) - scale_by(V, values[:, None])
        lengths = jnp.hypot(column_norms(R.T), column_norms(rounding.T))
        return Pairs(values, (U, V), R, lengths, jnp.maximum(norm, values[0]))


SpectralProblem = Hermitian | Singular


def _times(A: Products, rows: Array) -> Array:
    return adjoint(A @ adjoint(rows))


def _rows(basis: Array, first: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(basis, first, count)


def _plain_gram(rows: Array, basis: Array) -> Array:
    return adjoint(opaque(matmul(basis, adjoint(rows), forgiving=True)))


def _split(rows: Array, basis: Array) -> tuple[Array, Array]:
    """The rows' coordinates in the basis, and their parts outside it."""
    overlap = _plain_gram(rows, basis)
    return overlap, rows - matmul(overlap, basis)


def _extended(basis: Array, rest: Array, at: Array) -> tuple[Array, Array, Array]:
    """The basis with a block for `rest`, that block, and rest's coordinates in it.

    Noise makes up for any rank that `rest` lacks.
    """
    project_out = partial(without_range, basis, inner=_plain_gram)
    block = adjoint(cholesky_qr(adjoint(rest), project_out=project_out)[0])
    basis = lax.dynamic_update_slice_in_dim(basis, block, at, 0)
    return basis, block, gram(block, rest)
