"""Derivatives beside the truncated SVD's, from full rank to exact low rank."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxqlp
from tests.helpers import (
    KEY,
    assert_close,
    best_rank,
    central_difference,
    distance,
    normal,
    optimised_jit,
    quick,
    widen,
)
from tests.remainders import is_at_the_edge_of_rounding, sweep, truncation_derivative

f32, f64, c64, c128 = np.float32, np.float64, np.complex64, np.complex128
SMALL, WIDE, LARGE, LONG = (120, 80), (80, 120), (700, 380), (4400, 60)
TOLERANCE = 0.04


def through_pca(key, A, k, **options):
    fit = jaxqlp.pca(key, A, k, **options)
    return fit.scores @ fit.components


def through_compress(key, A, k):
    return jaxqlp.decompress(jaxqlp.compress(key, A, rank=k))


def twice_iterated(function):
    return lambda key, A, k: (
        function(key, A, k, power_iters=2).truncate(k).reconstruct()
    )


TRUNCATIONS = {
    "lowrank": lambda key, A, k: jaxqlp.lowrank(key, A, k).reconstruct(),
    "lowrank, fixed": lambda key, A, k: jaxqlp.lowrank(key, A, k, p=8).reconstruct(),
    "rqlp": twice_iterated(jaxqlp.rqlp),
    "erqlp": twice_iterated(jaxqlp.erqlp),
    "brqlp": twice_iterated(jaxqlp.brqlp),
    "adaptive_rqlp": lambda key, A, k: jaxqlp.adaptive_rqlp(
        key, A, 0, k, b=16, power_iters=2
    ).qlp.reconstruct(),
    "qlp": lambda key, A, k: jaxqlp.qlp(A).truncate(k).reconstruct(),
    "pca": through_pca,
    "pca, to a tolerance": lambda key, A, k: through_pca(key, A, k, rtol=0),
    "svds": lambda key, A, k: jaxqlp.svds(key, A, k).reconstruct(),
    "compress": through_compress,
}


def as_sparse(A):
    places = np.argwhere(np.ones(A.shape)).astype(np.int32)
    return BCOO((A.ravel(), places), shape=A.shape)


HOLDERS = {
    "dense": lambda A: A,
    "sparse": as_sparse,
    "operator": lambda A: jaxqlp.Operator(lambda X: A @ X, A.shape, A.dtype),
}


def centring(name):
    return (lambda X: X - X.mean(axis=0)) if "pca" in name else (lambda X: X)


def reference(name, A, k):
    centre = centring(name)
    derivative = truncation_derivative(centre(widen(A)), k)
    return lambda D: centre(derivative(centre(widen(D))))


def tolerance(case):
    """Above 0.01 the approximation itself parts from the SVD, as the square."""
    return TOLERANCE * max(case.remainder / 0.01, 1) ** 2


def gradient(function, A, W):
    """Of Re ⟨W, function(A)⟩, as a direction."""
    return jax.vjp(function, A)[1](W.conj())[0].conj()


def test_the_closed_form_matches_finite_differences():
    A, D = normal((9, 7), c128), normal((9, 7), c128, seed=1)
    expected = central_difference(lambda A: best_rank(A, 3), A, D)
    assert distance(truncation_derivative(A, 3)(D), expected) < 1e-7


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "k", "holder"),
    [
        quick("lowrank", LARGE, f32, 5, "dense"),  # one iteration
        ("lowrank", LONG[::-1], c64, 5, "operator"),
        ("lowrank", (400, 260), f32, 75, "dense"),  # purification
        ("lowrank", SMALL, f64, 40, "dense"),  # the Gram matrix, or iteration
        ("lowrank", WIDE, f32, 5, "sparse"),
        quick("rqlp", SMALL, f32, 5, "dense"),
        ("rqlp", SMALL, f64, 5, "operator"),
        ("rqlp", LONG[::-1], c64, 5, "dense"),
        ("rqlp", WIDE, f32, 5, "sparse"),
        ("erqlp", SMALL, f32, 5, "dense"),
        ("brqlp", WIDE, f64, 5, "dense"),
        ("qlp", (30, 30), f32, 5, "dense"),
        quick("pca", SMALL, f32, 5, "dense"),
        ("pca", LONG, f32, 5, "operator"),
        ("pca", WIDE, c64, 5, "sparse"),
        ("pca, to a tolerance", SMALL, f32, 5, "dense"),
        ("adaptive_rqlp", SMALL, f32, 5, "dense"),
        ("svds", SMALL, f32, 5, "dense"),
        ("compress", SMALL, f32, 5, "dense"),
    ],
)
def test_forward_and_reverse_mode(name, shape, dtype, k, holder):
    W = normal(shape, dtype, seed=1)

    @(optimised_jit if dtype == f32 and holder == "dense" else jax.jit)
    def both_modes(key, A, W):
        def truncate(A):
            return TRUNCATIONS[name](key, HOLDERS[holder](A), k)

        linear = jax.linearize(truncate, A)[1]
        return linear(W), jax.linear_transpose(linear, A)(W.conj())[0].conj()

    for seed, case in enumerate(sweep(shape, dtype, k)):
        expected = reference(name, case.A, k)(W)
        found = both_modes(jax.random.key(seed), case.A, W)
        assert all(distance(X, expected) < tolerance(case) for X in found), case


@pytest.mark.parametrize("name", ["lowrank", "rqlp", "pca"])
def test_a_batch_whose_members_differ_in_rank(name):
    cases = list(sweep(SMALL, f32, 5))
    batch, W = np.stack([case.A for case in cases]), normal(SMALL, seed=1)
    found = jax.jit(
        lambda A: gradient(lambda A: TRUNCATIONS[name](KEY, A, 5).sum(axis=0), A, W)
    )(batch)
    for case, G in zip(cases, found, strict=True):
        assert distance(G, reference(name, case.A, 5)(W)) < tolerance(case), case


@pytest.mark.parametrize(
    ("name", "shape", "dtype"),
    [
        ("lowrank", SMALL, f32),
        ("lowrank", WIDE, c128),
        ("lowrank", LONG, f64),
        ("lowrank, fixed", SMALL, f64),
        ("lowrank", (120, 10), f32),  # as wide as its sketch
        ("lowrank", (10, 120), c128),
        ("pca", SMALL, f64),
        ("pca", (120, 20), f32),
        ("pca", (20, 120), c128),
        ("adaptive_rqlp", SMALL, f64),
        ("rqlp", SMALL, f64),
        ("qlp", (20, 20), f64),
        ("svds", SMALL, f64),
    ],
)
def test_second_derivatives(name, shape, dtype):
    W, D = (normal(shape, dtype, seed) for seed in (1, 2))

    @jax.jit
    def both_orders(key, A):
        def first(A):
            return gradient(lambda A: TRUNCATIONS[name](key, A, 5), A, W)

        return jax.jvp(first, (A,), (D,))

    for seed, case in enumerate(sweep(shape, dtype, 5)):
        A, h = widen(case.A), 1e-4 * case.sigma_k / np.linalg.norm(D, 2)
        first = reference(name, A, 5)(W)
        second = central_difference(lambda A: reference(name, A, 5)(W), A, widen(D), h)
        G, H = both_orders(jax.random.key(seed), case.A)
        assert distance(G, first) < tolerance(case), case
        if name in ("rqlp", "qlp") and np.isnan(H).any():
            assert is_at_the_edge_of_rounding(case), case
            continue
        # After a single iteration, it parts from the SVD's as the remainder itself.
        once = case.remainder / 0.01 if shape == LONG else 0
        assert distance(H, second) < max(2.5 * tolerance(case), once), case


@pytest.mark.x64
@pytest.mark.parametrize("shape", [(20, 9), (9, 20)])
def test_a_rank_below_k_at_full_width(shape):
    """To second order, `lowrank` of X @ Y behaves as X @ Y does."""
    W = normal(shape, f64)
    XY, step = (
        (normal((shape[0], 3), f64, seed), normal((3, shape[1]), f64, seed + 5))
        for seed in (1, 2)
    )

    def derivatives(through):
        first = jax.grad(lambda XY: jnp.vdot(W, through(XY[0] @ XY[1])))
        return jax.jit(lambda XY: jax.jvp(first, (XY,), (step,)))(XY)

    ours = derivatives(lambda A: TRUNCATIONS["lowrank"](KEY, A, 5))
    assert_close(ours, derivatives(lambda A: A), 1e-12)
