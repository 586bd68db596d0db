"""Inputs and checks that the tests share. The checks use NumPy only."""

from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import export

import jaxqlp

KEY = jax.random.key(0)

# Compiling is most of the suite's time, so tests share these shapes where they can.
TALL, WIDE = (60, 40), (40, 60)

RANDOMIZED = {
    "rqlp": lambda A, k, **kw: jaxqlp.rqlp(KEY, A, k, **kw),
    "erqlp": lambda A, k, **kw: jaxqlp.erqlp(KEY, A, k, **kw),
    "brqlp": lambda A, k, **kw: jaxqlp.brqlp(KEY, A, k, **kw),
    "lowrank": lambda A, k, **kw: jaxqlp.lowrank(KEY, A, k, **kw),
}
QLPS = {**RANDOMIZED, "qlp": jaxqlp.qlp}
ALL = {**QLPS, "cpqr": jaxqlp.cpqr}


def quick(*values):
    """One case of a parametrised test that `make test` runs."""
    return pytest.param(*values, marks=pytest.mark.quick)


def optimised_jit(function):
    """`jax.jit` with the compiler settings that users get, not the suite's."""
    options = {"xla_backend_optimization_level": 3}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = True
    return jax.jit(function, compiler_options=options)


@contextmanager
def branch_of(platform):
    """Run a platform's kernels here. JAX's "default" is that of every accelerator."""

    def choose(*arguments, **branches):
        return branches.get(platform, branches["default"])(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.lax, "platform_dependent", choose)
        jax.clear_caches()
        yield patch
    jax.clear_caches()


def lowered_for(platform, function, shape, dtype=np.float32):
    """The text of a function of one array."""
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct(shape, dtype))
    return traced.lower(lowering_platforms=(platform,)).as_text()


def as_on_a_gpu(function, *arguments):
    """A CPU can run a GPU's program, if it holds no library call."""
    check = export.DisabledSafetyCheck
    unchecked = [check.platform(), check.custom_call("LayoutConstraint")]
    exporter = export.export(
        jax.jit(function), platforms=["cuda"], disabled_checks=unchecked
    )
    return exporter(*arguments).call(*arguments)


def free_programs_if_many():
    """Each compiled program holds memory maps, of which Linux allows 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35000:
        jax.clear_caches()


def normal(shape, dtype=np.float32, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal(shape)
    if np.issubdtype(dtype, np.complexfloating):
        X = X + 1j * rng.standard_normal(shape)
    return X.astype(dtype)


def with_spectrum(values, shape, dtype=np.float32, seed=0):
    wide = np.result_type(dtype, np.float64)
    U, V = (
        np.linalg.qr(normal((size, len(values)), wide, seed + i))[0]
        for i, size in enumerate(shape)
    )
    return ((U * np.asarray(values)) @ V.conj().T).astype(dtype)


def low_rank_matrices(shape, dtype):
    """All of rank at most 8."""
    m, n = shape
    G = normal((m, 5), dtype) @ normal((5, n), dtype, seed=1)
    corner = np.zeros(shape)
    corner[:3, :3] = np.diag([3, 2, 1])
    grades = np.logspace(0, -30, max(shape))
    matrices = [
        np.zeros(shape),
        np.ones(shape),
        corner,
        corner[::-1, ::-1],
        G,
        G * grades[:m, None],
        G * grades[:n][::-1],
        np.tile(normal((4, n), dtype), (m // 4, 1)),
        with_spectrum(np.logspace(0, -20, 8), shape, dtype),
        with_spectrum([2, 2, 2, 1, 1], shape, dtype),
    ]
    return [A.astype(dtype) for A in matrices]


def widen(X):
    X = np.asarray(X)
    return X.astype(np.result_type(X.dtype, np.float64))


def eps(X):
    return float(np.finfo(X.dtype).eps)


def product(f):
    """The matrix that a QLP or CPQR stands for."""
    if isinstance(f, jaxqlp.CPQR):
        return (widen(f.Q) @ widen(f.R))[:, np.argsort(np.asarray(f.perm))]
    Q, L, P = map(widen, f)
    return Q @ L @ P.conj().mT


def distance(X, reference):
    """‖X − reference‖_F / ‖reference‖_F, at any scale."""
    X, reference = widen(X), widen(reference)
    assert X.shape == reference.shape
    scale = np.abs(reference).max()
    if scale == 0:
        return np.abs(X).max()
    return np.linalg.norm(X / scale - reference / scale) / np.linalg.norm(
        reference / scale
    )


def best_rank(A, k):
    U, S, Vh = np.linalg.svd(widen(A), full_matrices=False)
    return (U[:, :k] * S[:k]) @ Vh[:k]


def assert_orthonormal(Q):
    gram = widen(Q).conj().T @ widen(Q)
    assert np.linalg.norm(gram - np.eye(len(gram)), 2) <= 100 * eps(Q)


def assert_well_formed(f):
    """The convention that every result keeps, whatever the input."""
    assert all(np.isfinite(X).all() for X in map(np.asarray, f))
    assert_orthonormal(f.Q)
    if isinstance(f, jaxqlp.CPQR):
        lower = np.asarray(f.R).T
        assert sorted(f.perm.tolist()) == list(range(len(lower)))
    else:
        lower = np.asarray(f.L)
        assert_orthonormal(f.P)
    assert not np.triu(lower, 1).any()
    assert not lower.diagonal().imag.any()
    assert (lower.diagonal().real >= 0).all()


def assert_exact(f, A):
    assert_well_formed(f)
    assert distance(product(f), A) <= 100 * eps(f.Q)


def assert_close(actual, expected, tolerance):
    """Leaf by leaf, in relative Frobenius norm."""
    pairs = zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True)
    for X, reference in pairs:
        assert distance(X, reference) <= tolerance


def central_difference(function, x, direction, h=1e-6):
    plus, minus = function(x + h * direction), function(x - h * direction)
    return jax.tree.map(lambda a, b: (widen(a) - widen(b)) / (2 * h), plus, minus)
