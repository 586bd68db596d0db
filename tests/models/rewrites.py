"""Ways to write x @ W. Each takes the product that it builds on, and returns another.

x has the shape (batch, tokens, features).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P


def mesh():
    return jax.make_mesh((2, 2), ("x", "y"), axis_types=(AxisType.Auto,) * 2)


def matmul(W, x):
    return x @ W


def weight_first(W, x):
    return jnp.einsum("oi,bti->obt", W.T, x).transpose(1, 2, 0)


def by_heads(W, x):
    y = jnp.einsum("bti,ihk->bthk", x, W.reshape(len(W), 2, -1))
    return lax.collapse(y, 2, 4)


def ragged(W, x):
    rows = lax.collapse(x, 0, 2)
    y = lax.ragged_dot(rows, W[None], np.array([len(rows)], np.int32))
    return y.reshape(*x.shape[:2], -1)


def convolved(W, x):
    numbers = ("NWC", "WIO", "NWC")
    return lax.conv_general_dilated(x, W[None], (1,), "SAME", dimension_numbers=numbers)


def concatenated(W, x):
    return (x @ (W.dtype.type(2) * jnp.hstack([W, np.ones(W.shape, W.dtype)])))[
        ..., : W.shape[1]
    ] / 2


def stacked(W, x):
    return jnp.einsum("bti,eio->ebto", x, jnp.stack([np.ones(W.shape, W.dtype), W]))[1]


def batched_row_blocks(W, x):
    x, W = x.reshape(*x.shape[:2], 2, -1), W.reshape(2, -1, W.shape[1])
    return jnp.einsum("bthi,hio->btho", x, W).sum(2)


def scaled(product):
    return lambda W, x: product(-W / W.dtype.type(4), x) * -4


def cast(product):
    return lambda W, x: product(jnp.array(W, x.dtype, copy=True), x)


def conjugated(product):
    return lambda W, x: product(W.conj(), x.conj()).conj()


def reversed_rows(product):
    return lambda W, x: product(W[::-1], x[..., ::-1])


def shuffled_columns(product):
    def run(W, x):
        order = np.random.default_rng(0).permutation(W.shape[1]).astype(np.int32)
        return product(W[:, order], x)[..., np.argsort(order).astype(np.int32)]

    return run


def column_blocks(product):
    return lambda W, x: jnp.concatenate(
        [product(block, x) for block in jnp.split(W, 2, axis=1)], -1
    )


def row_blocks(product):
    def run(W, x):
        h = len(W) // 2
        return product(W[:h], x[..., :h]) + product(W[h:], x[..., h:])

    return run


def looped_column_blocks(product):
    def run(W, x):
        blocks = W.reshape(len(W), 2, -1).swapaxes(0, 1)
        return jnp.concatenate(lax.map(lambda block: product(block, x), blocks), -1)

    return run


def looped_row_blocks(product):
    def run(W, x):
        h = len(W) // 2

        def term(i):
            block = lax.dynamic_slice_in_dim(W, i * h, h)
            return product(block, lax.dynamic_slice_in_dim(x, i * h, h, 2))

        return lax.map(term, jnp.arange(2)).sum(0)

    return run


def backwards_in_time(product):
    def run(W, x):
        def step(_, x):
            return None, product(W, x[:, None])[:, 0]

        return lax.scan(step, None, x.swapaxes(0, 1), reverse=True)[1].swapaxes(0, 1)

    return run


def sorted_samples(product):
    def run(W, x):
        rows = lax.collapse(x, 0, 2)
        order = jnp.argsort(rows[:, 0].real)
        y = product(W, rows[order].reshape(x.shape))
        return lax.collapse(y, 0, 2)[jnp.argsort(order)].reshape(y.shape)

    return run


def time_first(product):
    return lambda W, x: product(W, x.swapaxes(0, 1)).swapaxes(0, 1)


def branched(product):
    return lambda W, x: lax.cond(
        jnp.isnan(x).any(), lambda: product(W, 2 * x), lambda: product(W, x)
    )


def with_custom_jvp(product):
    function = jax.custom_jvp(product)
    function.defjvp(lambda primals, tangents: jax.jvp(product, primals, tangents))
    return function


def with_custom_vjp(product):
    function = jax.custom_vjp(product)
    function.defvjp(
        lambda W, x: (product(W, x), (W, x)),
        lambda saved, g: jax.vjp(product, *saved)[1](g),
    )
    return function


def once_in_a_while_loop(product):
    def run(W, x):
        y = jnp.zeros((*x.shape[:2], W.shape[1]), x.dtype)
        return lax.while_loop(
            lambda carry: carry[0], lambda _: (False, product(W, x)), (True, y)
        )[1]

    return run


def resharded(product):
    split = NamedSharding(mesh(), P("x", "y"))
    return lambda W, x: product(lax.with_sharding_constraint(W, split), x)


def sharded(layout, check_vma=True):
    """On a 2×2 mesh, with the batch split along "x" and the weight as named."""

    def wrap(product):
        def gathered(W, x):
            return product(lax.all_gather(W, "x", tiled=True), x)

        body, in_specs, out_specs = {
            "replicated": (product, (P(), P("x")), P("x")),
            "columns": (product, (P(None, "y"), P("x")), P("x", None, "y")),
            "rows": (
                lambda W, x: lax.psum(product(W, x), "y"),
                (P("y"), P("x", None, "y")),
                P("x"),
            ),
            "gathered": (gathered, (P("x"), P("x")), P("x")),
        }[layout]
        return jax.shard_map(
            body,
            mesh=mesh(),
            in_specs=in_specs,
            out_specs=out_specs,
            check_vma=check_vma,
        )

    return wrap


PRODUCTS = [matmul, weight_first, by_heads, concatenated, stacked, batched_row_blocks]
SPLITS = [column_blocks, row_blocks, looped_column_blocks, looped_row_blocks]
MOVES = [
    *(scaled, cast, conjugated, reversed_rows, shuffled_columns),
    *(backwards_in_time, sorted_samples, time_first),
]
CALLS = [jax.jit, jax.checkpoint, branched, with_custom_jvp, with_custom_vjp]
LAYOUTS = ["replicated", "columns", "rows", "gathered"]
