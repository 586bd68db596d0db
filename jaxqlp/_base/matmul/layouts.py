"""Products with thin blocks, in the layouts that XLA multiplies fastest on a CPU.

Each equals a `matmul`, but may be faster by up to a half. The barriers stop XLA from
folding neighbouring transposes in, and so choosing a slower layout.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import contract
from jaxqlp._base.transforms.numerics import adjoint
from jaxqlp._base.xla.backend import opaque
from jaxqlp._base.xla.thresholds import is_small

# XLA multiplies fastest with a block's long axis last, until that axis is summed
# over and no longer fits the cache. From this length on it is better first.
LONG_AXIS = 16384


def times_block(
    A: Array,
    X: Array,
    precision: lax.Precision = lax.Precision.HIGHEST,
    is_random: bool = False,
) -> Array:
    """A X, for a thin X. A random one is its own dither, which saves up to a sixth."""
    width = X.shape[1]
    if is_small(A.shape) and width % 16 > 8:  # a batch would take twice as long
        padded = opaque(jnp.pad(X, [(0, 0), (0, -width % 16)]))
        return times_block(A, padded, precision)[:, :width]
    if A.shape[1] >= LONG_AXIS or is_small(A.shape):
        return contract("mn,nj->mj", A, X, precision)
    is_plain = is_random and A.dtype == X.dtype
    Yt = contract("jn,mn->jm", opaque(X.T), A, precision, forgiving=is_plain)
    return opaque(Yt).T


def block_times(
    Y: Array,
    A: Array,
    precision: lax.Precision = lax.Precision.HIGHEST,
    is_random: bool = False,
) -> Array:
    """Yᴴ A, for a thin Y. A random one needs no dither unless it is very long."""
    Yh = adjoint(opaque(Y)) if len(Y) >= LONG_AXIS else opaque(adjoint(Y))
    is_plain = is_random and len(Y) < LONG_AXIS and A.dtype == Y.dtype
    B = contract("jm,mn->jn", Yh, A, precision, forgiving=is_plain)
    return opaque(B)
