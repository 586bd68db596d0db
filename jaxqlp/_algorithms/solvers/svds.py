"""The largest singular triplets, to a tolerance."""

from typing import Any, NamedTuple

from jax import Array, lax
from jax.typing import ArrayLike

from jaxqlp._algorithms.sketching.problem import check_start
from jaxqlp._algorithms.solvers.error_bounds import error_bounds
from jaxqlp._algorithms.solvers.problems import Singular
from jaxqlp._algorithms.solvers.spectrum import product, scaled, split_diagonal
from jaxqlp._algorithms.solvers.stopping import Stopping
from jaxqlp._algorithms.solvers.subspace import leading_subspace
from jaxqlp._base.calls.checks import check_key, check_rank, key_first
from jaxqlp._base.calls.dispatch import Axes, run
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import (
    adjoint,
    epsilon,
    identity_like,
    noise_level,
    scale_by,
)
from jaxqlp._base.xla.scaling import unit_scale
from jaxqlp._kernels.svd import SVD, clusters, grouped, peak_phases
from jaxqlp._operands.conversion import as_operand
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.products import Products


class SingularTriplets(NamedTuple):
    """The k largest singular triplets of a matrix, or of a batch of them.

    Attributes:
        U: (..., m, k), orthonormal columns.
        S: (..., k), descending.
        Vh: (..., k, n), orthonormal rows. The largest entry of each is real and
            positive.
        residuals: (..., k), each √(‖A v − σ u‖² + ‖Aᴴ u − σ v‖²) over σ₁.
        converged: (...), whether all are at most `rtol`, and the search for larger
            values came to its end. A small value may still have no right digit,
            which `error_bounds` shows.
        coupling: (..., k, k), zero. Its derivative is the part of Uᴴ A V's that lies
            between equal values, which `reconstruct` needs.

    Example:
        >>> f = jaxqlp.svds(jax.random.key(0), jnp.eye(6, 4), 2)
        >>> f.U.shape, f.S.shape, f.Vh.shape, bool(f.converged)
        ((6, 2), (2,), (2, 4), True)
    """

    U: Array
    S: Array
    Vh: Array
    residuals: Array
    converged: Array
    coupling: Array

    def reconstruct(self) -> Array:
        """Return U Σ Vᴴ, (..., m, n), with exact derivatives at repeated values too.

        Example:
            >>> A = jnp.ones((4, 9))
            >>> f = jaxqlp.svds(jax.random.key(0), A, 1)
            >>> bool(jnp.allclose(f.reconstruct(), A))
            True
        """
        parts = self.U, self.S, self.coupling, self.Vh
        return run(product, parts, axes=Axes.of_product(self.U, self.Vh), layout="mn")

    def _factor_pair(self) -> tuple[Array, Array]:
        return run(scaled, (self.U, self.S, self.coupling), layout="m."), self.Vh

    def error_bounds(self, A: Any) -> Array:
        """How far each value can be from a singular value of A, in A's own units.

        A value that is no larger than its bound may have no right digit, even if the
        call converged. The bounds cost two products, and have no derivative.

        Args:
            A: (..., m, n), the matrix that was solved.

        Returns:
            (..., k), each the root mean square of ‖A v − σ u‖ and ‖Aᴴ u − σ v‖, plus
            the rounding error of σ.

        Example:
            >>> A = jnp.vander(jnp.linspace(0, 1, 40), 20)
            >>> f = jaxqlp.svds(jax.random.key(0), A, 20)
            >>> has_digits = f.error_bounds(A) < f.S / 10
            >>> bool(f.converged), bool(has_digits[0]), bool(has_digits[-1])
            (True, True, False)
        """
        return error_bounds(A, self.S, (self.U, adjoint(self.Vh)))


@key_first
def svds(
    key: Array,
    A: Any,
    k: int,
    *,
    rtol: ArrayLike | None = None,
    max_iters: int | None = None,
    start: ArrayLike | None = None,
) -> SingularTriplets:
    """The k largest singular triplets, by restarted block bidiagonalisation.

    Args:
        key: a PRNG key, shared by the whole batch.
        A: (..., m, n); an array, a sparse matrix or an operator.
        k: how many triplets, from 1 to min(m, n).
        rtol: for the residuals, relative to σ₁. By default 1e-5 in single precision and
            1e-12 in double.
        max_iters: the most restarts, 10,000 by default. If they run out, the result is
            the best so far, and `converged` is false. A run that stagnates ends sooner.
        start: (n, j) or (..., n, j) with j ≤ k: right singular vectors as columns, such
            as `Vh.mT.conj()` of a nearby matrix. The search for larger values beside
            them lasts until one that is larger by 5% would have shown.

    Returns:
        `SingularTriplets`, with U (..., m, k), S (..., k) and Vh (..., k, n).

    Example:
        >>> A = jnp.eye(300, 200) * jnp.arange(200.0)
        >>> f = jaxqlp.svds(jax.random.key(0), A, 3)
        >>> f.S.round(2).tolist(), bool(f.converged)
        ([199.0, 198.0, 197.0], True)
    """
    key, A = check_key(key), as_operand(A)
    k = check_rank("k", k, A.shape[-2:])
    start, until = check_start(start, A, k), Stopping.checked(A, rtol, max_iters)
    layout = SingularTriplets._make(("m.", ".", ".n", ".", "", ".."))
    return A._run_on_each(_svds, (start,), (key, until), layout=layout, k=k)


def _svds(
    operand: Operand, start: Array | None, key: Array, until: Stopping, *, k: int
) -> SingularTriplets:
    A = Products(operand)
    found = leading_subspace(Singular, A, key, k, start, until)
    (U, V), T, residuals, converged, _ = found
    identity, scale = identity_like(T), unit_scale(T)
    known = SVD(identity, lax.stop_gradient(scale_by(T, scale)), identity, scale)
    groups = clusters(known.values, epsilon(T) ** 0.5)
    svd = grouped(T, known, groups, noise_level(T) / 2)  # `least_gap` of small values
    U, V = matmul(U, svd.U), matmul(V, svd.V)
    phases = peak_phases(V).conj()
    S, coupling = split_diagonal(A.restore(scale_by(svd.sigma, 1 / scale)), phases)
    Vh = adjoint(V * phases)
    return SingularTriplets(U * phases, S, Vh, residuals, converged, coupling)
