"""Large input of 8 or 16 bits is widened by slabs, and `cpqr` does not copy A."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxqlp
from jaxqlp._base.matmul.contraction import contract
from tests.helpers import (
    KEY,
    as_on_a_gpu,
    assert_close,
    assert_exact,
    branch_of,
    distance,
    eps,
    normal,
    optimised_jit,
    widen,
)

SHAPE = (3001, 2999)  # three slabs, of which the last overlaps


def repeated_rows(dtype, shape=SHAPE):
    """Of rank 5 in any dtype."""
    rows = (30 * normal((5, shape[1])).clip(-4, 4)).astype(dtype)
    return jnp.asarray(rows[np.arange(shape[0]) % 5])


@pytest.mark.parametrize("narrow", [jnp.bfloat16, jnp.float16, jnp.int8])
def test_the_factors_are_exact(narrow):
    A = repeated_rows(narrow)
    factor = optimised_jit(lambda A: (jaxqlp.lowrank(KEY, A, 8), jaxqlp.cpqr(A, 8)))
    for f in factor(A):
        assert_exact(f, np.float32(A))


@pytest.mark.parametrize("scale", [1e-30, 1e30, np.nan])
def test_any_scale(scale):
    A = (repeated_rows(np.float32) * scale).astype(jnp.bfloat16)
    f = jaxqlp.rqlp(KEY, A, 8)
    if np.isnan(scale):
        assert np.isnan(f.L).any()
    else:
        assert_exact(f, np.float32(A))


@pytest.mark.parametrize(
    ("spec", "x", "y"),
    [
        ("mn,nj->mj", SHAPE, (2999, 20)),
        ("mn,jm->jn", SHAPE, (1, 3001)),
        ("bmn,bnj->bmj", (300, 150, 140), (300, 140, 20)),
        ("mn,nj->mj", (200_000, 50), (50, 30)),
    ],
)
def test_products_and_their_gradients(spec, x, y):
    x, y = jnp.asarray(normal(x), jnp.bfloat16), normal(y, seed=1)
    left, right, out = spec.replace("->", ",").split(",")
    einsum, wide = partial(np.einsum, optimize=True), np.float64(x)
    z = einsum(spec, wide, y)

    def both_ways(x, y, z):
        found, pull = jax.vjp(partial(contract, spec), x, y)
        return found, *pull(z)

    found, dx, dy = optimised_jit(both_ways)(x, y, np.float32(z))
    assert distance(found, z) < 20 * eps(y) and dx.dtype == jnp.bfloat16
    assert distance(np.float32(dx), einsum(f"{out},{right}->{left}", z, y)) < 2**-8
    assert distance(dy, einsum(f"{left},{out}->{right}", wide, z)) < 20 * eps(y)


@pytest.mark.parametrize("axes", [("x", None), (None, "x")])
def test_a_sharded_matrix_stays_where_it_is(axes):
    A = repeated_rows(jnp.bfloat16, (3000, 3000))
    A = jax.device_put(A, NamedSharding(Mesh(jax.devices(), "x"), PartitionSpec(*axes)))
    program = jax.jit(partial(jaxqlp.rqlp, KEY, k=8)).lower(A).compile()
    assert_exact(program(A), np.float32(A))
    moves = [x for x in program.as_text().splitlines() if " all-gather(" in x]
    assert not [x for x in moves if "u16[" in x or "bf16[" in x]


@pytest.mark.parametrize(
    "call",
    [
        partial(jaxqlp.lowrank, KEY, k=128),
        partial(jaxqlp.rqlp, KEY, k=16),
        partial(jaxqlp.compress, KEY, rank=16),
    ],
    ids=["lowrank", "rqlp", "compress"],
)
def test_no_call_takes_a_whole_copy(call):
    A = jax.ShapeDtypeStruct((8192, 8192), jnp.float16)
    with branch_of("default"):
        program = optimised_jit(call).lower(A).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4 * A.size / 2


@pytest.mark.parametrize("spec", ["mn,nj->mj", "mn,jm->jn"])
def test_no_product_on_a_gpu_takes_a_whole_copy(spec):
    A = jax.ShapeDtypeStruct((8192, 8192), jnp.float16)
    X = jax.ShapeDtypeStruct((8192, 16) if "nj" in spec else (16, 8192), np.float32)
    program = optimised_jit(partial(as_on_a_gpu, partial(contract, spec))).lower(A, X)
    assert program.compile().memory_analysis().temp_size_in_bytes < 4 * A.size / 4


def test_cpqr_of_few_steps_takes_no_copy_on_an_accelerator():
    A = normal((4200, 2000)) * np.linspace(1, 2, 2000, dtype=np.float32)
    with branch_of("default"):
        f = jaxqlp.cpqr(A, 16)
        large = jax.ShapeDtypeStruct((16384, 16384), np.float32)
        program = optimised_jit(partial(jaxqlp.cpqr, k=16)).lower(large).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4 * large.size / 4
    _, R, perm = scipy.linalg.qr(widen(A), mode="economic", pivoting=True)
    np.testing.assert_array_equal(f.perm[:16], perm[:16])
    assert_close(f.R[:, :16], R[:16, :16] * np.sign(R.diagonal()[:16, None]), 1e-5)
