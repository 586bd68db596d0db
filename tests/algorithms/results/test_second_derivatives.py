"""Second derivatives of a QLP's truncation near low rank: right, or else NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqlp
from tests.algorithms.test_truncation_gradients import gradient, reference
from tests.helpers import (
    KEY,
    assert_close,
    central_difference,
    distance,
    eps,
    normal,
    widen,
)
from tests.remainders import is_at_the_edge_of_rounding, sweep

f32, f64, c64 = np.float32, np.float64, np.complex64
SMALL, THIN = (120, 80), (120, 10)


def streamed(key, A, k):
    return jaxqlp.Stream.init(key, A.shape, k, dtype=A.dtype).add(A).qlp()


def truncation(name, key, **options):
    others = {"qlp": lambda key, A, k: jaxqlp.qlp(A), "Stream": streamed}
    function = others.get(name) or getattr(jaxqlp, name)
    return lambda A: function(key, A, 5, **options).truncate(5).reconstruct()


def expected_second(case, W, D):
    A, h = widen(case.A), 1e-4 * case.sigma_k / np.linalg.norm(D, 2)
    return central_difference(lambda A: reference("svd", A, 5)(W), A, widen(D), h)


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "options"),
    [
        ("rqlp", SMALL, f32, {"power_iters": 2}),
        ("rqlp", SMALL[::-1], c64, {"power_iters": 2}),
        ("erqlp", SMALL, f32, {"power_iters": 2}),
        ("brqlp", SMALL, f32, {"power_iters": 2, "b": 4}),
        ("qlp", (120, 20), f32, {}),
        ("qlp", (120, 20), c64, {}),
        ("qlp", (10, 120), f32, {}),
        *((name, THIN, f32, {}) for name in ("rqlp", "erqlp", "Stream")),  # ℓ = n
    ],
)
def test_beside_the_truncated_svds(name, shape, dtype, options):
    W, D = (normal(shape, dtype, seed) for seed in (1, 2))

    @jax.jit
    def both_orders(key, A):
        product = truncation(name, key, **options)
        return jax.jvp(lambda A: gradient(product, A, W), (A,), (D,))

    for seed, case in enumerate(sweep(shape, dtype, 5)):
        if case.remainder > 0.0101:
            continue
        G, H = both_orders(jax.random.key(seed), case.A)
        assert distance(G, reference("svd", case.A, 5)(W)) < 0.01, case
        if np.isnan(H).any():
            assert is_at_the_edge_of_rounding(case), case
        else:
            assert distance(H, expected_second(case, W, D)) < 0.1, case


def test_reverse_mode_twice_and_forward_mode_twice():
    W, D = (normal(SMALL, seed=seed) for seed in (1, 2))
    product = truncation("rqlp", KEY, power_iters=2)

    @jax.jit
    def second(A):
        def along(A):
            return jax.jvp(product, (A,), (D,))[1]

        twice_reversed = gradient(lambda A: gradient(product, A, W), A, D)
        return twice_reversed, gradient(along, A, W), jax.jvp(along, (A,), (D,))[1]

    for case in sweep(SMALL, f32, 5):
        if case.kind == "flat" and (
            case.remainder == 0 or 5e-6 < case.remainder < 0.01
        ):
            *reversed_, forward = second(case.A)
            expected = expected_second(case, W, D)
            bound = 30 * eps(W) / case.remainder if case.remainder else 1e-3
            assert max(distance(H, expected) for H in reversed_) < bound, case
            assert distance(forward, expected_second(case, D, D)) < bound, case


@pytest.mark.parametrize("name", ["rqlp", "brqlp", "Stream"])
def test_a_single_sketch_has_one_only_where_the_rank_stays(name):
    X, Y, W = normal((120, 5)), normal((5, 80), seed=1), normal(SMALL, seed=2)
    dX, dY = normal(X.shape, seed=3), normal(Y.shape, seed=4)
    product = truncation(name, KEY)

    def derivatives(through):
        first = jax.grad(lambda X, Y, E: jnp.vdot(W, through(X @ Y + E)), (0, 1))
        return jax.jit(lambda E: jax.jvp(first, (X, Y, 0 * W), (dX, dY, E)))

    ours = derivatives(product)
    assert_close(ours(0 * W), derivatives(lambda A: A)(0 * W), 1e-3)
    first, second = ours(W)
    assert all(np.isfinite(G).all() for G in first)
    assert all(np.isnan(H).all() for H in second)


def test_leading_values_keep_theirs_where_the_vectors_have_none():
    case = next(
        c for c in sweep((120, 20), f32, 5) if c.kind == "fast" and c.remainder < 0.011
    )
    D = normal(case.A.shape, seed=2)

    def by_numpy(A):
        U, _, Vh = np.linalg.svd(A, full_matrices=False)
        return U[:, :5] @ Vh[:5]

    first = jax.grad(lambda A: jaxqlp.qlp(A).svd()[1][:5].sum())
    found = jax.jit(lambda A: jax.jvp(first, (A,), (D,))[1])(case.A)
    assert distance(found, central_difference(by_numpy, widen(case.A), D)) < 0.01
