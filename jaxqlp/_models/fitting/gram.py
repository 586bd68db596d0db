"""The leading eigenpairs of a positive semidefinite matrix, known by its products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqlp._algorithms.lowrank import lowrank
from jaxqlp._operands.matrix_free import Operator


class Gram(NamedTuple):
    """An n×n matrix. `times(None)` is the matrix itself."""

    times: Callable[[Any], Array]
    n: int
    dtype: Any

    def eigenpairs(
        self, key: Array, rank: int, is_whole: bool = False
    ) -> tuple[Array, Array]:
        """At least `rank` falling eigenvalues, or all, and their vectors as columns."""
        if is_whole or not is_low_rank(rank, self.n):
            values, vectors = jnp.linalg.eigh(self.times(None))
            return jnp.maximum(values[::-1], 0), vectors[:, ::-1]
        operator = Operator(self.times, (self.n, self.n), self.dtype, self.times)
        _, values, rows = lowrank(key, operator, rank).svd()
        return values, rows.conj().T


def is_low_rank(rank: int, n: int) -> bool:
    """Whether sampling beats a whole eigendecomposition, which compiles faster."""
    return n > 256 and rank <= n // 6
