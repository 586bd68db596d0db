"""The arguments that the randomized factorisations share, checked once."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqlp._algorithms.results.result import FACTOR_LAYOUT, QLP
from jaxqlp._algorithms.sketching.range_finder import Sampling, Sketch
from jaxqlp._base.calls.checks import (
    check_choice,
    check_count,
    check_key,
    check_precision,
    sketch_width,
)
from jaxqlp._kernels.qr import Factors
from jaxqlp._operands.conversion import as_operand
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.products import Products
from jaxqlp._operands.reading.host_arrays import as_matrix, broadcast_batch

Precision = str | lax.Precision

# Spare columns that stay random beside a start, to find directions that it lacks.
_FRESH_COLUMNS = 2


class Problem(NamedTuple):
    """A matrix, or a batch of them, and how to sample its range."""

    key: Array
    A: Operand
    start: Array | None
    sampling: Sampling
    precision: lax.Precision
    product: Array | None = None  # as in `Sketch`

    @classmethod
    def checked(
        cls,
        key: Array,
        A: Any,
        k: int,
        p: int,
        power_iters: int,
        precision: Precision,
        sketch: str = "gaussian",
        start: ArrayLike | None = None,
    ) -> "Problem":
        """From the arguments of `rqlp`."""
        key, A = check_key(key), as_operand(A)
        sampling = Sampling(
            sketch_width(k, p, A.shape[-2:]),
            check_count("power_iters", power_iters, 0),
            check_choice("sketch", sketch, ("gaussian", "sparse")),
        )
        if (block := check_start(start, A, sampling.ell)) is not None:
            spare = sampling.ell - int(k)
            sampling = sampling._replace(fresh=min(_FRESH_COLUMNS, spare))
        precision = check_precision(precision)
        return cls(key, A._sorted_on_host(), block, sampling, precision)

    def solve(self, algorithm: Callable[..., Factors], *settings: Hashable) -> QLP:
        """Run `algorithm(A, sketch, *settings)`, compiled, on each matrix."""
        return QLP(*self.solve_from(0, algorithm, *settings))

    def solve_from(self, first: int, algorithm: Callable, *settings: Hashable) -> tuple:
        """`solve(...)[first:]`, without the work that only the other factors need."""
        plan = _Plan(algorithm, settings, self.sampling, self.precision, first)
        known, layout = (self.start, self.product), FACTOR_LAYOUT[first:]
        return self.A._run_on_each(
            _solve, (known,), (self.key,), layout=layout, plan=plan
        )


class _Plan(NamedTuple):
    """All that is static."""

    algorithm: Callable[..., Factors]
    settings: tuple[Hashable, ...]
    sampling: Sampling
    precision: lax.Precision
    first: int


def _solve(operand: Operand, known: tuple, key: Array, plan: _Plan) -> tuple:
    A = Products(operand, plan.precision)
    Q, L, P = plan.algorithm(A, Sketch(key, plan.sampling, *known), *plan.settings)
    return (Q, A.restore(L), P)[plan.first :]


def check_start(start: ArrayLike | None, A: Operand, ell: int) -> Array | None:
    """Return the starting block, with one copy for each matrix of the batch."""
    if start is None:
        return None
    block, (*batch, _, n) = as_matrix("start", start), A.shape
    *leading, rows, j = block.shape
    if rows != n or j > ell or leading not in ([], batch):
        raise ValueError(
            f"start has shape {block.shape}, but A of shape {A.shape} needs ({n}, j) "
            f"with j <= {ell} columns, or one such matrix for each of the batch."
        )
    if jnp.iscomplexobj(block) and A.dtype.kind != "c":
        raise TypeError(f"start is {block.dtype}, but A is real; pass a real start.")
    return broadcast_batch(block, A.shape[:-2])
