"""The `PivotedCholesky` result and what can be done with it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxqlp._algorithms.cholesky.ridge import RidgeSystem
from jaxqlp._algorithms.results.result import QLP
from jaxqlp._base.calls.dispatch import Axes, run
from jaxqlp._base.calls.host_memory import on_device
from jaxqlp._base.matmul.contraction import gram
from jaxqlp._base.transforms.numerics import adjoint
from jaxqlp._operands.reading.array_likes import read_array
from jaxqlp._operands.reading.host_arrays import as_multiplicand, common_dtype


class PivotedCholesky(NamedTuple):
    """An approximation K ≈ F Fᴴ, or a batch of them.

    Attributes:
        factor: F, (..., n, k). Its columns beyond `rank` are zero, and its rows at the
            pivots are a lower triangle.
        pivots: (..., k), the columns of K that it reproduces; −1 beyond `rank`.
        rank: (...), the number of pivots.
        error: (...), trace(K − F Fᴴ) / trace(K). Whatever is seen of K that is not
            semidefinite adds to it.

    Example:
        >>> f = jaxqlp.pivoted_cholesky(jax.random.key(0), jnp.ones((4, 4)), 2)
        >>> f.factor.shape, int(f.rank), (f @ jnp.ones(4)).tolist()
        ((4, 2), 1, [4.0, 4.0, 4.0, 4.0])
    """

    factor: Array
    pivots: Array
    rank: Array
    error: Array

    def reconstruct(self) -> Array:
        """Return F Fᴴ, (..., n, n).

        Example:
            >>> f = jaxqlp.pivoted_cholesky(jax.random.key(0), jnp.ones((2, 2)), 1)
            >>> f.reconstruct().tolist()
            [[1.0, 1.0], [1.0, 1.0]]
        """
        return run(gram, (self.factor,), layout="m.")

    def __matmul__(self, x: ArrayLike) -> Array:
        """Return F Fᴴ x, with the shapes of `jnp.matmul`, never forming F Fᴴ."""
        return self._as_qlp().__matmul__(x)

    def __rmatmul__(self, x: ArrayLike) -> Array:
        """Return x F Fᴴ, with the shapes of `jnp.matmul`, never forming F Fᴴ."""
        return self._as_qlp().__rmatmul__(x)

    def solve(self, b: ArrayLike, ridge: ArrayLike) -> Array:
        """Return (F Fᴴ + ridge·I)⁻¹ b, in O(nk²) operations.

        Args:
            b: (n,), or (..., n, j).
            ridge: positive, however small: one number, or one for each row, (..., n).
                A traced one that is not positive gives NaN.

        Example:
            >>> f = jaxqlp.pivoted_cholesky(jax.random.key(0), jnp.ones((3, 3)), 1)
            >>> f.solve(jnp.full(3, 8.0), ridge=1.0).round().tolist()
            [2.0, 2.0, 2.0]
        """
        return self.preconditioner(ridge)(b)

    def preconditioner(self, ridge: ArrayLike) -> Callable[[ArrayLike], Array]:
        """Return `lambda b: self.solve(b, ridge)`, with the O(nk²) work done once.

        Each call then takes O(nk) operations. The function is a pytree.

        Example:
            >>> K = jaxqlp.Kernel(jnp.minimum, jnp.linspace(0, 1, 500))
            >>> f = jaxqlp.pivoted_cholesky(jax.random.key(0), K, 50)
            >>> M, b = f.preconditioner(0.1), jnp.ones(500)
            >>> x, _ = jax.scipy.sparse.linalg.cg(lambda x: K @ x + 0.1 * x, b, M=M)
            >>> bool(jnp.allclose(K @ x + 0.1 * x, b, atol=1e-3))
            True
        """
        D = _diagonal_of(ridge, self.factor)
        layout = RidgeSystem._make(
            ["m.", "m" if D.shape[-1] > 1 else ".", "m.", "..", ".."]
        )
        return Partial(_solve, run(RidgeSystem.of, (self.factor, D), layout=layout))

    def logdet(self, ridge: ArrayLike) -> Array:
        """Return log det(F Fᴴ + ridge·I), (...) and real, for a ridge as in `solve`.

        Example:
            >>> f = jaxqlp.pivoted_cholesky(jax.random.key(0), jnp.ones((3, 3)), 1)
            >>> float(jnp.exp(f.logdet(1.0)).round())
            4.0
        """
        return run(_logdet, (self.factor, _diagonal_of(ridge, self.factor)), layout="")

    def _factor_pair(self) -> tuple[Array, Array]:
        return self.factor, run(adjoint, (self.factor,), layout="..")

    def _as_qlp(self) -> QLP:
        """For its products, which need no orthonormal columns."""
        *batch, _, k = self.factor.shape
        identity = jnp.eye(k, dtype=common_dtype(self.factor.dtype))
        return QLP(self.factor, jnp.broadcast_to(identity, (*batch, k, k)), self.factor)


def _diagonal_of(ridge: ArrayLike, F: Array) -> Array:
    """The ridge as (..., 1) or (..., n), real and as wide as F."""
    (*batch, n, _), real = F.shape, jnp.finfo(common_dtype(F.dtype))
    D = read_array("ridge", ridge)
    if jnp.iscomplexobj(D):
        raise TypeError(f"ridge must be real, but it is {D.dtype}.")
    if not isinstance(D, jax.core.Tracer):
        values = np.asarray(D, float).ravel()
        if len(bad := values[~((values >= real.tiny) & (values <= real.max))]):
            raise ValueError(
                f"ridge must be positive, and in the range of {real.dtype}, but it "
                f"holds {bad[0]}. Without one, F Fᴴ is singular."
            )
    shape = (*batch, D.shape[-1] if D.shape else 1)
    pairs = zip(D.shape[::-1], (*batch, n)[::-1], strict=False)
    if D.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"ridge has shape {D.shape}, but a factor of shape {F.shape} needs a "
            f"scalar, or ({n},) for one in each row. For one in each matrix of a "
            "batch, give it a last axis of size 1."
        )
    return jnp.broadcast_to(on_device(D.astype(real.dtype)), shape)


def _solve(system: RidgeSystem, b: ArrayLike) -> Array:
    F = system.F
    b = as_multiplicand("b", b, (*F.shape[:-1], F.shape[-2]), side=-2, axis=-2)
    if b.ndim == 1:
        return _solve(system, b[:, None])[..., 0]
    batch, axes = np.broadcast_shapes(F.shape[:-2], b.shape[:-2]), Axes.of(F)
    if batch != F.shape[:-2]:
        axes = axes._replace(batch=(None,) * len(batch))
    return run(_solve_each, (system, b), batch_ndim=0, axes=axes, layout="m.")


def _solve_each(system: RidgeSystem, b: Array) -> Array:
    """With the batches of the system and of b broadcast against each other."""

    @partial(jnp.vectorize, signature="(n,j),(n,k),(d),(n,k),(w,k),(k,k)->(n,j)")
    def solve(b: Array, *system: Array) -> Array:
        return RidgeSystem(*system).solve(b)[0]

    with jax.numpy_rank_promotion("allow"):
        return solve(b.astype(common_dtype(system.F.dtype, b.dtype)), *system)


def _logdet(F: Array, D: Array) -> Array:
    return RidgeSystem.of(F, D).log_determinant()
