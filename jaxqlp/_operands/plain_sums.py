"""Thin products at the speed of reading A, for a method that corrects its rounding."""

import dataclasses
from functools import partial

import jax
from jax import Array, lax

from jaxqlp._base.backend import is_small
from jaxqlp._base.layouts import plain_adjoint_times_block, plain_times_block
from jaxqlp._base.slabs import on_one_cpu
from jaxqlp._operands.dense import Dense
from jaxqlp._operands.products import Products


def with_plain_sums(A: Products) -> Products:
    """The same constant matrix, with any large array in it multiplied roughly."""
    return A.with_each(Dense, lambda x: x if is_small(x.shape) else _PlainSums(x.array))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _PlainSums(Dense):
    def _times(self, X: Array, precision: lax.Precision) -> Array:
        usual = partial(super()._times, precision=precision)
        quick = partial(plain_times_block, self.entries)
        return on_one_cpu(X, then=quick, otherwise=usual)

    def _adjoint_times(self, Y: Array, precision: lax.Precision) -> Array:
        usual = partial(super()._adjoint_times, precision=precision)
        quick = partial(plain_adjoint_times_block, self.entries)
        return on_one_cpu(Y, then=quick, otherwise=usual)
