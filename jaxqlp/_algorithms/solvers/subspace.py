"""A leading invariant subspace, differentiated through the equations that it solves.

With A V = U T and Aᴴ U = V Tᴴ, let the bases move only out of their spans. Then

    dT = Uᴴ dA V,    dU T − A dV = dA V,    dV Tᴴ − Aᴴ dU = dAᴴ U,

where the last two hold on the complements of U and V. At an end of the spectrum they
are definite, and need a gap only across the cut. T is diagonal in value but not in its
derivatives, and must stay whole for higher ones to be right. For eigenpairs U is V, A
stands for its Hermitian part, and the two equations are averaged.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.solvers.conjugate_residuals import conjugate_residuals
from jaxqlp._algorithms.solvers.problems import Sides, Singular, SpectralProblem
from jaxqlp._algorithms.solvers.rounds import solve
from jaxqlp._algorithms.solvers.stopping import Stopping
from jaxqlp._base.matmul.contraction import gram, matmul
from jaxqlp._base.transforms.derivative_rules import attach
from jaxqlp._base.transforms.numerics import adjoint, scale_by
from jaxqlp._base.xla.scaling import inverse_power
from jaxqlp._kernels.cholesky_qr import without_range
from jaxqlp._kernels.eigh import least_gap
from jaxqlp._operands.products import Products

Pose = Callable[[Products], SpectralProblem]


class Subspace(NamedTuple):
    """Orthonormal columns (V,) or (U, V), and T at the scale of the products."""

    bases: Sides
    T: Array
    residuals: Array
    converged: Array
    norm: Array


def leading_subspace(
    pose: Pose, A: Products, key: Array, k: int, start: Array | None, until: Stopping
) -> Subspace:
    """The solution of `pose(A)`, as a function of A."""
    fixed, start, until = lax.stop_gradient((A, start, until))
    pairs, residuals, converged = solve(pose(fixed), key, k, start, *until)
    sides, T = attach(
        partial(_rule, pose=pose),
        (A.for_rule(), pairs.norm, until.rtol),
        (pairs.sides, jnp.diag(pairs.values).astype(A.dtype)),
    )
    return Subspace(tuple(map(adjoint, sides)), T, residuals, converged, pairs.norm)


def _rule(inputs: tuple, outputs: tuple, tangents: tuple, pose: Pose) -> tuple:
    (matrix, norm, rtol), (sides, T) = inputs, outputs
    A, norm = matrix.value, lax.stop_gradient(norm)
    scale = inverse_power(norm)

    def both_images(A: Products, blocks: Sides) -> Sides:
        return Singular(A.for_tangents()).images(blocks)

    def averaged(pair: Sides) -> Sides:
        return pair if len(sides) == 2 else (pair[0] / 2 + pair[1] / 2,)

    moved = matrix.tangent_of(partial(both_images, blocks=sides), tangents[0])
    dT = gram(sides[0], moved[0])

    def left_side(images: Callable, sides: Sides, T: Array, blocks: Sides) -> Sides:
        """The equations' operator. Within the spans it is ±I, to stay definite."""
        outer = _outside(sides, blocks)
        rotated = averaged((matmul(adjoint(T), outer[0]), matmul(T, outer[-1])))
        signs = pose(A).directions(jnp.diagonal(lax.stop_gradient(T)).real)[:, None]
        return jax.tree.map(
            lambda X, PX, XT, AX: scale_by(XT - AX, scale) + scale_by(X - PX, signs),
            *(blocks, outer, rotated, _outside(sides, images(outer))),
        )

    def solved(_: Callable, right_side: Sides) -> Sides:
        fixed, *solution = lax.stop_gradient((A, sides, T))
        operator = partial(left_side, pose(fixed).images, *solution)
        size = jnp.maximum(norm * scale, 1)  # of the operator, even where A is zero
        noise = least_gap(jnp.diagonal(solution[1]).real * scale, size)
        return conjugate_residuals(operator, right_side, rtol, noise)

    def transposed(_: Callable, right_side: Sides) -> Sides:
        return jax.tree.map(jnp.conj, solved(_, jax.tree.map(jnp.conj, right_side)))

    d_sides = lax.custom_linear_solve(
        partial(left_side, lambda X: averaged(both_images(A, X)), sides, T),
        tuple(scale_by(X, scale) for X in _outside(sides, averaged(moved))),
        solved,
        transposed,
    )
    return _outside(sides, d_sides), averaged((dT, adjoint(dT)))[0]


def _outside(sides: Sides, blocks: Sides) -> Sides:
    return tuple(
        without_range(rows, X)[0] if len(rows) < rows.shape[1] else 0 * X
        for rows, X in zip(sides, blocks, strict=True)
    )
