"""Compressed weights in a program that `jax.export` stores, for any batch size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export, lax

import jaxqlp
from tests.helpers import assert_close, normal

pytestmark = pytest.mark.usefixtures("standard_promotion")

N, RANK = 16, 4


def weights(*stack):
    """Each kind of weight, and the arrays that they stand for."""
    left, right = normal((*stack, N, RANK)) / 4, normal((*stack, RANK, N), seed=1)
    pivots = np.broadcast_to(np.float32(np.arange(N) < RANK) - 0.5, (*stack, N))
    values = (3 * normal((*stack, N, N), seed=2)).clip(-8, 7).astype(np.int8)
    scale = np.full((*stack, 2, N), 1 / 16, jnp.bfloat16)
    rounded = jaxqlp.Quantized(
        values.astype(jnp.int4), scale, None, None, (8, 1), 4, "float32"
    )
    small = [
        jaxqlp.LowRank(left, right),
        jaxqlp.FactoredWeight(left, right[..., RANK:], pivots, "rc"),
        rounded,
        jaxqlp.CorrectedWeight(rounded, jaxqlp.LowRank(left, right)),
    ]
    pivoted = np.concatenate([left, left @ right[..., RANK:]], -1)
    base = np.float32(values) / 16
    return jax.device_put(small), [left @ right, pivoted, base, base + left @ right]


def operators(W, x, ids):
    return x @ W, W @ x.T, x[:, None] @ W, W[ids]


def model(W, x, ids):
    return (
        jnp.einsum("bi,oi->bo", x, W),
        jnp.take(W, ids, axis=0) @ W,
        W.T[ids],
        lax.conv(x[:, :, None], W[:, :, None], (1,), "VALID"),
        jnp.einsum("bi,bio->bo", x, jnp.broadcast_to(W, (x.shape[0], N, N))),
        x @ jnp.tanh(W),
    )


def stacked_model(W, x, ids):
    sizes = jnp.array([1, 0, 0]) * x.shape[0]
    return (
        lax.scan(lambda x, W: (jnp.tanh(x @ W), None), x, W)[0],
        jnp.einsum("bi,bio->bo", x, W[ids]),
        lax.ragged_dot(x, W, sizes.astype("int32")),
    )


def formed(W, x, ids):
    return x @ jaxqlp.decompress(W)


@pytest.mark.parametrize("batch", ["5", "b"])
@pytest.mark.parametrize("function", [operators, model, stacked_model, formed])
def test_a_stored_program_agrees_with_the_dense_one(function, batch):
    small, dense = weights(3) if function is stacked_model else weights()
    run = jaxqlp.factored(function) if "model" in function.__name__ else function

    def each(run):
        return jax.jit(lambda weights, *data: [run(W, *data) for W in weights])

    data = normal((5, N), seed=3), np.int32([2, 0, 1, 1, 2])
    types = export.symbolic_args_specs(data, (f"{batch}, _", batch))
    stored = export.export(each(run))(small, *types).serialize()
    found = export.deserialize(stored).call(small, *data)
    assert_close(found, each(function)(dense, *data), 1e-5)


def test_symbolic_sizes_form_no_weight():
    def apply(W, x, ids):
        rows = W[: x.shape[1]], lax.dynamic_slice_in_dim(W, 2, x.shape[1])
        return (
            x @ rows[0],
            x @ rows[1],
            W[ids] @ W,
            jax.vmap(lambda x: x @ W[:3])(x[..., :3]),
        )

    def checked(weights, *data):
        assert [jaxqlp.fallbacks(apply, W, *data) for W in weights] == [{}] * 4
        return [jaxqlp.factored(apply)(W, *data) for W in weights]

    (small, dense), data = weights(), (normal((5, 6)), np.int32([2, 0, 1, 1, 2]))
    types = export.symbolic_args_specs(data, ("b, t", "b"), ["t <= 8", "t >= 3"])
    stored = export.export(jax.jit(checked))(small, *types).serialize()
    found = export.deserialize(stored).call(small, *data)
    assert_close(found, [apply(W, *data) for W in dense], 1e-5)
