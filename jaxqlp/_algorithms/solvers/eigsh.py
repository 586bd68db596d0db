"""Extreme eigenpairs of a Hermitian matrix, to a tolerance."""

from functools import partial
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxqlp._algorithms.sketching.problem import check_start
from jaxqlp._algorithms.solvers.error_bounds import error_bounds
from jaxqlp._algorithms.solvers.problems import Hermitian
from jaxqlp._algorithms.solvers.spectrum import product, scaled, split_diagonal
from jaxqlp._algorithms.solvers.stopping import Stopping
from jaxqlp._algorithms.solvers.subspace import leading_subspace
from jaxqlp._base.calls.checks import check_choice, check_key, check_rank, key_first
from jaxqlp._base.calls.dispatch import run
from jaxqlp._base.calls.host_memory import on_device
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import adjoint
from jaxqlp._kernels.eigh import diagonalised
from jaxqlp._kernels.svd import peak_phases
from jaxqlp._operands.conversion import as_operand
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.products import Products


class Eigenpairs(NamedTuple):
    """k eigenpairs of a Hermitian matrix, or of a batch of them.

    Attributes:
        values: (..., k), real, starting from the end that was asked for.
        vectors: (..., n, k), orthonormal columns. The largest entry of each is real
            and positive.
        residuals: (..., k), each ‖A v − λ v‖ over the estimate of ‖A‖₂.
        converged: (...), whether all are at most `rtol`, and the search for better
            values came to its end. A small value may still have no right digit,
            which `error_bounds` shows.
        coupling: (..., k, k), zero. Its derivative is the part of Vᴴ A V's that lies
            between equal values, which `reconstruct` needs.

    Example:
        >>> f = jaxqlp.eigsh(jax.random.key(0), jnp.eye(5), 2)
        >>> f.values.shape, f.vectors.shape, bool(f.converged)
        ((2,), (5, 2), True)
    """

    values: Array
    vectors: Array
    residuals: Array
    converged: Array
    coupling: Array

    def reconstruct(self) -> Array:
        """Return V Λ Vᴴ, (..., n, n), with exact derivatives at repeated values too.

        Example:
            >>> A = jnp.ones((4, 4))
            >>> f = jaxqlp.eigsh(jax.random.key(0), A, 1)
            >>> bool(jnp.allclose(f.reconstruct(), A))
            True
        """
        return run(_product, (self.vectors, self.values, self.coupling), layout="m.")

    def _factor_pair(self) -> tuple[Array, Array]:
        left = run(scaled, (self.vectors, self.values, self.coupling), layout="m.")
        return left, adjoint(on_device(self.vectors))

    def error_bounds(self, A: Any) -> Array:
        """How far each value can be from an eigenvalue of A, in A's own units.

        A value that is no larger than its bound may have no right digit, even if the
        call converged. The bounds cost one product, and have no derivative.

        Args:
            A: (..., n, n), the matrix that was solved.

        Returns:
            (..., k), each ‖A v − λ v‖ plus the rounding error of λ.

        Example:
            >>> A = jnp.diag(jnp.linspace(1e-9, 1, 200))
            >>> f = jaxqlp.eigsh(jax.random.key(0), A, 3, which="smallest")
            >>> bool(f.converged), (f.error_bounds(A) < abs(f.values)).tolist()
            (True, [False, True, True])
        """
        return error_bounds(A, self.values, (self.vectors,))


@key_first
def eigsh(
    key: Array,
    A: Any,
    k: int,
    *,
    which: str = "largest",
    rtol: ArrayLike | None = None,
    max_iters: int | None = None,
    start: ArrayLike | None = None,
) -> Eigenpairs:
    """The k extreme eigenpairs of a Hermitian matrix, by restarted block Lanczos.

    Args:
        key: a PRNG key, shared by the whole batch.
        A: (..., n, n); an array, a sparse matrix or an operator. If it is plainly not
            Hermitian, the result is NaN.
        k: how many pairs, from 1 to n.
        which: "largest", "smallest" or "magnitude", for the largest in absolute value.
        rtol: for the residuals, relative to ‖A‖₂. By default 1e-5 in single precision
            and 1e-12 in double.
        max_iters: the most restarts, 10,000 by default. If they run out, the result is
            the best so far, and `converged` is false. A run that stagnates ends sooner.
        start: (n, j) or (..., n, j) with j ≤ k, such as the `vectors` of a nearby
            matrix. The search for better values beside them lasts until one that is
            better by 5% of the spectrum's width would have shown.

    Returns:
        `Eigenpairs`, with values (..., k) and vectors (..., n, k).

    Example:
        >>> A = jnp.diag(jnp.arange(-300.0, 100.0))
        >>> f = jaxqlp.eigsh(jax.random.key(0), A, 3)
        >>> f.values.round(2).tolist(), bool(f.converged)
        ([99.0, 98.0, 97.0], True)
    """
    key, A = check_key(key), as_operand(A)
    m, n = A.shape[-2:]
    if m != n:
        raise ValueError(
            f"eigsh needs a square, Hermitian matrix, but A has shape {A.shape}. Use "
            "svds for any other."
        )
    k, axes = check_rank("k", k, (m, n)), A._mesh_axes()
    return A._run_on_each(
        _eigsh,
        (check_start(start, A, k),),
        (key, Stopping.checked(A, rtol, max_iters)),
        axes=axes._replace(m=axes.m or axes.n),
        layout=Eigenpairs._make((".", "m.", ".", "", "..")),
        k=k,
        which=check_choice("which", which, ("largest", "smallest", "magnitude")),
    )


def _eigsh(
    operand: Operand, start: Any, key: Array, until: Stopping, k: int, which: str
) -> Eigenpairs:
    A, pose = Products(operand), partial(Hermitian, which=which)
    found = leading_subspace(pose, A, key, k, start, until)
    Y, T = diagonalised(found.T, found.norm)
    V = matmul(found.bases[0], Y)
    phases = peak_phases(V).conj()
    values, coupling = split_diagonal(A.restore(T), phases)
    return Eigenpairs(values, V * phases, found.residuals, found.converged, coupling)


def _product(V: Array, values: Array, coupling: Array) -> Array:
    return product(V, values, coupling, adjoint(V))
