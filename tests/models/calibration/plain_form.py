"""The statistics of x @ W by NumPy, and a check that a function has them."""

import jax.numpy as jnp
import numpy as np

import jaxqlp
from tests.helpers import assert_close, normal, widen


def gram(x):
    rows = widen(x).reshape(-1, x.shape[-1])
    return rows.conj().T @ rows


def assert_plain_statistics(product, shape, dtype=np.float32, masked=False, loss=True):
    W, x = normal(shape, dtype, seed=1), normal((4, 4, shape[0]), dtype)
    g = normal((4, 4, shape[1]), dtype, seed=2)
    is_real = np.arange(4) < np.array([[4], [1], [3], [2]]) + 4 * (not masked)
    seen = jaxqlp.calibrate(
        lambda W, batch: product(W, batch["x"]),
        W,
        [{"x": x, "mask": is_real}],
        loss=(lambda y, _: jnp.sum(y * g).real) if loss else None,
        mask=(lambda batch: batch["mask"]) if masked else None,
        gradients=loss,
    )[""]
    assert (seen.input_axes, seen.output_axes) == ((0,), (1,))
    x, g, W = map(widen, (x[is_real], g[is_real], W))
    side, z, dz = ("outputs", x @ W, g)
    if seen.gram_axes == (0,):
        side, z, dz = ("inputs", x, g @ W.T)
    expected = {"count": is_real.sum(), "gram": gram(z)}
    if loss:
        expected["gradient_gram"] = gram(dz)
    assert list(seen.statistics) == [side]
    assert_close(seen.statistics[side], expected, 1e-5)
