"""Input as people hold it, and clear errors for what is wrong."""

import inspect
import subprocess
import sys
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxqlp
from tests.helpers import ALL, KEY, RANDOMIZED, TALL, assert_exact, normal
from tests.optional import needs, nnx

pytestmark = pytest.mark.quick
PIXELS = np.random.default_rng(0).integers(0, 256, TALL).astype(np.uint8)
A = PIXELS.astype(np.float32)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # np.matrix
@pytest.mark.parametrize("name", ALL)
def test_containers_give_the_clean_result(name, tmp_path):
    np.save(tmp_path / "A.npy", A)
    containers = [
        jnp.asarray(A),
        np.asfortranarray(A),
        np.repeat(A[::-1], 2, axis=1)[::-1, ::2],
        A.astype(">f4"),
        np.load(tmp_path / "A.npy", mmap_mode="r"),
        np.matrix(A),
        np.ma.masked_invalid(A),
        pd.DataFrame(A),
        PIXELS,
        PIXELS.astype(">i4"),
        A.astype(np.float16),
        A.astype(jnp.bfloat16),
    ]
    expected = ALL[name](A, 8)
    for container in containers:
        chex.assert_trees_all_equal(
            ALL[name](container, np.int64(8)), expected, strict=True
        )
    chex.assert_trees_all_equal(ALL[name](A > 99, 8), ALL[name](np.float32(A > 99), 8))


def test_wide_integers_lists_and_mixed_frames():
    frame = pd.DataFrame(A).astype({0: "Int64", 1: "Float32", 2: int})
    expected = jaxqlp.qlp(A.astype(float), 8)
    for container in (frame, A.tolist(), A.astype(np.int64)):
        chex.assert_trees_all_equal(jaxqlp.qlp(container, 8), expected)
    large = jaxqlp.qlp(A.astype(np.int64) << 40, 8)
    assert np.array_equal(large.L, 2.0**40 * np.asarray(expected.L))


@pytest.mark.parametrize(
    ("name", "narrow"),
    [
        *((name, jnp.float16) for name in ALL),
        ("rqlp", jnp.bfloat16),
        ("qlp", jnp.uint8),
    ],
)
def test_narrow_device_arrays_are_factored_in_float32(name, narrow):
    X = abs(normal((50, 8)))
    X = jnp.asarray(X / X.max() * (255 if narrow == jnp.uint8 else 6e4)).astype(narrow)
    f = ALL[name](X, 8)
    assert f[0].dtype == f[1].dtype == np.float32
    assert_exact(f, np.asarray(X, np.float32))


@pytest.mark.x64
@pytest.mark.parametrize("name", ALL)
def test_float32_stays_float32_under_x64(name):
    shapes = jax.eval_shape(lambda A: ALL[name](A, 8), A)
    assert {X.dtype.name for X in shapes} <= {"float32", "int32"}


def test_the_key_alone_decides_the_sketch():
    f = jaxqlp.rqlp(KEY, A, 8)
    for legacy in (jax.random.PRNGKey(0), np.asarray(jax.random.PRNGKey(0))):
        chex.assert_trees_all_equal(jaxqlp.rqlp(legacy, A, 8), f)
    for other in (jax.random.key(1), jax.random.key(0, impl="rbg")):
        assert not np.allclose(jaxqlp.rqlp(other, A, 8).L, f.L)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize(
    ("matrix", "k", "error", "message"),
    [
        (A, 41, ValueError, r"k=41 exceeds min\(m, n\) = 40"),
        (A, 0, ValueError, "k must be at least 1, but k=0"),
        (A, -2, ValueError, "k=-2"),
        (A, 2.5, TypeError, "k must be an integer, not 2.5"),
        (A, True, TypeError, "k must be an integer"),
        (A[0], 1, ValueError, r"at least 2 dimensions.*\(40,\)"),
        (A[:0], 1, ValueError, "empty axis"),
        (A.astype(object), 1, TypeError, "dtype object"),
        (A.astype(str), 1, TypeError, "must hold numbers"),
        (np.ma.masked_equal(A, 7), 1, ValueError, "masked entries"),
        (
            pd.DataFrame({"a": [1, None], "b": [1, 2]}, dtype="Int64"),
            1,
            ValueError,
            "missing",
        ),
        (
            pd.DataFrame({"a": ["x", "y"], "b": [1, 2]}),
            1,
            TypeError,
            "must hold numbers",
        ),
        (KEY, 1, TypeError, "swapped"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_matrix_or_rank(name, matrix, k, error, message):
    with pytest.raises(error, match=message):
        ALL[name](matrix, k)


@pytest.mark.parametrize("submodule", ["gallery", "nnx"])
def test_a_forgotten_key_is_named_by_every_function_that_takes_one(submodule):
    if submodule == "nnx":
        needs(nnx)
    modules = jaxqlp, getattr(jaxqlp, submodule)
    functions = [getattr(module, x) for module in modules for x in module.__all__]
    keyed = [
        function
        for function in (*filter(inspect.isfunction, functions), jaxqlp.Stream.init)
        if next(iter(inspect.signature(function).parameters)) == "key"
    ]
    assert jaxqlp.svds in keyed
    for function in keyed:
        with pytest.raises(TypeError, match=f"{function.__name__} needs a PRNG key"):
            function(A)
        for key in (KEY, jax.random.PRNGKey(0)):
            with pytest.raises(TypeError, match="missing"):
                function(key)


@pytest.mark.parametrize("name", RANDOMIZED)
def test_bad_key_or_option(name):
    function = getattr(jaxqlp, name)
    for key, matrix, error, message in [
        (42, A, TypeError, r"jax.random.key\(42\)"),
        (None, A, TypeError, "PRNG key"),
        (A, KEY, TypeError, "swapped"),
        (A, jax.random.PRNGKey(0), TypeError, "swapped"),
        (jax.random.split(KEY), A, ValueError, "single key"),
    ]:
        with pytest.raises(error, match=message):
            function(key, matrix, 3)
    for option in ({"p": -1}, {"power_iters": -1}, {"precision": "best"}):
        with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
            function(KEY, A, 3, **option)
    with pytest.raises(TypeError, match=r"k must be static.*static_argnames"):
        jax.jit(function)(KEY, A, 3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jaxqlp.erqlp(KEY, A, 3, d=0), ValueError, "d=0"),
        (lambda: jaxqlp.brqlp(KEY, A, 3, b=0), ValueError, "b=0"),
        (lambda: jaxqlp.brqlp(KEY, A, 3, merge="no"), ValueError, "merge must be"),
        (lambda: jaxqlp.rqlp(KEY, A, 3, sketch="srht"), ValueError, "'gaussian'"),
        (lambda: jaxqlp.rqlp(KEY, A, 3, start=A[:, :2]), ValueError, "start has shape"),
        (lambda: jaxqlp.rqlp(KEY, A, 3, start=A[:40]), ValueError, "j <= 8"),
        (
            lambda: jaxqlp.rqlp(KEY, A, 3, start=1j * A[:40, :2]),
            TypeError,
            "real start",
        ),
        (lambda: jaxqlp.cpqr(A, rtol=-1), ValueError, "rtol=-1"),
        (lambda: jaxqlp.cpqr(A, rtol=np.nan), ValueError, "rtol=nan"),
        (lambda: jaxqlp.cpqr(A, rtol=[0.1, 0.2]), TypeError, "real scalar"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_option_of_one_function(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_float64_too_large_for_float32_is_an_error():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        jaxqlp.qlp(np.full((2, 2), 1e300))


def test_import_has_no_side_effects():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxqlp
assert before == {name: jax.config.values[name] for name in before}
assert not {"flax", "optax", "scipy.sparse", "pandas"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("impl", ["philox2x32", "rbg"])
def test_a_legacy_key_of_any_generator(impl):
    expected = jaxqlp.rqlp(jax.random.key(0, impl=impl), A, 8)
    with jax.default_prng_impl(impl):
        chex.assert_trees_all_equal(jaxqlp.rqlp(jax.random.PRNGKey(0), A, 8), expected)


@pytest.mark.parametrize(
    "function", [lambda X: A @ X, jax.tree_util.Partial(jnp.matmul, A)]
)
def test_a_bare_function_or_a_transposed_operator_names_its_cause(function):
    for call in (jaxqlp.rqlp, jaxqlp.svds, jaxqlp.eigsh, jaxqlp.pca):
        with pytest.raises(TypeError, match=r"jaxqlp\.Operator\(function, \(m, n\)"):
            call(KEY, function, 3)
    for operator in (
        jaxqlp.Operator(function, TALL[::-1], A.dtype),
        jaxqlp.Operator(function, TALL, A.dtype, rmatmat=function),
    ):
        for call in (jaxqlp.rqlp, jaxqlp.svds, jaxqlp.pca):
            with pytest.raises(TypeError, match="Is the shape transposed"):
                call(KEY, operator, 3)
    with pytest.raises(TypeError, match=r"^dot_general"):  # it takes neither side
        jaxqlp.rqlp(KEY, jaxqlp.Operator(function, (7, 9), A.dtype), 3)


def test_rtol_judges_the_pivots_of_cpqr_beside_the_first():
    X = np.diag(np.float32([1, 1e-8, 1e-9]))
    assert (jaxqlp.cpqr(X).rank, jaxqlp.cpqr(X, rtol=1e-5).rank) == (3, 1)
    assert jaxqlp.cpqr(np.ones((50, 3), "f4"), rtol=1e-5).rank == 1


def test_a_count_that_is_too_large_is_named():
    A = np.eye(60, 40, dtype="f4")
    for name, call in [
        *(
            ("power_iters", f)
            for f in (jaxqlp.rqlp, jaxqlp.lowrank, jaxqlp.pca, jaxqlp.cur)
        ),
        ("power_iters", lambda *x, **kw: jaxqlp.adaptive_rqlp(*x[:2], 0.1, 3, **kw)),
        ("d", jaxqlp.erqlp),
        ("probes", lambda *x, **kw: jaxqlp.estimate_error(*x[:2], jaxqlp.qlp(A), **kw)),
    ]:
        for count in (2**31, 2**70):
            with pytest.raises(ValueError, match=f"^{name} must be at most"):
                call(KEY, A, 3, **{name: count})
    with pytest.raises(ValueError, match=r"^shape\[0\] must be at most"):
        jaxqlp.Stream.init(KEY, (2**70, 4), 2)


def test_a_count_that_is_only_a_ceiling_may_be_huge():
    A = jax.ShapeDtypeStruct((60, 40), "f4")
    for name, function in [
        *(("p", f) for f in (jaxqlp.rqlp, jaxqlp.lowrank, jaxqlp.pca, jaxqlp.cur)),
        ("b", jaxqlp.brqlp),
        ("max_iters", jaxqlp.svds),
    ]:
        jax.eval_shape(partial(function, KEY, k=3, **{name: 2**70}), A)
