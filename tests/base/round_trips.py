"""For each entry point, a function that takes a matrix of rank K apart and rebuilds it.

So the right answer is the matrix itself, whatever transformation it goes through.
"""

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO
from jax.tree_util import Partial

import jaxqlp
from tests.helpers import KEY

K = 3


def each(function):
    """For what takes no batch of its own."""
    return jnp.vectorize(function, signature="(m,n)->(m,n)")


def adjoint(X):
    return X.mT.conj()


def by_cpqr(A):
    Q, R, perm = jaxqlp.cpqr(A, K, rtol=1e-4)
    return jnp.take_along_axis(Q @ R, jnp.argsort(perm)[..., None, :], -1)


def by_methods(A):
    f = jaxqlp.qlp(A, K).truncate(K)
    (U, S, Vh), (left, right) = f.svd(), f.factors()
    error = jaxqlp.estimate_error(KEY, 2 * A, f)  # about ‖A‖, which is 1.2
    ways = (
        U @ (S[..., None].astype(A.dtype) * Vh),
        left @ right,
        f @ f.solve(A, rtol=1e-4),
        f.Q @ (adjoint(f.Q) @ f),
    )
    return jnp.where(abs(error - 1.2)[..., None, None] < 0.6, sum(ways) / 4, 0)


def by_pca(A, **options):
    fit = jaxqlp.pca(KEY, A, K, **options)
    return fit.inverse_transform((fit.transform(A) + fit.scores) / 2)


def by_eigsh(A):
    V = jaxqlp.eigsh(KEY, adjoint(A) @ A, K)[1]
    return A @ V @ adjoint(V)


def by_interpolative(A):
    columns, X = jaxqlp.interpolative(KEY, A, K)
    return jnp.take_along_axis(A, columns[..., None, :], -1) @ X


def by_cur(A):
    columns, U, rows = jaxqlp.cur(KEY, A, K)
    C = jnp.take_along_axis(A, columns[..., None, :], -1)
    return C @ U @ jnp.take_along_axis(A, rows[..., None], -2)


def by_stream(A):
    stream = jaxqlp.Stream.init(KEY, A.shape, K, dtype=A.dtype)
    return stream.add(A / 2).add_rows(A / 2, 0).qlp().reconstruct()


def by_operator(A):
    operator = jaxqlp.Operator(Partial(jnp.matmul, A), A.shape, A.dtype)
    return jaxqlp.brqlp(KEY, operator, K, b=4).reconstruct()


def by_sparse(A):
    *batch, m, n = A.shape
    places = jnp.indices((m, n), "int32").reshape(*[1] * len(batch), 2, -1).mT
    sparse = BCOO((jax.lax.collapse(A, len(batch)), places), shape=A.shape)
    f = jaxqlp.erqlp(KEY, jaxqlp.centered(sparse), K)
    return f.reconstruct() + A.mean(axis=-2, keepdims=True)


ROUND_TRIPS = {
    "rqlp": lambda A: jaxqlp.rqlp(KEY, A, K, power_iters=1).reconstruct(),
    "brqlp of an Operator": each(by_operator),
    "erqlp of a centred BCOO": by_sparse,
    "lowrank": lambda A: jaxqlp.lowrank(KEY, A, K).reconstruct(),
    "adaptive_rqlp": lambda A: jaxqlp.adaptive_rqlp(KEY, A, 0.01, 8).qlp.reconstruct(),
    "cpqr": by_cpqr,
    "qlp, its methods and estimate_error": by_methods,
    "Stream": each(by_stream),
    "pca": by_pca,
    "eigsh": by_eigsh,
    "svds": lambda A: jaxqlp.svds(KEY, A, K).reconstruct(),
    "interpolative": by_interpolative,
    "cur": by_cur,
}
