"""Every model tool on one layer of a real size, with the hard inputs as its weight."""

import jax
import numpy as np
import pytest

import jaxqlp
from tests.helpers import KEY, distance, low_rank_matrices, normal, widen

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("standard_promotion")]
SHAPE = (640, 420)
BATCHES = normal((2, 700, SHAPE[0]), seed=2)
WEIGHTS = low_rank_matrices(SHAPE, np.float32)[1:]  # a zero weight has no statistics


def apply(params, x):
    return x @ params["kernel"]


def test_a_calibrated_model_runs_is_summarised_and_is_stored(tmp_path):
    run, x = jax.jit(jaxqlp.factored(apply)), BATCHES[0, :8]
    for W in WEIGHTS:
        params = {"kernel": W}
        seen = jaxqlp.calibrate(apply, params, BATCHES, gradients=False)
        small = jaxqlp.compress(KEY, params, rank=12, calibration=seen)
        jaxqlp.save(tmp_path / "small.npz", small)
        restored = jaxqlp.load(tmp_path / "small.npz")
        assert distance(run(restored, x), widen(x) @ W) < 1e-4
    assert jaxqlp.fallbacks(apply, small, x) == {}
    assert f"{12 * sum(SHAPE):,}" in jaxqlp.summary(params, small)


def test_a_quantised_model_is_corrected():
    for W in [*WEIGHTS, normal(SHAPE)]:
        params = {"kernel": W}
        base = jaxqlp.quantize(apply, params, BATCHES[0], bits=5)
        rounded = jaxqlp.decompress(base)["kernel"]
        # Half of one of 15.5 steps, and the rounding of a bfloat16 scale.
        assert abs(rounded - W).max() <= (1 / 31 + 2**-8) * abs(W).max()
        small = jaxqlp.compress(KEY, params, rank=12, base=base)
        trainable, with_bases = jaxqlp.freeze_bases(small)
        corrected = jaxqlp.decompress(with_bases(trainable))["kernel"]
        assert distance(corrected, W) <= distance(rounded, W) + 1e-6
    assert distance(corrected, W) < 0.97 * distance(rounded, W)
