"""Sums along a million rows, against float64, in code compiled as users compile it."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxqlp
from jaxqlp._base.matmul import contraction, summation
from jaxqlp._base.matmul.contraction import contract, gram, matmul
from jaxqlp._operands.conversion import as_operand
from tests.helpers import (
    KEY,
    assert_exact,
    distance,
    eps,
    normal,
    optimised_jit,
    product,
    widen,
)

M = 1_000_003  # a prime, so that no split is even


def one_hot(m, n):
    return np.eye(n, dtype="f4")[np.random.default_rng(0).integers(n, size=m)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
def test_equal_terms_at_every_width_and_layout(dtype):
    sizes = [(M, 1, 1), (M, 1, 5), (M, 3, 3), (M, 2, 17), (70_001, 33, 33)]
    sizes += [(70_001, 4, 130), (30_000, 33, 33), (4096, 2, 8), (4096, 97, 97)]
    for terms, a, b in sizes:
        x, y = np.full((terms, a), 0.3, dtype), np.full((terms, b), 0.7, dtype)

        @optimised_jit
        def products(x, y, xt, yt):
            return contract("ka,kb->ab", x, y), contract("ak,bk->ab", xt, yt)

        exact = terms * np.clongdouble(x[0, 0]) * np.clongdouble(y[0, 0])
        for found in products(x, y, x.T, y.T):
            assert np.sqrt(np.mean(abs(np.asarray(found) / exact - 1) ** 2)) < 50 * eps(
                x
            ), (terms, a, b)


def dot_in_sequence(labels, x, y, precision):
    """The worst kernel that a processor could have."""
    (long,) = labels.summed
    spec = f"{labels.x},{labels.y}->{labels.out}".replace(long, "")
    xs, ys = (
        jnp.moveaxis(x, labels.x.index(long), 0),
        jnp.moveaxis(y, labels.y.index(long), 0),
    )

    def add(total, pair):
        return total + jnp.einsum(spec, *pair), None

    zero = jnp.zeros_like(jnp.einsum(spec, xs[0], ys[0]))
    return jax.lax.scan(add, zero, (xs, ys))[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize(
    ("terms", "a", "b"),
    [
        (512, 16, 96),
        (4096, 97, 97),
        (4096, 40, 40),
        (4096, 1, 300),
        (2000, 16, 96),
        (2**16, 96, 16),
        (70_001, 16, 96),
    ],
)
def test_equal_terms_need_no_help_from_the_kernel(terms, a, b, dtype, monkeypatch):
    for module in (contraction, summation):
        monkeypatch.setattr(module, "in_one_piece", dot_in_sequence)
    u, v = normal(a, dtype), normal(b, dtype, seed=1)
    x, y = np.tile(u, (terms, 1)), np.tile(v, (terms, 1))
    found = optimised_jit(lambda x, y: contract("ka,kb->ab", x, y))(x, y)
    errors = np.asarray(found) / (terms * np.outer(u.astype(np.clongdouble), v)) - 1
    assert np.sqrt(np.mean(abs(errors) ** 2)) < 50 * eps(x)


@pytest.mark.parametrize(("a", "b"), [(1, 1), (1, 16), (3, 3), (16, 200)])
def test_equal_terms_need_no_help_from_the_compiler(a, b):
    """Without these rewrites, it adds a reduction's terms in one sequence."""
    options = {
        "xla_disable_hlo_passes": "tree_reduction_rewriter",
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_backend_optimization_level": 0,
    }
    x, y = np.full((a, M), 0.3, "f4"), np.full((b, M), 0.7, "f4")
    both = jax.jit(lambda x, y: (gram(x, y), x.sum(1)), compiler_options=options)
    found, plain = both(x, y)
    assert distance(plain, widen(x).sum(1)) > 1000 * eps(x)
    assert distance(found, np.full((a, b), widen(x[0]) @ widen(y[0]))) < 50 * eps(x)


@pytest.mark.parametrize(
    ("spec", "sizes"),
    [
        ("ak,kb->ab", dict(a=3, b=100, k=1001)),
        ("bk,ka->ab", dict(a=16, b=100, k=1001)),
        ("cka,bck->abc", dict(a=3, b=100, c=2, k=1001)),
        ("cak,kb->bca", dict(a=3, b=100, c=5, k=1001)),
        ("kac,cbk->ab", dict(a=3, b=100, c=5, k=301)),
        ("kca,cbk->cab", dict(a=97, b=100, c=2, k=1001)),
        ("cak,cbk->bca", dict(a=41, b=55, c=3, k=1027)),
        ("akc,kcb->ba", dict(a=63, b=48, c=2, k=4096)),
        ("ack,bck->cba", dict(a=21, b=5, c=2, k=1001)),
        ("kca,cbk->cab", dict(a=1, b=5, c=2, k=1001)),
        ("kbc,ack->ab", dict(a=1, b=5, c=2, k=1001)),
        ("bk,k->b", dict(b=1100, k=1001)),
        ("k,kb->b", dict(b=1100, k=1001)),
        ("ckb,kc->bc", dict(b=20, c=3, k=1001)),
        ("ak,kb->ab", dict(a=0, b=100, k=1001)),
    ],
)
def test_any_arrangement_of_axes(spec, sizes):
    x, y = (
        normal([sizes[c] for c in side], np.complex64, seed)
        for seed, side in enumerate(spec.split("->")[0].split(","))
    )
    exact = np.einsum(spec, widen(x), widen(y))
    found = np.asarray(contract(spec, x, y))
    assert found.shape == exact.shape
    assert np.linalg.norm(found - exact) <= 20 * eps(x) * np.linalg.norm(exact)


def test_dithering_keeps_rows_apart():
    x, y = normal((8, 2000)), normal((2000, 100), seed=1)
    x[:4] *= np.float32([[1e30], [1], [1e-20], [1e-32]])
    x[4, 0], x[5, 0], x[6], x[7] = np.nan, np.inf, 0, np.arange(2000) == 5
    found = np.asarray(optimised_jit(matmul)(x, y))
    for row, exact in zip(found[:4], widen(x[:4]) @ widen(y), strict=True):
        assert distance(row, exact) < 20 * eps(x)
    assert not np.isfinite(found[4:6]).any()
    assert not found[6].any() and (found[7] == y[5]).all()


def test_a_gram_matrix_of_few_digits_is_exact():
    """The polishing of Householder's Q needs this."""
    X = np.round(8 * normal((100, 2000)))
    assert (np.asarray(optimised_jit(gram)(X)) == widen(X) @ widen(X).T).all()


def test_power_iterations_on_equal_columns():
    A = np.float32(np.outer(normal(600), np.ones(4096)))
    assert_exact(optimised_jit(lambda A: jaxqlp.lowrank(KEY, A, 16))(A), A)


@pytest.mark.parametrize("k", [35, 59, 120])
@pytest.mark.parametrize("m", [512, 2048, 16384])
def test_wide_bases_of_equal_rows(m, k):
    A = np.float32(np.outer(np.ones(m), normal(300)))
    assert_exact(optimised_jit(lambda A: jaxqlp.rqlp(KEY, A, k))(A), A)


@pytest.mark.parametrize("m", [2048, 16383])
def test_a_stream_sketches_equal_rows_and_columns(m):
    """Its probes are not dithered, since they are noise themselves."""
    A = np.full((m, 600), 0.3, "f4")
    s = optimised_jit(jaxqlp.Stream.init(KEY, A.shape, 16, dtype="f4").add)(A)
    assert distance(s.Y, widen(A) @ widen(s.omega)) < 50 * eps(A)
    assert distance(s.Z, widen(A).T @ widen(s.psi)) < 50 * eps(A)


def test_cpqr_of_one_hot_rows():
    A = one_hot(M, 3)
    assert_exact(optimised_jit(jaxqlp.cpqr)(A), A)


@pytest.mark.parametrize("n", [2, 3, 8, 17])
def test_a_sweep_of_widths(n):
    factor = optimised_jit(lambda A: jaxqlp.rqlp(KEY, A, n))
    for A in (one_hot(M, n), np.full((M, n), 0.3, "f4")):
        assert_exact(factor(A), A)


def of_transpose(A):
    Q, L, P = jaxqlp.rqlp(KEY, A.T, 3)
    return jaxqlp.QLP(P, L.T, Q)


CALLS = {
    "wide": of_transpose,
    "lowrank": lambda A: jaxqlp.lowrank(KEY, A, 3),
    "adaptive": lambda A: jaxqlp.adaptive_rqlp(KEY, A, 1e-3, 3).qlp,
    "qlp": jaxqlp.qlp,
    "stream": lambda A: jaxqlp.Stream.init(KEY, A.shape, 3, dtype="f4").add(A).qlp(),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_function(name):
    factor = optimised_jit(CALLS[name])
    for A in (one_hot(M, 3), normal((M, 3))):
        f = factor(A)
        assert distance(product(f), A) <= 100 * eps(A)
        assert distance(np.linalg.svdvals(f.L), np.linalg.svdvals(widen(A))) < 50 * eps(
            A
        )


@pytest.mark.parametrize("is_wide", [False, True])
def test_sparse(is_wide):
    A = one_hot(2 * M, 3)
    A = A.T if is_wide else A
    sparse = as_operand(scipy.sparse.csr_array(A))
    assert_exact(optimised_jit(lambda A: jaxqlp.rqlp(KEY, A, 3))(sparse), A)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_gradients(kind):
    """With full width, the product is A itself, so the gradient is the weights."""
    A, weights = one_hot(M, 3), np.tile(np.float32([0.3, 0.7, 1.1]), (M, 1))

    def loss(A, weights):
        return jnp.sum(weights * jaxqlp.rqlp(KEY, A, 3, power_iters=1).reconstruct())

    operand = as_operand(kind(A))
    gradient = optimised_jit(jax.grad(loss, allow_int=True))(operand, weights)
    expected = weights if kind is np.asarray else weights[A != 0]
    assert distance(jax.tree.leaves(gradient)[0], expected) < 100 * eps(A)


def test_a_sharded_sum_moves_only_its_result():
    mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Auto,))
    X = normal((8, 20000))
    sharded = jax.device_put(X, jax.NamedSharding(mesh, jax.P(None, "x")))
    program = jax.jit(gram).lower(sharded).compile()
    assert distance(program(sharded), widen(X) @ widen(X).T) < 20 * eps(X)
    assert not re.search("all-gather|all-to-all|collective-permute", program.as_text())


def test_idle_devices_change_no_bit():
    script = """
import jax, numpy as np
from jaxqlp._base.matmul.contraction import gram
assert jax.device_count() == 1
X = np.random.default_rng(0).standard_normal((8, 20000)).astype("f4")
print(np.asarray(gram(X)).tobytes().hex())
"""
    alone = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert jax.device_count() == 4
    assert np.asarray(gram(normal((8, 20000)))).tobytes().hex() == alone.strip()
