"""A product that is split, looped or sharded has the statistics of its plain form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import PartitionSpec as P

import jaxqlp
from tests.helpers import KEY, assert_close, distance, normal
from tests.models import rewrites, zoo
from tests.models.calibration.plain_form import assert_plain_statistics, gram
from tests.models.rewrites import column_blocks, matmul, row_blocks, sharded

pytestmark = pytest.mark.usefixtures("standard_promotion")

W = normal((16, 16), seed=1)


@pytest.mark.parametrize(
    "wraps",
    [[column_blocks] * 2, [sharded("columns")], [sharded("rows")]],
    ids=["split", "column-parallel", "row-parallel"],
)
def test_inputs_of_rank_four_need_rank_four(wraps):
    product = matmul
    for wrap in wraps:
        product = wrap(product)
    W = normal((64, 64), seed=1)
    x = normal((16, 16, 4)) @ normal((4, 64), seed=2)
    seen = jaxqlp.calibrate(product, W, [x])
    small = jaxqlp.compress(KEY, W, rank=4, calibration=seen)
    assert distance(x @ small.reconstruct(), x @ W) < 1e-4


@pytest.mark.parametrize("shape", [(8, 12), (12, 8)])
@pytest.mark.parametrize("check_vma", [True, False])
@pytest.mark.parametrize("layout", rewrites.LAYOUTS)
def test_on_a_mesh(layout, check_vma, shape):
    assert_plain_statistics(sharded(layout, check_vma)(matmul), shape, masked=True)


@pytest.mark.parametrize("shape", [(8, 12), (12, 8)])
def test_tiles(shape):
    assert_plain_statistics(column_blocks(row_blocks(matmul)), shape)


def test_column_blocks_need_no_gradient():
    assert_plain_statistics(column_blocks(matmul), (12, 8), loss=False)


def statistics(apply, params, x=zoo.X):
    return jaxqlp.calibrate(apply, params, [x], loss=zoo.loss)[""].statistics


def test_scanned_layers_and_ragged_experts_in_blocks():
    def scanned(product):
        return lambda W, x: lax.scan(lambda x, W: (product(W / 4, x), None), x, W)[0]

    def ragged(W, x):
        return jnp.hstack([zoo.ragged(half, x) for half in jnp.split(W, 2, axis=2)])

    stack = normal((2, 16, 16), seed=1)
    for split, plain in [
        (scanned(column_blocks(matmul)), scanned(matmul)),
        (ragged, zoo.ragged),
    ]:
        assert_close(statistics(split, stack), statistics(plain, stack), 1e-5)


def test_a_table_split_by_features():
    def looked_up(table, ids):
        return table[ids]

    split = jax.shard_map(
        looked_up,
        mesh=rewrites.mesh(),
        in_specs=(P(None, "y"), P()),
        out_specs=P(None, None, "y"),
    )
    table = normal((32, 16))
    assert_close(*(statistics(f, table, zoo.IDS) for f in (split, looked_up)), 1e-5)


def test_repeated_columns_count_once():
    def before(W, x):
        return x @ jnp.repeat(W, 2, axis=1)

    def after(W, x):
        return jnp.repeat(x @ W, 2, axis=2)

    assert_close(statistics(before, W), statistics(after, W), 1e-5)


def test_a_real_weight_with_complex_data():
    x = normal((5, 16), np.complex64)
    seen = jaxqlp.calibrate(matmul, W, [x])[""].statistics["outputs"]
    assert distance(seen["gram"], gram(x @ W).real) < 1e-5


@pytest.mark.parametrize(
    ("apply", "options", "parts"),
    [
        (
            lambda W, x: x @ W[:, :8] + (x * x) @ W[:, 8:],
            {},
            [zoo.X @ (W * (np.arange(16) < 8)), zoo.X**2 @ (W * (np.arange(16) >= 8))],
        ),
        (
            lambda W, x: (x[..., :8] @ W[:8]) * (x[..., 8:] @ W[8:]),
            {},
            [zoo.X[..., :8] @ W[:8], zoo.X[..., 8:] @ W[8:]],
        ),
        (
            row_blocks(matmul),
            {"gradients": False},
            [zoo.X[..., :8] @ W[:8], zoo.X[..., 8:] @ W[8:]],
        ),
        (
            lambda W, x: x @ W[:, :8] + x[0] @ W[:, 8:],
            {},
            [zoo.X @ (W * (np.arange(16) < 8)), zoo.X[0] @ (W * (np.arange(16) >= 8))],
        ),
    ],
    ids=["other inputs", "not added", "no gradient", "fewer samples"],
)
def test_pieces_that_are_no_product_are_counted_apart(apply, options, parts):
    with pytest.warns(UserWarning, match=r"\['w'\] in pieces"):
        seen = jaxqlp.calibrate(
            lambda p, x: apply(p["w"], x), {"w": W}, [zoo.X], **options
        )
    found = seen["w"].statistics["outputs"]["gram"]
    assert distance(found, sum(map(gram, parts))) < 1e-5


def test_pieces_with_their_samples_in_other_orders_are_named():
    with pytest.warns(UserWarning, match="in pieces"):
        jaxqlp.calibrate(row_blocks(rewrites.sorted_samples(matmul)), W, [zoo.X])


def test_a_table_split_by_rows_is_named():
    def apply(table, ids):
        low, high = table[:16][ids % 16], table[16:][ids % 16]
        return jnp.where(ids[..., None] < 16, low, high)

    with pytest.warns(UserWarning, match="looked up in separate parts"):
        jaxqlp.calibrate(apply, normal((32, 16)), [zoo.IDS])
