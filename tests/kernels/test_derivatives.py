"""Derivatives against finite differences and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxqlp
from tests.helpers import (
    ALL,
    KEY,
    QLPS,
    assert_close,
    best_rank,
    central_difference,
    distance,
    normal,
    with_spectrum,
)

pytestmark = pytest.mark.x64
REAL_TALL, COMPLEX_WIDE = ((12, 10), np.float64), ((9, 11), np.complex128)


def taken(f):
    """Beyond the rank, Q's columns are an arbitrary completion."""
    return jnp.where((jnp.arange(len(f.R), dtype="int32") < f.rank)[None], f.Q, 0), f.R


FUNCTIONS = {
    "cpqr": lambda A: jaxqlp.cpqr(A)[:2],
    "cpqr stopped": lambda A: (jaxqlp.cpqr(A, 4)[:2], taken(jaxqlp.cpqr(A, rtol=0.6))),
    "qlp": jaxqlp.qlp,
    "rqlp": lambda A: jaxqlp.rqlp(KEY, A, 3, 2, power_iters=1),
    "erqlp": lambda A: jaxqlp.erqlp(KEY, A, 3, 2),
    "brqlp": lambda A: jaxqlp.brqlp(KEY, A, 3, 3, b=2, merge=False),
    "lowrank": lambda A: jaxqlp.lowrank(KEY, A, 3, p=2, power_iters=2),
}


def inner(X, Y):
    """Re Σ XY over a whole tree: the pairing of JAX's cotangents and tangents."""
    pairs = zip(jax.tree.leaves(X), jax.tree.leaves(Y), strict=True)
    return sum(jnp.sum(x * y).real for x, y in pairs)


def check_to_second_order(function, A, h=1e-6):
    """Forward mode on each output alone, reverse mode, and forward over reverse."""
    direction = normal(A.shape, A.dtype, seed=1)
    shapes = jax.eval_shape(function, A)
    weights = jax.tree.map(lambda X: normal(X.shape, X.dtype, seed=2), shapes)

    def value_and_gradient(A):
        outputs, pullback = jax.vjp(function, A)
        return outputs, pullback(weights)[0]

    both = jax.jit(lambda A: jax.jvp(value_and_gradient, (A,), (direction,)))
    (_, gradient), tangents = both(A)
    expected = central_difference(lambda A: both(A)[0], A, direction, h)
    assert_close(tangents, expected, 1e-6)
    assert np.isclose(
        inner(gradient, direction), inner(weights, expected[0]), rtol=1e-6
    )


@pytest.mark.parametrize(("shape", "dtype"), [REAL_TALL, COMPLEX_WIDE])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_factor_matches_finite_differences(name, shape, dtype):
    check_to_second_order(FUNCTIONS[name], normal(shape, dtype))


@pytest.mark.parametrize(
    ("shape", "dtype"), [((16, 14), np.complex128), ((14, 16), np.float64)]
)
def test_lowrank_by_the_gram_matrix(shape, dtype):
    check_to_second_order(lambda A: jaxqlp.lowrank(KEY, A, 6), normal(shape, dtype))


def test_lowrank_with_its_further_iterations():
    A = with_spectrum(np.linspace(1, 0.9, 12), (16, 14), np.float64)
    A += normal(A.shape, A.dtype) / 30
    usual, fixed = jaxqlp.lowrank(KEY, A, 4), jaxqlp.lowrank(KEY, A, 4, p=5)
    assert np.linalg.norm(usual.L) > 1.001 * np.linalg.norm(fixed.L)
    check_to_second_order(lambda A: jaxqlp.lowrank(KEY, A, 4), A)


def test_lowrank_of_a_batch_whose_members_stop_at_different_iterations():
    j = np.arange(36)
    spectra = np.where(j < 17, 1 - j / 50, 0.01), 0.75**j
    batch = np.stack([with_spectrum(s, (40, 36), np.float64) for s in spectra])
    twice = jaxqlp.lowrank(KEY, batch, 8, p=6, power_iters=2).reconstruct()
    plateau, steep = map(distance, jaxqlp.lowrank(KEY, batch, 8).reconstruct(), twice)
    assert plateau > 1e-3 and steep < 1e-12
    check_to_second_order(lambda A: jaxqlp.lowrank(KEY, A, 8), batch, h=1e-7)


@pytest.mark.parametrize("scale", [1.0, 2.0**-400])
def test_lowrank_of_a_large_matrix_that_stops_after_one_iteration(scale):
    A = with_spectrum(1 / np.arange(1.0, 501), (530, 500), np.float64)

    def product(A, **options):
        return jaxqlp.lowrank(KEY, scale * A, 4, **options).reconstruct() / scale

    assert distance(product(A), product(A, p=10, power_iters=1)) < 1e-12
    check_to_second_order(product, A, h=1e-8)


def test_long_rows_take_another_path():
    check_to_second_order(jaxqlp.qlp, normal((4, 300), np.float64))


METHODS = {
    "products": lambda f: (
        f.l_values,
        f.reconstruct(),
        f @ np.ones(11),
        np.ones(9) @ f,
    ),
    "truncate": lambda f: f.truncate(3),
    "svd": lambda f: f.svd(),
    "factors": lambda f: [f.factors(split) for split in ("balanced", "left", "right")],
    "solve": lambda f: f.solve(np.arange(9.0), rtol=0.6, ridge=0.3),
}


@pytest.mark.parametrize("name", METHODS)
def test_each_method_matches_finite_differences(name):
    f, unflatten = ravel_pytree(jaxqlp.rqlp(KEY, normal(*COMPLEX_WIDE), 3, 2))
    # Unequal lengths keep the pivots of P away from a tie.
    f = f * np.linspace(1, 2, len(f), dtype=f.dtype)
    check_to_second_order(lambda f: METHODS[name](unflatten(f)), f)


def test_methods_are_smooth_at_repeated_singular_values():
    def outputs(L):
        f = jaxqlp.QLP(jnp.eye(6), L, jnp.eye(6))
        U, S, Vh = f.svd()
        best = f.truncate(3).reconstruct()
        return best, f.factors(), f.solve(np.arange(6.0)), U @ Vh, jnp.sum(S)

    # A step of h opens gaps of h, and singular vectors are then good to eps / h.
    L = with_spectrum([2, 2, 2, 1, 1, 1], (6, 6), np.float64)
    check_to_second_order(outputs, L, h=1e-4)


def test_lowrank_needs_only_the_gap_across_the_cut():
    A = with_spectrum([2, 2, 2] + [1] * 7, *REAL_TALL)
    check_to_second_order(lambda A: jaxqlp.lowrank(KEY, A, 3).reconstruct(), A)


def test_a_tie_across_the_cut_is_differentiated_as_it_was_broken():
    def squared_error(A):
        residual = A - jaxqlp.lowrank(KEY, A, 1).reconstruct()
        return jnp.sum(residual**2), residual

    gradient, residual = jax.jit(jax.grad(squared_error, has_aux=True))(np.eye(3))
    assert distance(gradient, 2 * residual) < 1e-12


def reconstruct(name, A, k):
    f = ALL[name](A, k)
    return (f.Q @ f.R)[:, jnp.argsort(f.perm)] if name == "cpqr" else f.reconstruct()


@functools.cache
def pullback_of_product(name, k):
    return jax.jit(jax.grad(lambda A, W: jnp.vdot(W, reconstruct(name, A, k))))


@pytest.mark.parametrize("name", ALL)
def test_square_diagonal_matrices(name):
    for values in ([2, 2, 1], [1, 1, 1], [3, 2, 0], [0, 0, 0]):
        gradient = pullback_of_product(name, 3)(
            np.diag(np.float64(values)), np.ones((3, 3))
        )
        assert distance(gradient, np.ones((3, 3))) < 1e-12


def test_rank_one_part_of_a_singular_matrix():
    gradient = pullback_of_product("lowrank", 1)(np.diag([3.0, 0, 0]), np.ones((3, 3)))
    assert distance(gradient, [[1, 1, 1], [1, 0, 0], [1, 0, 0]]) < 1e-12


@pytest.mark.parametrize(
    ("name", "dtype"), [*((name, np.float64) for name in ALL), ("rqlp", np.float32)]
)
def test_exact_rank_below_the_width(name, dtype, shape=(20, 15), k=None):
    """To second order, the factorisation of X @ Y behaves as X @ Y does."""
    (m, n), W = shape, normal(shape, dtype)
    k = k or {"qlp": 8, "cpqr": 8, "lowrank": 5}.get(name, 3)

    def derivatives(through):
        gradient = jax.grad(lambda XY: jnp.vdot(W, through(XY[0] @ XY[1])))
        return jax.jit(lambda XY, step: jax.jvp(gradient, (XY,), (step,)))

    ours, exact = (
        derivatives(lambda A: reconstruct(name, A, k)),
        derivatives(lambda A: A),
    )
    for seed in range(10):
        XY, step = (
            (normal((m, 3), dtype, s), normal((3, n), dtype, s + 50))
            for s in (seed, seed + 10)
        )
        assert_close(ours(XY, step), exact(XY, step), 1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("name", ALL)
def test_degenerate_input_has_finite_derivatives(name):
    def loss(A):
        f = ALL[name](A, 2)
        outputs = [f[:2]]
        if name in QLPS:
            outputs += [f.P]
        if name == "rqlp":
            outputs += [
                f.truncate(1),
                f.svd(),
                f.factors(),
                f.solve(jnp.ones(4, A.dtype)),
            ]
        return inner(outputs, outputs) + sum(map(jnp.sum, jax.tree.leaves(outputs)))

    gradient = jax.jit(jax.grad(loss))
    with jax.debug_nans(True):
        for values in ([2, 1, 0], [0, 0, 0], [1, 1, 1], [1, 1e-20, 1e-30]):
            assert np.isfinite(gradient(np.float32(np.eye(4, 3) * values))).all()
        assert np.isfinite(gradient(np.ones((4, 3), np.float32))).all()


def test_gradients_scale_with_the_matrix():
    gradient = jax.jit(jax.grad(lambda A: jaxqlp.rqlp(KEY, A, 3, 2).l_values.sum()))
    A = normal(REAL_TALL[0])
    for s in (1e-30, 1e30):
        assert distance(gradient(s * A), gradient(A)) < 1e-4


def test_batches_scans_and_checkpoints_agree_with_a_loop():
    def loss(A):
        return jnp.sum(jaxqlp.lowrank(KEY, A, 2).Q ** 3) + jnp.sum(jaxqlp.cpqr(A).R)

    def scanned(batch):
        step = jax.checkpoint(lambda total, A: (total + loss(A), None))
        return jax.lax.scan(step, 0.0, batch)[0]

    batch, gradient = normal((3, 4, 3), np.float64), jax.jit(jax.grad(loss))
    expected = np.stack([gradient(A) for A in batch])
    for nested in (
        jax.vmap(jax.grad(loss)),
        jax.grad(lambda batch: jax.vmap(loss)(batch).sum()),
        jax.grad(scanned),
    ):
        assert distance(jax.jit(nested)(batch), expected) < 1e-12


def test_reverse_over_reverse_matches_forward_over_forward():
    def loss(A):
        f = jaxqlp.erqlp(KEY, A, 2, 0)  # has a scan, which would drop a custom_jvp
        return jnp.sum(f.truncate(1).reconstruct() ** 3)

    A = normal((4, 3), np.float64)
    reverse, forward = (jax.jit(jac(jac(loss)))(A) for jac in (jax.jacrev, jax.jacfwd))
    assert distance(reverse, forward) < 1e-10


@pytest.mark.parametrize("name", ALL)
def test_reverse_mode_keeps_no_copies_for_each_step(name):
    (m, n), k = (360, 400), 100
    shape = jax.ShapeDtypeStruct((m, n), np.float32)
    pullback = jax.eval_shape(
        lambda A: jax.vjp(lambda A: ALL[name](A, k)[:2], A)[1], shape
    )
    assert max(X.size for X in jax.tree.leaves(pullback)) <= m * n


@pytest.mark.parametrize(("name", "power_iters"), [("rqlp", 1), ("lowrank", 0)])
def test_exact_rank_is_recognised_under_every_key(name, power_iters):
    """For some keys the sketch's leading columns are nearly dependent."""
    X, Y, W = (normal(shape, np.float64) for shape in ((20, 3), (3, 15), (20, 15)))

    @jax.jit
    @jax.grad
    def gradient(X, key):
        f = getattr(jaxqlp, name)(key, X @ Y, 3, power_iters=power_iters)
        return jnp.vdot(W, f.reconstruct())

    for key in jax.random.split(KEY, 500):
        assert distance(gradient(X, key), W @ Y.T) < 1e-9


def test_the_gradient_at_exact_rank_is_the_truncated_svds_in_every_direction():
    A, W = with_spectrum([3, 2, 1], (30, 25), np.float64), normal((30, 25), np.float64)
    direction = normal(A.shape, A.dtype, seed=3)
    expected = central_difference(lambda A: np.vdot(W, best_rank(A, 2)), A, direction)
    found = np.vdot(pullback_of_product("lowrank", 2)(A, W), direction)
    assert np.isclose(found, expected, rtol=1e-6)
