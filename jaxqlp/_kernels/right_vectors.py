"""The leading right singular subspace of a tall matrix, by a full SVD of its core.

Differentiating X's QR would divide by every singular value. The rule here is that of
the eigenvectors V of XᴴX, which needs only the gaps across the cut. With Z = X V,

    dV = V Ω,    Ω Λ − Λ Ω = Zᴴ dX V + (Zᴴ dX V)ᴴ  across the cut,

and Λ = ZᴴZ stays block diagonal. Values come from the SVD, so nothing is squared.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.backend import largest
from jaxqlp._base.contraction import matmul
from jaxqlp._base.derivative_rules import attach
from jaxqlp._base.numerics import adjoint, diagonal, indices, noise_level, scale_by
from jaxqlp._kernels.eigh import eigen_tangents
from jaxqlp._kernels.qr import orthonormalise
from jaxqlp._kernels.svd import svd_no_grad


def leading_right_vectors(X: Array, k: int) -> Array:
    """k orthonormal columns. Their derivative moves only their span."""
    # Short columns keep their digits if they come last, and the SVD is of Rᴴ.
    order = jnp.argsort(-largest(X, axis=0))
    _, R = orthonormalise(lax.stop_gradient(X)[:, order])
    svd = svd_no_grad(adjoint(R))
    V = svd.U[jnp.argsort(order)]
    if k < len(V):
        V, _ = attach(partial(_rule, k=k), (X, svd.scale), (V, svd.sigma**2))
    return V[:, :k]


def _rule(inputs: tuple, outputs: tuple, tangents: tuple, k: int) -> tuple:
    (X, scale), (V, squares), (dX, _) = inputs, outputs, tangents
    Z, dZ = (scale_by(matmul(Y, V), scale) for Y in (X, dX))
    F = matmul(adjoint(Z), dZ)
    s, leads = jnp.sqrt(diagonal(lax.stop_gradient(squares))), indices(len(V)) < k
    has_gap = abs(s[:, None] - s[None]) > noise_level(V) * s[0]
    apart = has_gap & (leads[:, None] != leads[None])
    return eigen_tangents(V, squares, F + adjoint(F), apart)
