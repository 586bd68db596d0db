"""What every kind of matrix provides: its products with a block."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.calls.dispatch import Axes, run
from jaxqlp._operands.kinds.sketches import SparseSketch


class Operand(abc.ABC):
    """A matrix, or a batch of them, as a pytree. Methods see a single matrix."""

    # Whether `_minus_rough_means` sees the entries.
    _can_subtract_means: ClassVar[bool] = True

    @property
    def _is_scatter_free(self) -> bool:
        """Whether its products are known to need no long scatter."""
        return False

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """(..., m, n)."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The dtype in which it is factored."""

    @abc.abstractmethod
    def _times(self, X: Array, precision: lax.Precision) -> Array:
        """A X, in the dtype of X."""

    @abc.abstractmethod
    def _adjoint_times(self, Y: Array, precision: lax.Precision) -> Array:
        """Aᴴ Y, in the dtype of Y."""

    def _times_gaussian(self, omega: Array, precision: lax.Precision) -> Array:
        return self._times(omega, precision)

    def _adjoint_times_gaussian(self, psi: Array, precision: lax.Precision) -> Array:
        return self._adjoint_times(psi, precision)

    def _times_sparse(self, omega: SparseSketch, precision: lax.Precision) -> Array:
        return self._times(omega.dense(), precision)

    def _entries_are_below(self, bound: float) -> Array | None:
        """Whether every entry is smaller than `bound`; None if that is unknown."""
        return None

    def _sorted_on_host(self) -> "Operand":
        """The same matrix, in a faster form if the host can make one for this call."""
        return self

    def _ready_to_multiply(self) -> "Operand":
        """The same matrix, with the work done that all of its products share."""
        return self

    def _minus_rough_means(self, shares: Array | None = None) -> "RoughlyCentered":
        """Ready to multiply, and with no column's mean above its spread.

        Nothing is subtracted if the entries cannot be seen. `shares` weigh the rows.
        """
        zeros = jnp.zeros(self.shape[1], self.dtype)
        return RoughlyCentered(self._ready_to_multiply(), None, zeros)

    def _column_norms(self, roots: Array | None = None) -> Array | None:
        """The length of each column, with the rows times `roots`; None if unknown."""
        return None

    def _public_form(self) -> Any:
        """What a user would pass to get this operand."""
        return self

    def _mesh_axes(self) -> Axes:
        return Axes()

    def _run_on_each(
        self, core: Callable, own: tuple, shared: tuple, **options: Any
    ) -> Any:
        """`core(A, *own, *shared)` on each matrix, as `dispatch.run` calls it."""
        options.setdefault("axes", self._mesh_axes())
        return run(core, (self._sorted_on_host(), *own), shared, **options)


class RoughlyCentered(NamedTuple):
    """A as `matrix` plus, in every row, two constants whose sum would round."""

    matrix: Operand
    base: Array | None  # near A's rows, if it holds integers that its dtype would round
    shift: Array
