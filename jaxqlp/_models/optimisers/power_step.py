"""The power iteration that Dion and PowerSGD take on each matrix at each step."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.layouts import block_times, times_block
from jaxqlp._base.transforms.numerics import (
    adjoint,
    divide_or_zero,
    epsilon,
    finite_part,
    generic_integers,
    noise_level,
    scale_by,
)
from jaxqlp._base.xla.backend import largest
from jaxqlp._base.xla.scaling import column_norms
from jaxqlp._kernels.qr import orthonormalise


class PowerStep(NamedTuple):
    """B ≈ P Rᴴ. If B is not finite, R and `unit` are NaN."""

    P: Array  # (m, r), orthonormal
    R: Array  # (n, r)
    norms: Array  # (1, r), of R's columns
    unit: Array  # R with unit columns, or zero ones where it is only rounding error
    basis: Array  # the next V
    is_finite: Array

    def buffer(self, new: Array, old: Array) -> Array:
        """The next buffer. A step that is not finite leaves no trace."""
        return jnp.where(self.is_finite, new, finite_part(old))


def power_step(B: Array, V: Array, axis_name: Any = None) -> PowerStep:
    """P = orth(B V) and R = BᴴP, with both products averaged over `axis_name`.

    V keeps its own column where R's has no direction.
    """
    mean = (
        (lambda X: X) if axis_name is None else partial(lax.pmean, axis_name=axis_name)
    )
    V = finite_part(V)
    P, _ = orthonormalise(mean(times_block(B, _dithered(V))))
    R = mean(adjoint(block_times(P, B)))
    norms = column_norms(R)[None]
    is_finite = jnp.sum(0 * norms) == 0
    is_live = is_finite & (norms > noise_level(norms.T) * largest(norms))
    R = jnp.where(is_finite, R, jnp.nan)
    unit = scale_by(R, divide_or_zero(jnp.ones_like(norms), norms, is_live))
    return PowerStep(P, R, norms, unit, jnp.where(is_live, unit, V), is_finite)


def _dithered(V: Array) -> Array:
    """V, moved by a few roundings in a generic direction.

    Power iteration never finds what V is exactly orthogonal to, such as a block that
    had no gradient before. From this much it grows by (σ_new / σ_old)² at each step.
    """
    size = 4 * epsilon(V) / len(V) ** 0.5
    return V + generic_integers(*V.shape).astype(V.dtype) * (size * 2.0**-31)
