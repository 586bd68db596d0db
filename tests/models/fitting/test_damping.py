"""Inputs that a calibration did not see, on both fitting paths, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxqlp
from tests.helpers import (
    KEY,
    assert_close,
    best_rank,
    distance,
    normal,
    widen,
    with_spectrum,
)
from tests.optional import nnx

SHAPES = (32, 16), (16, 32)
on_both_paths = pytest.mark.parametrize("path", ["inputs", "calibration"])
on_both_sides = pytest.mark.parametrize("shape", SHAPES)


def product(W, x):
    return x @ W


def known(path, W, x):
    if path == "inputs":
        return {"inputs": x}
    return {"calibration": jaxqlp.calibrate(product, W, [x], gradients=False)}


def narrow_inputs(width, dtype=np.float32):
    """Samples that leave half of the directions out."""
    return with_spectrum(0.7 ** np.arange(width // 2), (200, width), dtype)


@on_both_paths
@on_both_sides
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_the_damped_error_is_the_least_possible(path, shape, dtype):
    W = with_spectrum(0.8 ** np.arange(16), shape, dtype, seed=3)
    x = narrow_inputs(shape[0], dtype) @ W @ W.conj().T  # W amplifies these
    x += narrow_inputs(shape[0], dtype)[::-1] / 4
    options, wide = known(path, W, x), widen(x)
    for damping, share in ((None, 0.01), (0.3, 0.3), (10, 10)):
        found = jaxqlp.compress(KEY, W, rank=4, damping=damping, **options)
        noise = share * (np.linalg.norm(wide @ W) / np.linalg.norm(W)) ** 2
        C = scipy.linalg.sqrtm(wide.conj().T @ wide + noise * np.eye(shape[0]))
        best = np.linalg.solve(C, best_rank(C @ W, 4))
        assert distance(found.reconstruct(), best) < 2e-3


@on_both_paths
@on_both_sides
def test_the_default_keeps_what_the_samples_hardly_reach(path, shape):
    W = with_spectrum([1, 1, 1, 1, *[0.02] * 12], shape)
    strong = np.linalg.svd(W)[0][:, 3]
    x = normal((200, shape[0]), seed=5)
    x -= np.outer(x @ strong, strong)
    options = known(path, W, x)
    damped, undamped = (
        jaxqlp.compress(KEY, W, rank=4, damping=damping, **options)
        for damping in (None, 0)
    )
    assert distance(strong @ damped, strong @ W) < 0.01
    assert distance(strong @ undamped, strong @ W) > 0.9
    assert distance(x @ damped, x @ W) < 1.1 * distance(x @ undamped, x @ W)


@on_both_paths
@on_both_sides
def test_the_default_rises_with_the_rank(path, shape):
    W, x = normal(shape, seed=1), normal((200, shape[0]))
    x[:, :4] = 0
    options = known(path, W, x)
    for rank, expected in ((6, 0.03), (9, 0.05)):
        default, same, less = (
            jaxqlp.compress(KEY, W, rank=rank, damping=damping, **options).reconstruct()
            for damping in (None, expected, 0.01)
        )
        assert distance(default, same) < 1e-4 and distance(default, less) > 1e-3


@on_both_sides
def test_an_exact_fit_stays_exact_with_gradients(shape):
    W, x = normal(shape, seed=1), normal((200, 4)) @ normal((4, shape[0]), seed=2)
    seen = jaxqlp.calibrate(product, W, [x])
    for rank in (4, 9):
        small = jaxqlp.compress(KEY, W, rank=rank, calibration=seen)
        assert distance(x @ small, x @ W) < 1e-4


def test_rows_of_a_table_that_no_batch_looked_up():
    early = with_spectrum([1, 1, 1, *[0.02] * 12, 0], (32, 16))
    late = np.outer(normal(32, seed=2), np.linalg.svd(early)[2][-1]) / 6
    table = jnp.asarray(np.vstack([early, late]))
    seen = jaxqlp.calibrate(
        lambda W, ids: W[ids], table, [np.arange(32)], gradients=False
    )
    damped, undamped = (
        jaxqlp.compress(KEY, table, rank=4, calibration=seen, damping=x).reconstruct()
        for x in (None, 0)
    )
    assert distance(damped[32:], late) < 0.01 and distance(undamped[32:], late) > 0.5
    # The price is one more of the twelve weak directions: √(12 / 11) times the error.
    assert distance(damped[:32], early) < 1.05 * distance(undamped[:32], early)


@on_both_paths
@on_both_sides
@pytest.mark.parametrize("size", [{"rank": 4}, {"budget": 0.375}, {"rtol": 2e-3}])
def test_an_exact_fit_stays_exact_unless_damping_is_given(path, shape, size):
    W, x = normal(shape, seed=1), normal((200, 4)) @ normal((4, shape[0]), seed=2)
    options = known(path, W, x)
    small = jaxqlp.compress(KEY, W, **size, **options)
    assert small.rank == 4 and distance(x @ small, x @ W) < size.get("rtol", 1e-4)
    damped = jaxqlp.compress(KEY, W, rank=4, damping=1, **options)
    assert distance(damped.reconstruct(), W) < distance(small.reconstruct(), W) - 0.01


@on_both_paths
@on_both_sides
@pytest.mark.parametrize("damping", [0, None, 0.3])
def test_a_tolerance_is_met_on_the_samples_by_the_least_rank(path, shape, damping):
    W = with_spectrum(0.7 ** np.arange(16), shape, seed=3)
    x = narrow_inputs(shape[0])
    options = known(path, W, x)
    for rtol in (0.3, 0.1, 0.05):
        small = jaxqlp.compress(KEY, W, rtol=rtol, damping=damping, **options)
        shorter = small.left[:, :-1] @ small.right[:-1]
        assert distance(x @ small, x @ W) <= rtol < distance(x @ shorter, x @ W)


@on_both_sides
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_a_tolerance_is_met_on_the_recorded_gradients(shape, dtype):
    W = with_spectrum(0.6 ** np.arange(16), shape, dtype, seed=3)
    x, g = (narrow_inputs(width, dtype) for width in shape)
    seen = jaxqlp.calibrate(product, W, [x], loss=lambda y, _: jnp.sum(y * g).real)
    for rtol in (0.3, 0.1, 0.05):
        small = jaxqlp.compress(KEY, W, rtol=rtol, calibration=seen, damping=1)
        assert distance(x @ small @ g.T, x @ W @ g.T) <= rtol


@on_both_paths
def test_extreme_scales_and_a_traced_damping(path):
    W, x = normal(SHAPES[0], seed=1), narrow_inputs(32)
    options = known(path, W, x)

    def fit(damping, W=W, options=options):
        small = jaxqlp.compress(KEY, W, rank=4, damping=damping, **options)
        return small.reconstruct()

    assert distance(fit(1e38), best_rank(W, 4)) < 0.02
    assert_close(jax.jit(fit)(0.3), fit(0.3), 1e-4)
    assert_close(jax.jit(lambda: fit(0.3))(), fit(0.3), 1e-4)
    large = W * np.float32(2**70)
    scaled = fit(None, large, known(path, large, x * np.float32(2**-70)))
    assert_close(widen(scaled) / 2**70, fit(None), 1e-4)


def test_inputs_of_zero_leave_the_tolerance_to_the_weight():
    W = with_spectrum(0.5 ** np.arange(16), SHAPES[0])
    small = jaxqlp.compress(KEY, W, rtol=0.05, inputs=0 * narrow_inputs(32))
    assert small.rank == 5 and distance(small.reconstruct(), W) <= 0.05


@pytest.mark.usefixtures("standard_promotion")
def test_a_module_takes_damping():
    layer, x = nnx.Linear(32, 16, rngs=nnx.Rngs(0)), narrow_inputs(32)
    small = jaxqlp.nnx.compress(KEY, layer, rank=4, inputs={"kernel": x}, damping=1e6)
    assert distance(small.kernel[...], best_rank(layer.kernel[...], 4)) < 0.02


@pytest.mark.parametrize(
    ("damping", "error", "message"),
    [
        (-0.1, ValueError, "zero or positive, but damping=-0.1"),
        (np.nan, ValueError, "damping=nan"),
        (np.inf, ValueError, "damping must be finite"),
        ("auto", TypeError, "damping must be a real scalar"),
        (True, TypeError, "damping must be a real scalar"),
        ([0.1, 0.1], TypeError, "damping must be a real scalar"),
    ],
)
def test_bad_damping(damping, error, message):
    with pytest.raises(error, match=message):
        jaxqlp.compress(
            KEY, normal(SHAPES[0]), rank=4, inputs=narrow_inputs(32), damping=damping
        )


@on_both_paths
@pytest.mark.parametrize("shape", [(400, 300), (300, 400)])
def test_the_default_of_a_wide_layer_comes_from_a_sketch(path, shape):
    W, m = normal(shape, seed=1), shape[0]
    exact, varied = normal((600, 8)) @ normal((8, m), seed=2), normal((600, m))
    varied[:, 100:] = 0
    small = jaxqlp.compress(KEY, W, rank=8, **known(path, W, exact))
    assert distance(exact @ small, exact @ W) < 1e-3
    default, same = (
        jaxqlp.compress(KEY, W, rank=8, damping=x, **known(path, W, varied))
        for x in (None, 0.01)
    )
    assert distance(default.reconstruct(), same.reconstruct()) < 1e-4
