"""Thin products at the speed of reading A, for a method that corrects its rounding."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.matmul.layouts import LONG_AXIS, block_times, times_block
from jaxqlp._base.transforms.numerics import adjoint
from jaxqlp._base.transforms.trees import with_each
from jaxqlp._base.xla.backend import opaque
from jaxqlp._base.xla.platforms import for_platform
from jaxqlp._base.xla.thresholds import is_small
from jaxqlp._operands.kinds.dense import Dense
from jaxqlp._operands.products import Products


def with_plain_sums(A: Products) -> Products:
    """The same constant matrix, with unsplit sums for any large array in it."""
    return with_each(
        A, Dense, lambda x: x if is_small(x.shape) else _PlainSums(x.array)
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _PlainSums(Dense):
    def _times(self, X: Array, precision: lax.Precision) -> Array:
        accurate = partial(super()._times, precision=precision)
        quick = partial(_times_block, self.entries)
        return for_platform(X, one_cpu=quick, default=accurate)

    def _adjoint_times(self, Y: Array, precision: lax.Precision) -> Array:
        accurate = partial(super()._adjoint_times, precision=precision)
        quick = partial(_adjoint_times_block, self.entries)
        return for_platform(Y, one_cpu=quick, default=accurate)


def _times_block(A: Array, X: Array) -> Array:
    """A X in one sum. For up to 4, 8 or 16 columns, that is twice as fast."""
    width = X.shape[1]
    if width > 16 or len(X) >= LONG_AXIS:
        return times_block(A, X)
    spare = 0 if width <= 4 else -width % 8
    X = opaque(jnp.pad(X, [(0, 0), (0, spare)]))
    return opaque(matmul(A, X, forgiving=True))[:, :width]


def _adjoint_times_block(A: Array, Y: Array) -> Array:
    """Aᴴ Y in runs of rows that divide A evenly, so that none of it is copied."""
    (m, width), runs = Y.shape, range(512, 63, -1)
    run = next((r for r in runs if m % r == 0), None)
    if width > 8 or run is None:
        return adjoint(block_times(Y, A))
    Yh = opaque(adjoint(Y.reshape(-1, run, width)))
    terms = jnp.matmul(Yh, A.reshape(len(Yh), run, -1), precision="highest")
    return adjoint(opaque(terms).sum(axis=0))
