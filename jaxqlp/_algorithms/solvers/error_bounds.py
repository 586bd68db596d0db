"""Absolute bounds on the errors of values, from new products with A.

A unit vector v and a number λ have an eigenvalue within ‖A v − λ v‖. For triplets,
apply that to the Hermitian [[0, A], [Aᴴ, 0]] and the vector (u, v) / √2.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.solvers.problems import Hermitian, Sides, Singular
from jaxqlp._base.transforms.numerics import adjoint, epsilon, scale_by
from jaxqlp._base.xla.scaling import column_norms
from jaxqlp._operands.conversion import as_operand
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.products import Products


def error_bounds(A: Any, values: Array, bases: Sides) -> Array:
    """For values (..., k) and their columns (V,) or (U, V), as constants."""
    A, (*batch, m, _), n = as_operand(A), bases[0].shape, bases[-1].shape[-2]
    if (shape := (*batch, m, n)) != A.shape or A.dtype != bases[0].dtype:
        raise ValueError(
            f"This result is of a {bases[0].dtype} matrix of shape {shape}, but A is "
            f"{A.dtype} of shape {A.shape}. Pass the matrix that was solved."
        )
    return A._run_on_each(_bounds, (values, bases), (), layout=".")


def _bounds(operand: Operand, values: Array, bases: Sides) -> Array:
    A = Products(operand)
    A, values, sides = lax.stop_gradient((A, values, tuple(map(adjoint, bases))))
    problem = Singular(A) if len(sides) == 2 else Hermitian(A, "largest")
    scaled = partial(scale_by, factor=A.amplify(values)[:, None])
    pairs = zip(problem.images(sides), sides, strict=True)
    residuals = jnp.hstack([image - scaled(rows) for image, rows in pairs])
    lengths = column_norms(residuals.T) / len(sides) ** 0.5
    # The subtraction cannot show what rounding took from both of its terms.
    bounds = lengths + 2 * epsilon(values) * abs(A.amplify(values))
    least = jnp.where((bounds == 0) & (values == 0), 0, jnp.finfo(values.dtype).tiny)
    return jnp.maximum(A.restore(bounds), least)  # a smaller one would be flushed
