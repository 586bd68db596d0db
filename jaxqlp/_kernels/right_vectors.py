"""The leading right singular subspace of a tall matrix, by a full SVD of its core.

Differentiating X's QR would divide by every singular value. The rule here is that of
the eigenvectors V of XᴴX, which needs only the gaps across the cut. With Z = X V,

    dV = V Ω,    Ω Λ − Λ Ω = Zᴴ dX V + (Zᴴ dX V)ᴴ  across the cut,

and Λ = ZᴴZ stays block diagonal. Values come from the SVD, so nothing is squared.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.derivative_rules import attach
from jaxqlp._base.transforms.numerics import (
    adjoint,
    epsilon,
    indices,
    noise_level,
    scale_by,
)
from jaxqlp._base.xla.backend import largest
from jaxqlp._kernels.eigh import eigen_tangents
from jaxqlp._kernels.qr import orthonormalise
from jaxqlp._kernels.svd import resolved, svd_no_grad
from jaxqlp._kernels.units import Units, value_shares


def leading_right_vectors(X: Array, k: int) -> Array:
    """k orthonormal columns. Their derivative moves only their span."""
    return right_vectors_in_units(X, k)[0]


def right_vectors_in_units(X: Array, k: int) -> tuple[Array, Units]:
    """`leading_right_vectors` V, and the `Units` of X V as shares of its norm."""
    # Short columns keep their digits if they come last, and the SVD is of Rᴴ.
    order = jnp.argsort(-largest(X, axis=0))
    Q, R = orthonormalise(lax.stop_gradient(X)[:, order])
    svd = svd_no_grad(adjoint(R))
    U, V = matmul(Q, svd.V), svd.U[jnp.argsort(order)]
    by_columns, by_rows = (value_shares(svd.values, side) for side in (V, U))
    # X V cancels a large row only to eps², so rows count up to a point.
    by_rows = jnp.maximum(by_rows, epsilon(X) ** 0.5)
    if k < len(V):
        known = scale_by(U, svd.values[None]), jnp.minimum(by_columns, by_rows)
        V, _ = attach(partial(_rule, k=k), (X, svd.scale, *known), (V, svd.sigma**2))
    return V[:, :k], Units(by_columns[:k], by_rows[:k])


def _rule(inputs: tuple, outputs: tuple, tangents: tuple, k: int) -> tuple:
    (X, scale, known, shares), (V, squares), (dX, *_) = inputs, outputs, tangents
    Z, dZ = (scale_by(matmul(Y, V), scale) for Y in (X, dX))
    Z = known + (Z - lax.stop_gradient(Z))  # a large row would cancel in the product
    F = matmul(adjoint(Z), dZ)
    sigma, leads = jnp.sqrt(lax.stop_gradient(squares)), indices(len(V)) < k
    has_gap = resolved(sigma, -1, noise_level(V), shares)
    apart = has_gap & (leads[:, None] != leads[None])
    return eigen_tangents(V, squares, F + adjoint(F), apart)
