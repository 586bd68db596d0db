"""Following the leading part of a matrix that changes from step to step."""

from typing import Any

from jax import Array

from jaxqlp._algorithms.lowrank.lowrank import lowrank
from jaxqlp._algorithms.results.result import QLP, check_factors
from jaxqlp._base.calls.checks import check_ceiling, check_key, key_first
from jaxqlp._operands.conversion import as_operand


@key_first
def track(key: Array, A: Any, previous: QLP, *, fresh: int = 2) -> QLP:
    """Factor A with two products, starting from the factors of a matrix like it.

    Each call is one power iteration, so repeated calls converge to the truncated SVD.
    The result has the shapes of `previous`, and so can be the carry of a `scan`.

    Args:
        key: a PRNG key. Give a new one at each step.
        A: (..., m, n); anything that `lowrank` takes.
        previous: a `QLP` of that shape, with k columns. Those that are not finite,
            as after a matrix with NaN, start again at random.
        fresh: how many random columns look for directions that `previous` lacks.

    Returns:
        A `QLP` with k columns.

    Example:
        >>> key, A = jax.random.key(0), jnp.eye(9, 6)
        >>> f = jaxqlp.lowrank(key, A, 1)
        >>> f = jaxqlp.track(key, jnp.ones((9, 4)) @ A[:4], f)
        >>> f.l_values.round().tolist()
        [6.0]
    """
    key, A = check_key(key), as_operand(A)
    check_factors("previous", previous, A.shape)
    k, p = previous.L.shape[-1], check_ceiling("fresh", fresh, 0)
    return lowrank(key, A, k, p=p, power_iters=0, start=previous.P)
