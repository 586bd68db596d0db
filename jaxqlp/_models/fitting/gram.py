"""The leading eigenpairs of a Gram matrix, and a quick look at its spectrum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqlp._algorithms.lowrank.lowrank import lowrank
from jaxqlp._base.matmul.layouts import times_block
from jaxqlp._base.xla.lapack import lapack
from jaxqlp._operands.kinds.matrix_free import Operator

_SPARE_PROBES = 16  # enough for a trace that only scales the damping
_SMALL = 256  # up to this order, sampling saves less time than it takes to compile


class Gram(NamedTuple):
    """An n×n matrix. `times(None)` is the matrix itself."""

    times: Callable[[Any], Array]
    n: int
    dtype: Any

    def eigenpairs(
        self, key: Array, rank: int, is_whole: bool = False
    ) -> tuple[Array, Array]:
        """At least `rank` falling eigenvalues, or all, and their vectors as columns."""
        if is_whole or self.n <= _SMALL or rank > self.n // 6:
            values, vectors = lapack(jnp.linalg.eigh, self.times(None))
            return jnp.maximum(values[::-1], 0), vectors[:, ::-1]
        operator = Operator(self.times, (self.n, self.n), self.dtype, self.times)
        # One iteration with a Gram matrix is as good as three with its factor.
        f = lowrank(key, operator, rank, power_iters=1)
        return f.l_values, f.P


def probe_count(rank: int, n: int) -> int | None:
    """How many probes show the tail beyond a rank; None if I is nearly as cheap."""
    count = 3 * rank // 2 + _SPARE_PROBES
    return None if n <= _SMALL or count >= n else count


def probes(key: Array, rank: int, n: int, dtype: Any) -> Array | None:
    """Ω with n rows and E[Ω Ωᴴ] = I; or None for I.

    Ωᴴ C Ω has about C's trace, and within a factor of three its tail beyond the rank.
    """
    if (count := probe_count(rank, n)) is None:
        return None
    signs = jax.random.rademacher(key, (n, count), "int8")
    return signs.astype(dtype) / count**0.5


def times_probes(A: Array, omega: Array | None) -> Array:
    """A Ω, where None stands for the identity."""
    return A if omega is None else times_block(A, omega)
