"""Block Lanczos with thick restarts, in a basis of fixed size.

A cycle adds blocks to the kept Ritz vectors until the basis is full, and then keeps the
best again. Each restart leaves the kept vectors up to an eps less orthonormal, which
moves their values. So now and then they are refreshed from new products with A.

Rounding keeps adding copies of a value that is repeated across the cut, and each new
one spoils the residuals of the rest. But residuals have the rank of a block, so once a
block of copies is to spare, enough combinations of them have none.

K. Wu and H. Simon, "Thick-restart Lanczos method for large symmetric eigenvalue
problems" (2000). J. Baglama and L. Reichel, "Restarted block Lanczos bidiagonalization
methods" (2006).
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._algorithms.solvers.problems import Basis, Sides, SpectralProblem
from jaxqlp._algorithms.solvers.ritz import refined, ritz_pairs
from jaxqlp._algorithms.solvers.search import log_gain
from jaxqlp._algorithms.solvers.stopping import Kept, Verdict
from jaxqlp._base.matmul.contraction import gram, matmul
from jaxqlp._base.matmul.layouts import block_times
from jaxqlp._base.transforms.control_flow import cond_if_any
from jaxqlp._base.transforms.numerics import (
    abs2,
    adjoint,
    indices,
    noise_level,
    scale_by,
)
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.scaling import inverse_power, unit_scale
from jaxqlp._kernels.eigh import eigh_no_grad, reorthonormalised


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

    core: Array  # Uᴴ A V for the kept vectors
    sides: Sides  # the kept vectors; any that are zero come first
    rest: Array  # the next block, not yet orthonormal
    mixing: Array  # b×kept; the kept vectors' residuals are `rest` times it
    inherited: Array  # for each row of the basis, its share from before this run
    is_tied: Array  # with the k-th value, if a block of such copies is to spare
    norm: Array  # the estimate of ‖A‖₂
    drift: Array  # the most that the last refresh changed an entry of `core`
    cycles: Array
    search_left: Array  # the log of the magnification that a start still calls for
    verdict: Verdict

    def leading(self, k: int) -> Array:
        """Rows that span the k best, with the tied ones mixed to have no residual."""

        def untied(_: Array) -> Array:
            Z = jnp.where(self.is_tied[None], self.mixing, 0)
            Z = scale_by(Z, unit_scale(Z))
            G = gram(adjoint(Z))
            # The others are set apart, below all the tied ones or above.
            apart = jnp.where(self.is_tied, 0, jnp.where(indices(len(G)) < k, -1, 1))
            M = G + jnp.diag(apart).astype(G.dtype) * (1 + jnp.trace(G))
            return block_times(eigh_no_grad(M)[1][:, :k], self.sides[-1])

        return cond_if_any(jnp.any(self.is_tied), untied, self.sides[-1][:k])


def lanczos(
    problem: SpectralProblem,
    sizes: Sizes,
    run: Run,
    rtol: Array,
    limit: Array,
    guards: Array,
) -> Run:
    """Restart until the verdict ends the run, or for `limit` cycles.

    A run that only refines the vectors that it was given has no guard, unless `guards`.
    """
    k, b, kept, steps = sizes

    def cycle(run: Run) -> Run:
        is_due, refresh = run.verdict.needs_refresh, partial(_refreshed, problem, b)
        sides, core = cond_if_any(is_due, refresh, (run.sides, run.core))
        drift = jnp.where(is_due, largest(core - run.core), run.drift)
        basis, rest = _filled(problem, sizes, run._replace(sides=sides, core=core))
        is_unused = jnp.pad(jnp.all(run.sides[0] == 0, axis=1), (0, steps * b))
        values, small, is_live = ritz_pairs(problem, basis.T, is_unused)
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
        is_tied = abs(values - values[ranking[k - 1]]) < noise / 2
        is_tied &= jnp.count_nonzero(is_tied & is_spare) >= b
        is_unwanted = is_live & ~is_wanted
        gain = log_gain(problem, values / norm, is_unwanted, cut / norm, steps)

        order = jnp.lexsort((-scores, ~is_spare, ~is_guard, ~is_wanted))[:kept]
        rotations = refined(basis.T, values, small, order, norm)
        mixing = adjoint(rotations[0][:, -b:])
        pairs = Kept(
            scores=scores[order],
            residuals=jnp.where(is_tied[order], 0, _lengths(rest, mixing, norm)),
            is_guard=is_guard[order] & (guards | jnp.any(is_wanted & is_new)),
            next_score=scores[ranking[k]],
            norm=norm,
            noise=noise,
            drift=drift,
        )
        return Run(
            core=matmul(rotations[0], basis.T, adjoint(rotations[-1])),
            sides=tuple(map(matmul, rotations, basis.sides)),
            rest=rest,
            mixing=mixing,
            inherited=jnp.pad(inherited[order], (0, steps * b)),
            is_tied=is_tied[order],
            norm=norm,
            drift=drift,
            cycles=run.cycles + 1,
            search_left=run.search_left - gain,
            verdict=run.verdict.after(pairs, k, rtol, run.search_left > gain),
        )

    return lax.while_loop(lambda x: ~x.verdict.is_over & (x.cycles < limit), cycle, run)


def _refreshed(
    problem: SpectralProblem, b: int, kept: tuple[Sides, Array]
) -> tuple[Sides, Array]:
    """The kept vectors orthonormal again, and their Uᴴ A V from new products.

    These take b vectors at a time, so they need no more memory than a step's.
    """
    sides, count = tuple(map(reorthonormalised, kept[0])), len(kept[1])
    blocks = tuple(
        jnp.pad(X, [(0, -count % b), (0, 0)]).reshape(-1, b, X.shape[1]) for X in sides
    )
    columns = lax.map(lambda block: gram(sides[0], problem.images(block)[0]), blocks)
    return sides, jnp.moveaxis(columns, 0, 1).reshape(count, -1)[:, :count]


def _filled(problem: SpectralProblem, sizes: Sizes, run: Run) -> tuple[Basis, Array]:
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
    top = jnp.hstack([run.core, arrow])
    T = lax.dynamic_update_slice(T, top, (0, 0))
    return Basis(sides, problem.completed(T, run.norm, kept)), rest


def _lengths(rest: Array, mixing: Array, norm: Array) -> Array:
    """The residuals' norms. Only the last block's image leaves the basis."""
    scale = inverse_power(norm)
    G = gram(scale_by(rest, scale))
    squares = jnp.sum(mixing.conj() * matmul(G, mixing), axis=0)
    return jnp.sqrt(abs(squares)) / scale


def _best(scores: Array, among: Array) -> Array:
    first = lax.argmax(jnp.where(among, scores, -jnp.inf), 0, jnp.int32)
    return among & (indices(len(scores)) == first)
