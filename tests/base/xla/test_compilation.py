"""What the compiler is given: one trace, required loops, full precision, no copies."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxqlp
from jaxqlp._base.calls import compiling
from jaxqlp._base.calls.compiling import is_tracing
from tests.helpers import (
    ALL,
    KEY,
    RANDOMIZED,
    TALL,
    lowered_for,
    normal,
    optimised_jit,
)


def methods(A):
    f = jaxqlp.rqlp(KEY, A, 8, sketch="sparse")
    small = f.truncate(3).reconstruct(), f.svd(), f.factors(), f.factors("left")
    return (
        small,
        f @ A[0],
        A[:, 0] @ f,
        f.solve(A[:, 0]),
        jaxqlp.estimate_error(KEY, A, f),
    )


def operands(A):
    wrapped = jaxqlp.Operator(lambda X: A @ X, A.shape, A.dtype)
    stream = jaxqlp.Stream.init(KEY, A.shape, 8, dtype=A.dtype).add_rows(A[:9], 3)
    return stream.add(jaxqlp.centered(wrapped)).qlp()


def kernels(A):
    K = jaxqlp.Kernel(jnp.dot, A.T)
    f = jaxqlp.pivoted_cholesky(KEY, K, 8)
    return f.solve(K @ A[0], 0.1), f.logdet(0.1), f.error


ENTRY_POINTS = {name: lambda A, f=f: f(A, 8)[:2] for name, f in ALL.items()} | {
    "cpqr stopped": lambda A: jaxqlp.cpqr(A, rtol=0.1)[:2],
    "unmerged": lambda A: jaxqlp.brqlp(KEY, A, 8, b=5, merge=False),
    "adaptive": lambda A: jaxqlp.adaptive_rqlp(KEY, A, 0.1, 8).qlp,
    "methods": methods,
    "eigsh": lambda A: jaxqlp.eigsh(KEY, jnp.tile(A[:, :60], (2, 2)), 2)[:2],
    "svds": lambda A: jaxqlp.svds(KEY, jnp.tile(A, (2, 1)), 2)[:3],
    "operands": operands,
    "kernels": kernels,
}


def products_in(text):
    return [line for line in text.splitlines() if "stablehlo.dot_general" in line]


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_exports_for_accelerators_with_its_gradient(name):
    def value_and_gradient(A):
        outputs, pullback = jax.vjp(ENTRY_POINTS[name], A)
        return outputs, pullback(outputs)

    function = jax.jit(value_and_gradient)
    for platform in ("tpu", "cuda"):
        A = jax.ShapeDtypeStruct((60, 800), np.float32)
        text = export.export(function, platforms=[platform])(A).mlir_module()
        assert products_in(text)
        assert all("[HIGHEST, HIGHEST]" in line for line in products_in(text))
        calls = " ".join(re.findall(r"custom_call @(\w+)", text))
        assert not re.search("callback|lapack|geqp3", calls)
        assert not re.search(r"stablehlo\.(send|recv|outfeed)", text)


@pytest.mark.parametrize("name", RANDOMIZED)
def test_precision_governs_only_the_products_with_a(name):
    function = partial(RANDOMIZED[name], k=8, precision="default")
    lines = products_in(lowered_for("cuda", function, (61, 43)))
    lowered = [line for line in lines if "HIGHEST" not in line]
    assert len(lowered) >= 2
    assert lowered == [line for line in lines if "61x43x" in line]


@pytest.mark.parametrize("shape", [(700, 600), (9, 64, 64)])
@pytest.mark.parametrize("name", ALL)
def test_a_cpu_is_not_asked_for_its_slow_product_with_a_vector(name, shape):
    text = lowered_for("cpu", lambda A: ALL[name](A, 8), shape)
    exact = [line for line in products_in(text) if "HIGHEST" in line]
    results = [line.split("-> tensor<")[1].split("x")[:-1] for line in exact]
    assert all(len(x) == len(shape) and "1" not in x for x in results)


def test_a_plain_call_runs_once_xla_has_dropped_an_option(monkeypatch):
    monkeypatch.setattr(compiling, "GPU_OPTIONS", {"xla_gpu_dropped": False})
    double = compiling.quick_jit(lambda x: 2 * x, ())
    assert double(jnp.ones(2)).tolist() == [2, 2]


@pytest.mark.parametrize("name", ALL)
def test_a_second_call_does_not_retrace(name):
    ALL[name](jnp.asarray(normal(TALL)), 8)
    other = jnp.asarray(normal(TALL, seed=1))
    with jax.no_tracing():
        assert ALL[name](other, 8)[0].shape[0] == 60


@pytest.mark.parametrize(
    ("call", "few", "many"),
    [
        (lambda A, k: jaxqlp.rqlp(KEY, A, k), 130, 290),
        (lambda A, q: jaxqlp.rqlp(KEY, A, 20, power_iters=q), 2, 9),
        (lambda A, d: jaxqlp.erqlp(KEY, A, 20, d=d), 2, 40),
        (lambda A, b: jaxqlp.brqlp(KEY, A, 95, b=b, merge=False), 25, 4),
    ],
    ids=["width", "power_iters", "d", "blocks"],
)
def test_programs_do_not_grow_with_their_counts(call, few, many):
    A = jax.ShapeDtypeStruct((700, 600), np.float32)
    small, large = (
        len(jax.jit(call, static_argnums=1).lower(A, count).as_text().splitlines())
        for count in (few, many)
    )
    assert large <= 1.02 * small


@pytest.mark.parametrize(
    ("name", "shape", "k", "ceiling"),
    [
        ("rqlp", (2000, 1500), 120, 270),
        ("rqlp", (200, 64, 64), 8, 180),
        ("lowrank", (2000, 1500), 16, 168),
        ("lowrank", (2000, 1500), 100, 380),
        ("lowrank", (200, 64, 64), 8, 166),
    ],
)
def test_fusions_stay_under_their_ceiling(name, shape, k, ceiling):
    """The time to compile follows this count, which has no noise."""
    call = optimised_jit(lambda key, A: getattr(jaxqlp, name)(key, A, k))
    program = call.lower(KEY, jax.ShapeDtypeStruct(shape, np.float32)).compile()
    assert 0 < program.as_text().count(" fusion(") <= ceiling


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("lowrank", np.float32), ("rqlp", np.complex64), ("cpqr", np.complex64)],
)
def test_no_copy_of_a_is_made(name, dtype):
    A = jax.ShapeDtypeStruct((8000, 6000), dtype)
    compiled = jax.jit(lambda A: ALL[name](A, 20)).lower(A).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < A.size * A.dtype.itemsize / 8


def test_a_gradient_needs_only_one_spare_matrix():
    A = jax.ShapeDtypeStruct((8000, 6000), np.float32)
    gradient = jax.grad(lambda A: jaxqlp.lowrank(KEY, A, 16).l_values.sum())
    compiled = jax.jit(gradient).lower(A).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1.5 * A.size * 4


@pytest.mark.x64
def test_float64_needs_no_bit_casts_on_a_tpu():
    function = jax.jit(lambda A: [f(A) for f in ENTRY_POINTS.values()])
    A = jax.ShapeDtypeStruct((60, 800), np.float64)
    text = export.export(function, platforms=["tpu"])(A).mlir_module()
    assert "f64" in text and not re.search(r"bitcast_convert.*f64", text)


def test_only_a_plain_call_is_not_tracing():
    seen = []

    def look(x):
        seen.append(is_tracing())
        return x

    for function in (look, jax.jit(look), jax.vmap(look), jax.jacfwd(look)):
        function(jnp.ones(1))
    assert seen == [False, True, True, True]
