"""Every public function under every transformation, and on every kind of mesh.

Most faults of this kind show in tracing, which is quick. `test_sharding` runs some.
"""

import functools
import inspect

import jax
import jax.numpy as jnp
import pytest
from jax import P, lax
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType, NamedSharding
from jax.tree_util import Partial

import jaxqlp
from tests.helpers import KEY

M, N, K = 400, 136, 3  # long enough for the kernels that large matrices get


def factors(A):
    """A `QLP` that depends on A, and costs nothing to trace."""
    return jaxqlp.QLP(first_columns(A), jnp.eye(K, dtype=A.dtype), first_columns(A.T))


def first_columns(A):
    spec = P(jax.typeof(A).sharding.spec[0], None)
    ones = jnp.ones((A.shape[1], K), A.dtype)
    return jnp.matmul(A, ones, out_sharding=placed(A, spec))


def square(A):
    ones = jnp.ones((M, N), A.dtype)
    spec = P(*jax.typeof(A).sharding.spec)
    return jnp.matmul(ones.T, A, out_sharding=placed(A, spec))


def placed(A, spec):
    mesh = jax.typeof(A).sharding.mesh
    return NamedSharding(mesh, spec) if mesh.explicit_axes else None


def sparse(A):
    values = jnp.sum(A) * jnp.ones(1000, A.dtype)
    return BCOO((values, jnp.zeros((1000, 2), "int32")), shape=A.shape)


def streamed(key, A, t):
    stream = jaxqlp.Stream.init(key, A.shape, K, dtype=A.dtype)
    return stream.add(A).add_rows(A, (0 * t).astype("int32")).qlp()


def galore(key, A, t):
    optimiser = jaxqlp.optax.galore(0.1, key, rank=K)
    with jax.numpy_dtype_promotion("standard"):  # Optax relies on it
        return optimiser.update(A, optimiser.init(A), A)[0]


def stepped(make):
    def call(key, A, t):
        optimiser, params = make(key, t), [A, A, A.T, t * jnp.ones(3, A.dtype)]
        with jax.numpy_dtype_promotion("standard"):
            return optimiser.update(params, optimiser.init(params), params)[0]

    return call


def small_model(key, A, t):
    W = jaxqlp.LowRank(first_columns(A), first_columns(A.T).T)
    apply = jaxqlp.factored(lambda W, x: jnp.tanh(jnp.einsum("bm,mn->bn", x, W)))
    return apply(W, t * jnp.ones((2, M), A.dtype))


def rounded(key, A, t):
    x = jnp.ones((2, M), A.dtype)
    return jaxqlp.decompress(jaxqlp.quantize(lambda W, x: x @ W, A, x))


def adapted(key, A, t):
    small = jaxqlp.compress(key, A, rank=K, base=t * A)
    trainable, with_bases = jaxqlp.freeze_bases(small)
    return jaxqlp.decompress(with_bases(trainable))


def summed(key, A, t):
    a = t * jaxqlp.LowRank.of(factors(A)) - factors(A)
    return (a @ (a.T @ a)).truncate(2), jaxqlp.rqlp(key, a, 2)


def solved(key, A, t):
    f, b = factors(A), jnp.ones(M, A.dtype)
    return f.solve(b, rtol=t, ridge=t), b @ f, f @ f.P, f.reconstruct(), f.l_values


def gaussian_process(key, A, t):
    kernel = jaxqlp.Kernel(lambda x, y: jnp.exp(-jnp.sum(abs(x - y)) / t), A)
    f, b = jaxqlp.pivoted_cholesky(key, kernel, K, rtol=t), first_columns(A)
    return f, f.solve(b, t), f.logdet(t * jnp.ones(M, t.dtype)), f @ b, kernel @ b


# Each takes a key, a matrix and a tolerance, any of which may be what is transformed.
CALLS = {
    "rqlp": lambda key, A, t: jaxqlp.rqlp(key, A, K, power_iters=1),
    "erqlp": lambda key, A, t: jaxqlp.erqlp(key, A, K),
    "brqlp": lambda key, A, t: jaxqlp.brqlp(key, A, K, b=4, merge=False),
    "lowrank": lambda key, A, t: jaxqlp.lowrank(key, A, 40),
    "adaptive_rqlp": lambda key, A, t: jaxqlp.adaptive_rqlp(key, A, t, 8),
    "qlp": lambda key, A, t: jaxqlp.qlp(A, K),
    "cpqr": lambda key, A, t: jaxqlp.cpqr(A, K, rtol=t),
    "QLP": lambda key, A, t: (f := factors(A)).truncate(2).svd() + f.factors(),
    "QLP.solve": solved,
    "QLP.add_rows": lambda key, A, t: factors(A).add_rows(
        first_columns(A.T).T, (0 * t).astype("int32"), decay=t
    ),
    "qr": lambda key, A, t: (jaxqlp.qr(A), jaxqlp.qr(first_columns(A).T)),
    "track": lambda key, A, t: jaxqlp.track(key, A, factors(A)),
    "LowRank": summed,
    "estimate_error": lambda key, A, t: jaxqlp.estimate_error(key, A, factors(A)),
    "Stream": streamed,
    "centered": lambda key, A, t: [
        jaxqlp.estimate_error(key, jaxqlp.centered(X), factors(A))
        for X in (A, sparse(A))
    ],
    "Operator": lambda key, A, t: [
        jaxqlp.rqlp(key, jaxqlp.Operator(matmat, A.shape, A.dtype), K)
        for matmat in (Partial(jnp.matmul, A), lambda X: A @ X)
    ],
    "Kernel": lambda key, A, t: jaxqlp.lowrank(
        key, jaxqlp.Kernel(lambda x, y: t * jnp.vdot(x, y), A, square(A)), K
    ),
    "pivoted_cholesky": gaussian_process,
    "PivotedCholesky": lambda key, A, t: jaxqlp.pivoted_cholesky(
        key, square(A), K, pivoting="greedy"
    ).reconstruct(),
    "pca": lambda key, A, t: (
        fit := jaxqlp.pca(key, A, K, scale=True)
    ).inverse_transform(fit.transform(A)),
    "pca to a tolerance": lambda key, A, t: jaxqlp.pca(
        key, A, K, rtol=t, weights=t * jnp.ones(M, A.dtype)
    ),
    "eigsh": lambda key, A, t: (
        f := jaxqlp.eigsh(key, square(A), K, rtol=t, start=first_columns(square(A))),
        f.reconstruct(),
    ),
    "svds": lambda key, A, t: (f := jaxqlp.svds(key, A, K, rtol=t), f.reconstruct()),
    "interpolative": lambda key, A, t: jaxqlp.interpolative(key, A, K),
    "cur": lambda key, A, t: jaxqlp.cur(key, A, K),
    "compress": lambda key, A, t: jaxqlp.decompress(jaxqlp.compress(key, A, rank=K)),
    "factored": small_model,
    "quantize": rounded,
    "freeze_bases": adapted,
    "galore": galore,
    "dion": stepped(lambda key, t: jaxqlp.optax.dion(0.1, key, K, mu=t)),
    "powersgd": stepped(lambda key, t: jaxqlp.optax.powersgd(key, K)),
    "map_by_shape": lambda key, A, t: jaxqlp.map_by_shape(
        lambda key, A, t: t * A * jax.random.normal(key, (), A.dtype),
        key,
        [A] * 3,
        [t] * 3,
    ),
}


def total(call):
    """A scalar that depends on every real output."""

    def loss(key, A, t):
        leaves = jax.tree.leaves(call(key, A, t))
        return sum(jnp.sum(x) for x in leaves if x.dtype == A.dtype)

    return loss


def gradient(call):
    return jax.grad(total(call), argnums=1)


def scanned(call):
    def loop(key, A, t):
        step = jax.checkpoint(lambda A, _: (A * total(call)(key, A, t), None))
        return lax.scan(step, A, length=2)[0]

    return gradient(loop)


def one_per_member(position, mapper):
    """Map one argument, and share the other two."""

    def transform(call):
        def member(i, *arguments):
            key, A, t = arguments
            step = i.sum()
            own = (
                jax.random.fold_in(key, step),
                A + step.astype("f4"),
                t + step.astype("f4"),
            )
            chosen = (own[j] if j == position else x for j, x in enumerate(arguments))
            return total(call)(*chosen)[None]

        return lambda *arguments: mapper(member, arguments)

    return transform


def by_vmap(member, arguments):
    return jax.vmap(member, (0, None, None, None))(jnp.arange(4), *arguments)


def by_shard_map(member, arguments):
    mesh, specs = jax.make_mesh((4,), ("x",), (AxisType.Auto,)), (P("x"), P(), P(), P())
    mapped = jax.shard_map(member, mesh=mesh, in_specs=specs, out_specs=P("x"))
    return mapped(jnp.arange(4), *arguments)


def on_mesh(kind, spec, is_set=False):
    def transform(call):
        def traced(key, A, t):
            mesh = jax.make_mesh((2, 2), ("x", "y"), (kind,) * 2)
            A = jax.ShapeDtypeStruct(
                A.shape, A.dtype, sharding=NamedSharding(mesh, spec)
            )
            if not is_set:
                return jax.jit(call).trace(key, A, t)
            with jax.set_mesh(mesh):
                return jax.jit(gradient(call)).trace(key, A, t)

        traced.traces_itself = True
        return traced

    return transform


TRANSFORMATIONS = {
    "grad of scan of checkpoint": scanned,
    **{
        f"{name} over {argument}": one_per_member(position, mapper)
        for name, mapper in (("vmap", by_vmap), ("shard_map", by_shard_map))
        for position, argument in enumerate(("key", "A", "tolerance"))
    },
    "grad of shard_map": lambda f: gradient(one_per_member(0, by_shard_map)(f)),
    "auto mesh": on_mesh(AxisType.Auto, P("x", "y")),
    "explicit rows": on_mesh(AxisType.Explicit, P("x", None)),
    "explicit columns": on_mesh(AxisType.Explicit, P(None, "y")),
    "grad on a set explicit mesh": on_mesh(AxisType.Explicit, P("x", "y"), True),
}
ARGUMENTS = KEY, jax.ShapeDtypeStruct((M, N), "f4"), jax.ShapeDtypeStruct((), "f4")


def shapes(tree):
    return [(x.shape, x.dtype) for x in jax.tree.leaves(tree)]


@functools.cache
def plain_shapes(name):
    return shapes(jax.eval_shape(CALLS[name], *ARGUMENTS))


@pytest.mark.parametrize("how", TRANSFORMATIONS)
@pytest.mark.parametrize("name", CALLS)
def test_traces_with_the_right_shapes(name, how):
    function = TRANSFORMATIONS[how](CALLS[name])
    if not hasattr(function, "traces_itself"):
        function = jax.jit(function).trace
    found = shapes(function(*ARGUMENTS).out_info)
    if "grad" in how:
        assert found == shapes(ARGUMENTS[1])
    elif " over " in how:
        assert [shape[0] for shape, _ in found] == [4]
    else:
        assert found == plain_shapes(name)


@pytest.mark.quick
def test_the_table_has_every_exported_function():
    functions = {x for x in jaxqlp.__all__ if inspect.isfunction(getattr(jaxqlp, x))}
    on_the_host = {"calibrate", "fallbacks", "load", "save", "summary"}
    assert functions - on_the_host - {"decompress"} <= set(CALLS)
