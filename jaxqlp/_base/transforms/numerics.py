"""Small numerical helpers that every kernel shares."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.transforms.derivative_rules import attach


def adjoint(X: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    return X.mT.conj()


def abs2(x: Array) -> Array:
    """The squared magnitude, without the square root that complex `abs` takes."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def scale_by(x: Array, factor: Array | float) -> Array:
    """Broadcast `x * factor` for a real or boolean factor, under strict promotion."""
    return x * jnp.broadcast_to(factor, x.shape).astype(x.dtype)


def scale_rows(X: Array, factors: Array | None) -> Array:
    """Each row times its real factor. None stands for ones."""
    return X if factors is None else scale_by(X, factors[:, None])


def epsilon(x: Array) -> float:
    """The machine epsilon of x's dtype."""
    return float(jnp.finfo(x.dtype).eps)


def noise_level(R: Array) -> float:
    """The size, relative to its norm, below which R's diagonal is rounding error."""
    return epsilon(R) * (16 + 4 * len(R) ** 0.5)


def tie_level(x: Array) -> float:
    """The relative gap between equal values that rounding moved by 100 eps each.

    It covers their squares too.
    """
    return 512 * epsilon(x)


def indices(n: int) -> Array:
    """0, …, n − 1 in int32, whether or not x64 is on."""
    return jnp.arange(n, dtype=jnp.int32)


def diagonal(M: Array) -> Array:
    """The real part of a square matrix's diagonal. `jnp.diagonal` compiles a gather."""
    return lax.slice(M.ravel(), [0], [M.size], [len(M) + 1]).real


def eye(n: int) -> Array:
    """The identity, as a mask."""
    return _offsets(n) == 0


def upper(M: Array) -> Array:
    """A square matrix's upper triangle."""
    return jnp.where(_offsets(len(M)) >= 0, M, 0)


def _offsets(n: int) -> Array:
    """j − i at (i, j). A small one is a constant, so its masks compile no kernel."""
    j = np.arange(n, dtype=np.int32) if n <= 320 else indices(n)
    return jnp.asarray(j[None] - j[:, None])


def take(X: Array, i: Array, axis: int = 0) -> Array:
    """Row or column i, for a traced i known to be in range."""
    return lax.dynamic_index_in_dim(X, i, axis, False, allow_negative_indices=False)


def put(X: Array, i: Array, row: Array) -> Array:
    """X with row i replaced, for a traced i known to be in range."""
    return lax.dynamic_update_index_in_dim(X, row, i, 0, allow_negative_indices=False)


def divide_or_zero(x: Array, y: Array, where: Array) -> Array:
    """`x / y` where asked and zero elsewhere, with no NaN in value or derivative."""
    return jnp.where(where, quotient(x, jnp.where(where, y, 1).astype(x.dtype)), 0)


def quotient(x: Array, y: Array) -> Array:
    """`x / y`. JAX's own derivative forms 1 / y², which leaves the range sooner."""
    return attach(_quotient_rule, (x, y), lax.stop_gradient(x / y))


def _quotient_rule(inputs: tuple, ratio: Array, tangents: tuple) -> Array:
    return (tangents[0] - ratio * tangents[1]) / inputs[1]


def finite_part(x: Array) -> Array:
    """x, with zero for NaN and infinity."""
    return jnp.where(jnp.isfinite(x), x, 0)


def safe_sqrt(x: Array) -> Array:
    """The square root, with a zero derivative at zero instead of an infinite one."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def scrambled(x: Array) -> Array:
    """A hash of uint32, for numbers that only have to be generic.

    It compiles far faster than a random number generator.
    """
    for _ in range(3):
        x = (x ^ (x >> 15)) * np.uint32(0x9E3779B1)
    return x


def generic_integers(rows: int, columns: int) -> Array:
    """A fixed matrix of int32 that pass for uniformly random ones."""
    i, j = (lax.broadcasted_iota(jnp.uint32, (rows, columns), axis) for axis in (0, 1))
    bits = scrambled(scrambled(j + 1) + np.uint32(0x85EBCA6B) * (i + 1))
    return lax.bitcast_convert_type(bits, jnp.int32)


def identity_like(X: Array) -> Array:
    """The identity with as many rows as X. In `shard_map`, it varies as X does."""
    return jnp.zeros_like(X, shape=(len(X), len(X))) + eye(len(X)).astype(X.dtype)
