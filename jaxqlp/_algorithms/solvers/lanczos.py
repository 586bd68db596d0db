"""Block Lanczos with thick restarts, in a basis of fixed size.

A cycle adds blocks to the kept Ritz vectors until the basis is full, and then keeps the
best again. With θ counted towards the wanted end, a run ends when the residuals satisfy

    rᵢ ≤ τ  for i ≤ k,    and    rₖ₊₁ ≤ max(τ, (θₖ − θₖ₊₁) / 8).

The second pair is the guard. It must have grown from this run's random vectors, and
the polynomial that brought it so far would have magnified any better value far more.

Rounding keeps adding copies of a value that is repeated across the cut, and each new
one spoils the residuals of the rest. But residuals have the rank of a block, so once a
block of copies is to spare, enough combinations of them have none.

K. Wu and H. Simon, "Thick-restart Lanczos method for large symmetric eigenvalue
problems" (2000). J. Baglama and L. Reichel, "Restarted block Lanczos bidiagonalization
methods" (2006).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.solvers.problems import Basis, Problem, Sides
from jaxqlp._base.backend import largest, opaque
from jaxqlp._base.contraction import gram, matmul
from jaxqlp._base.control_flow import rarely
from jaxqlp._base.layouts import adjoint_product
from jaxqlp._base.numerics import abs2, adjoint, indices, noise_level, times
from jaxqlp._base.scaling import inverse_power, unit_scale
from jaxqlp._kernels.eigh import constant_eigh

_GUARD = 1 / 8


class Sizes(NamedTuple):
    """How many vectors are wanted, in a block and kept; and the blocks of a cycle."""

    k: int
    block: int
    kept: int
    steps: int

    @property
    def basis(self) -> int:
        return self.kept + self.steps * self.block


class Run(NamedTuple):
    """The state between two cycles."""

    values: Array
    sides: Sides  # the kept vectors; any that are zero come first
    rest: Array  # the next block, not yet orthonormal
    mixing: Array  # b×kept; the kept vectors' residuals are `rest` times it
    inherited: Array  # for each row of the basis, its share from before this run
    is_tied: Array  # with the k-th value, if a block of such copies is to spare
    norm: Array  # the estimate of ‖A‖₂
    cycles: Array
    is_settled: Array

    def leading(self, k: int) -> Array:
        """Rows that span the k best, with the tied ones mixed to have no residual."""

        def untied(_: Array) -> Array:
            Z = jnp.where(self.is_tied[None], self.mixing, 0)
            Z = times(Z, unit_scale(Z))
            G = gram(adjoint(Z))
            # The others are set apart, below all the tied ones or above.
            apart = jnp.where(self.is_tied, 0, jnp.where(indices(len(G)) < k, -1, 1))
            M = G + jnp.diag(apart).astype(G.dtype) * (1 + jnp.trace(G))
            return adjoint_product(constant_eigh(M)[1][:, :k], self.sides[-1])

        return rarely(jnp.any(self.is_tied), untied, self.sides[-1][:k])


def lanczos(
    problem: Problem, sizes: Sizes, run: Run, rtol: Array, limit: Array, guards: Array
) -> Run:
    """Restart until the recurrence's own residuals meet the rule, or `limit` cycles.

    A run that only refines the vectors that it was given has no guard, unless `guards`.
    """
    k, b, kept, steps = sizes

    def cycle(run: Run) -> Run:
        basis, rest = _filled(problem, sizes, run)
        is_unused = jnp.pad(jnp.all(run.sides[0] == 0, axis=1), (0, steps * b))
        values, small, is_live = _ritz(problem, basis.T, is_unused)
        norm = jnp.maximum(run.norm, largest(jnp.where(is_live, values, 0)))
        inherited = matmul(run.inherited, abs2(small[-1]))

        directions = problem.directions(values)
        scores = jnp.where(is_live, directions * values, -jnp.inf)
        ranking = jnp.argsort(-scores)
        is_wanted, cut = jnp.argsort(ranking) < k, scores[ranking[k - 1]]
        is_new = is_live & (inherited < 1 / 2)
        is_spare = is_new & ~is_wanted
        is_guard = _best(scores, is_spare & (directions > 0))
        is_guard |= _best(scores, is_spare & (directions < 0))

        noise = noise_level(basis.T) * norm
        tau = jnp.maximum(rtol / 2 * norm, noise / 12)
        bounds = jnp.maximum(tau, _GUARD * (cut - scores))
        residuals = _lengths(rest, small[0][-b:], norm)
        is_tied = abs(values - values[ranking[k - 1]]) < noise / 2
        is_tied &= jnp.count_nonzero(is_tied & is_spare) >= b
        is_open = (residuals > bounds) & ~is_tied
        is_guarded = guards | jnp.any(is_wanted & is_new)
        is_settled = ~jnp.any(is_open & (is_wanted | (is_guard & is_guarded)))

        order = jnp.lexsort((-scores, ~is_spare, ~is_guard, ~is_wanted))[:kept]
        pairs = zip(small, basis.sides, strict=True)
        return Run(
            values=values[order],
            sides=tuple(adjoint_product(opaque(Y[:, order]), X) for Y, X in pairs),
            rest=rest,
            mixing=small[0][-b:, order],
            inherited=jnp.pad(inherited[order], (0, steps * b)),
            is_tied=is_tied[order],
            norm=norm,
            cycles=run.cycles + 1,
            is_settled=is_settled,
        )

    return lax.while_loop(lambda x: ~x.is_settled & (x.cycles < limit), cycle, run)


def _filled(problem: Problem, sizes: Sizes, run: Run) -> tuple[Basis, Array]:
    """A full basis, and what the image of its last block leaves outside it."""
    _, b, kept, steps = sizes
    sides = tuple(jnp.pad(rows, [(0, steps * b), (0, 0)]) for rows in run.sides)
    empty = jnp.zeros_like(run.rest, shape=(sizes.basis, sizes.basis))
    (sides, T), rest = lax.scan(
        lambda state, at: (problem.advance(*state, at), None),
        (Basis(sides, empty), run.rest),
        kept + b * indices(steps),
    )[0]
    # The first block follows the last one of the cycle before, which is now mixed.
    arrow = matmul(adjoint(run.mixing), T[kept - b : kept, kept : kept + b])
    top = jnp.hstack([jnp.diag(run.values).astype(T.dtype), arrow])
    T = lax.dynamic_update_slice(T, top, (0, 0))
    return Basis(sides, problem.completed(T, run.norm, kept)), rest


def _ritz(problem: Problem, T: Array, is_unused: Array) -> tuple[Array, Sides, Array]:
    """T's values and vectors, and which of them are not those of unused rows.

    Those rows get a value beyond T's own, or they would mix with any that are zero.
    """
    scale = unit_scale(T)
    T = times(T, scale)
    beyond = 1 + 2 * jnp.sqrt(jnp.sum(abs2(T)))
    marks = jnp.diag(jnp.where(is_unused, beyond, 0)).astype(T.dtype)
    values, small = problem.decompose(T + marks)
    return values / scale, small, ~(values > 0.9 * beyond)


def _lengths(rest: Array, mixing: Array, norm: Array) -> Array:
    """Of the residuals: only the last block's image leaves the basis."""
    scale = inverse_power(norm)
    squares = jnp.sum(mixing.conj() * matmul(gram(times(rest, scale)), mixing), axis=0)
    return jnp.sqrt(abs(squares)) / scale


def _best(scores: Array, among: Array) -> Array:
    first = lax.argmax(jnp.where(among, scores, -jnp.inf), 0, jnp.int32)
    return among & (indices(len(scores)) == first)
