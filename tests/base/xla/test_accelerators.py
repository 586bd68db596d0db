"""What can be known of an accelerator's program without one."""

import re
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxqlp
from jaxqlp._base.matmul import contraction
from jaxqlp._base.matmul.contraction import contract
from jaxqlp._base.xla.labels import Labels, aligned
from jaxqlp._base.xla.trials import TRIALS, trying
from tests.helpers import (
    ALL,
    KEY,
    as_on_a_gpu,
    distance,
    eps,
    lowered_for,
    normal,
    widen,
)


def precisions(function, shape):
    lines = lowered_for("cuda", function, shape).splitlines()
    return {"HIGHEST" in line for line in lines if "dot_general" in line}


CALLS = {
    **ALL,
    "pca": partial(jaxqlp.pca, KEY),
    "svds": partial(jaxqlp.svds, KEY),
    "cur": partial(jaxqlp.cur, KEY),
    "methods": lambda A, k: (f := jaxqlp.rqlp(KEY, A, k), f.svd(), f @ A.T),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_product_of_a_factorisation_is_at_full_precision(name):
    assert precisions(lambda A: CALLS[name](A, 8), (700, 600)) == {True}


@pytest.mark.parametrize(
    "use", [lambda W, x: x @ W, lambda W, x: W @ x, lambda W, _: W[jnp.arange(3)]]
)
def test_a_stored_weight_follows_the_models_precision(use):
    def apply(x):
        return use(jaxqlp.LowRank(x[:, :4], x[:4]), x)

    assert precisions(apply, (16, 16)) == {False}
    with jax.default_matmul_precision("highest"):
        assert precisions(apply, (16, 16)) == {True}


@pytest.mark.parametrize(
    ("spec", "x", "y", "narrow"),
    [
        ("ab,bc->ac", (166, 166), (166, 166), False),
        ("sba,csb->sca", (2, 200, 30), (40, 2, 200), False),
        ("b,ab->a", (500,), (130, 500), False),
        ("jm,mn->jn", (20, 3001), (3001, 2999), True),
        ("jn,mn->jm", (3, 70_001), (150, 70_001), True),
    ],
)
def test_an_accelerators_products(spec, x, y, narrow):
    x, y = normal(x), normal(y, seed=1).astype(jnp.bfloat16 if narrow else np.float32)
    expected = np.einsum(spec, widen(x), y.astype(float))
    assert distance(as_on_a_gpu(partial(contract, spec), x, y), expected) < 20 * eps(x)


def in_one_sequence(labels, x, y, precision):
    """A product that adds its terms one by one, as cuBLAS does."""
    (summed,) = labels.summed
    x, y = (
        aligned(z, s, summed + labels.out) for z, s in ((x, labels.x), (y, labels.y))
    )
    start = jnp.zeros_like(x[0] * y[0])
    return jax.lax.scan(lambda s, xy: (s + xy[0] * xy[1], None), start, (x, y))[0]


@pytest.mark.parametrize(
    ("spec", "x", "y"),
    [
        ("ab,cb->ac", (21, 2560), (21, 2560)),
        ("ab,cb->ac", (21, 2557), (130, 2557)),  # a prime, so that the runs are padded
        ("ab,cb->ac", (100, 70_000), (100, 70_000)),
        ("ab,cb->ac", (4, 4099), (4099, 4099)),  # too large to copy, and so dithered
        ("sab,scb->sac", (3, 8, 2000), (3, 50, 2000)),
    ],
)
def test_equal_terms_lose_few_digits_on_a_gpu(spec, x, y, monkeypatch):
    # Each entry of the product adds one term many times, and each has its own term.
    x, y = (jnp.broadcast_to(normal((*z[:-1], 1)), z) for z in (x, y))
    expected = np.einsum(spec, widen(x), widen(y), optimize=True)
    whole = in_one_sequence(Labels.of(spec), x, y, None)
    assert abs(widen(whole) / expected - 1).max() > 200 * eps(x)
    for module in (contraction, contraction.untuned):
        monkeypatch.setattr(module, "in_one_piece", in_one_sequence)
    found = as_on_a_gpu(partial(contract, spec), x, y)
    assert abs(widen(found) / expected - 1).max() < 50 * eps(x)


@pytest.fixture
def untuned(monkeypatch):
    """On in an export too, which is how a CPU runs a GPU's program."""
    monkeypatch.setattr(contraction.untuned, "applies", lambda _: True)
    with trying(["untuned"]):
        yield


@pytest.mark.usefixtures("untuned")
@pytest.mark.parametrize(
    ("spec", "x", "y"),
    [
        ("ab,bc->ac", (165, 165), (165, 2001)),
        ("ab,cb->ca", (21, 2557), (130, 2557)),
        ("sba,csb->sca", (3, 201, 300), (400, 3, 201)),
        ("abs,bsc->ac", (40, 301, 3), (301, 3, 700)),
        ("jm,mn->jn", (20, 3001), (3001, 2999)),
        ("m,mn->n", (3001,), (3001, 99)),
    ],
)
def test_products_that_need_no_tuning(spec, x, y):
    test_an_accelerators_products(spec, x, y, narrow=False)


@pytest.mark.usefixtures("untuned")
def test_they_overflow_only_if_their_terms_do():
    units = np.float32(np.tile([1e25, 1e-25], 300))
    x, y = normal((200, 600)), normal((600, 200), seed=1)
    found = as_on_a_gpu(partial(contract, "ab,bc->ac"), x * units, y / units[:, None])
    assert distance(found, widen(x) @ y) < 20 * eps(x)


@pytest.mark.usefixtures("untuned")
@pytest.mark.parametrize("m", [2560, 2557])
def test_they_lose_as_few_digits(m, monkeypatch):
    test_equal_terms_lose_few_digits_on_a_gpu(
        "ab,cb->ac", (21, m), (130, m), monkeypatch
    )


@pytest.mark.parametrize("name", ["lowrank", "rqlp", "pca"])
def test_only_the_products_with_a_are_left_to_tune(name):
    """XLA tunes no complex product."""
    with trying(["untuned", "relaxed", "purification"]):
        text = lowered_for("cuda", lambda A: CALLS[name](A, 128), (8192, 8190))
    types = re.findall(r"dot_general.*: \(tensor<(\S+)xf32>, tensor<(\S+)xf32>", text)
    sizes = [max(np.prod(np.int64(z.split("x"))) for z in pair) for pair in types]
    assert min(sizes) >= 8192 * 8190


def test_an_export_with_every_design_on_holds_no_kernel():
    (batch,) = export.symbolic_shape("b")
    A = jax.ShapeDtypeStruct((batch, 4096, 4096), np.float32)
    for platforms in ["cuda"], ["tpu"], ["cpu", "cuda", "rocm"]:
        with trying(TRIALS):
            function = jax.jit(lambda A: jaxqlp.lowrank(KEY, A, 128))
            exported = export.export(function, platforms=platforms)(A)
        assert "mosaic" not in exported.mlir_module()
        assert exported.out_avals[0].shape == (batch, 4096, 128)


def test_a_gpu_splits_even_a_random_sum():
    text = lowered_for("cuda", lambda A: jaxqlp.rqlp(KEY, A, 200), (2560, 2048))
    dots = re.findall(r"contracting_dims = \[(\d)\].*: \(tensor<([\dx]+)", text)
    assert max(int(shape.split("x")[int(axis)]) for axis, shape in dots) <= 256


def test_vmap_does_not_need_jaxs_old_table_of_batching_rules():
    script = """
import jax
from jax.interpreters import batching
vars(batching).pop("primitive_batchers", None)
import jaxqlp
f = jaxqlp.lowrank(jax.random.key(0), jax.numpy.ones((2, 150, 20)), 1)
assert abs(f.reconstruct() - 1).max() < 1e-5
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
