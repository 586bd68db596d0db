"""The random matrices that A is multiplied by."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.control_flow import anywhere
from jaxqlp._base.transforms.numerics import scale_by
from jaxqlp._base.xla.backend import opaque

# Each fold of a sparse sketch has its own period: about these fractions of the
# number of buckets, made coprime. Columns that meet in one fold then part in the
# others, even if they are regularly spaced.
_PERIODS = (1.0, 0.93, 0.81, 0.73)
# How far from the ends of a row each fold starts and stops, likewise. Folds that
# stayed in step would crowd adjacent heavy columns into too few buckets.
_MARGINS = (0.25, 0.17, 0.07, 0.0)


def gaussian(key: Array, n: int, ell: int) -> Array:
    """An n×ℓ standard normal matrix, whose first columns do not depend on ℓ.

    It is float32 for every dtype of A, which is cheaper and gives them all the
    same sketch. The four-word Threefry is three times as fast as the default on a CPU.
    """
    words = jax.random.bits(key, (4,), jnp.uint32)
    fast = jax.random.wrap_key_data(words, impl="threefry4x32")
    draw = partial(jax.random.normal, fast, (ell, n), jnp.float32)
    # XLA would repeat the last steps in each consumer, rounding differently, and
    # float64 results would then disagree at 1e-8. A branch makes it store them.
    always = anywhere((opaque(words)[0] | 1) != 0)
    return lax.cond(
        always, draw, lambda: jnp.zeros_like(words, jnp.float32, (ell, n))
    ).T


def sketch_scale(n: int) -> float:
    """A power of two that brings n normal draws to a norm below one.

    A product with such a column cannot overflow if A's norm does not.
    """
    return 2.0 ** -math.ceil(math.log2(n) / 2 + 3)


def short_gaussian(key: Array, n: int, ell: int, dtype: np.dtype) -> Array:
    """`gaussian` times its `sketch_scale`, in the dtype of A."""
    return gaussian(key, n, ell).astype(dtype) * sketch_scale(n)


class SparseSketch(NamedTuple):
    """Ω = S G: four signed folds of n columns into w buckets, then a Gaussian mix.

    A fold adds up runs of adjacent columns, so A S is one vectorised pass over A.
    A single fold would lose a direction whenever two heavy columns shared a bucket.
    The w/4 columns at each end are not folded, and have rows of G to themselves.
    """

    mixer: Array  # G, (w + w/2)×ℓ
    signs: Array  # folds×n

    @staticmethod
    def buckets(n: int, ell: int) -> int:
        """Enough to embed ℓ directions, in few runs, since each run is compiled."""
        return 16 * math.ceil(max(4 * ell, 256, n / 10) / 16)

    @classmethod
    def draw(cls, key: Array, n: int, ell: int, dtype: np.dtype) -> "SparseSketch":
        height, folds = cls.buckets(n, ell) * 3 // 2, len(_PERIODS)
        draws = gaussian(key, height * ell + folds * n, 1)[:, 0]
        mixer = draws[: height * ell].reshape(ell, height).T.astype(dtype)
        signs = jnp.where(draws[height * ell :].reshape(folds, n) < 0, -1, 1)
        return cls(mixer * sketch_scale(n), signs.astype(jnp.finfo(dtype).dtype))

    def dense(self) -> Array:
        """Ω itself, n×ℓ."""
        bucket, w = np.zeros(self.signs.shape, np.int32), len(self.mixer) * 2 // 3
        for fold, start, own in self._runs(w):
            bucket[fold, start + np.flatnonzero(own)] = np.flatnonzero(own)
        folded = scale_by(self.mixer[bucket], self.signs[:, :, None] / 2).sum(axis=0)
        head, tail = jnp.split(self.mixer[w:], 2)
        return jnp.vstack([head, folded[w // 4 : -w // 4], tail])

    def right_multiply(self, A: Array) -> Array:
        """A Ω for a dense A."""
        terms, w = [], len(self.mixer) * 2 // 3
        for fold, start, own in self._runs(w):
            # Small weights keep the sum of a few dozen huge columns finite.
            weights = jnp.where(own, self.signs[fold, start : start + w] / 16, 0)
            weights = opaque(weights)  # not again for every row
            terms.append(scale_by(A[:, start : start + w], weights[None, :]))
        pieces = sum(terms[1:], terms[0]), A[:, : w // 4], A[:, -w // 4 :]
        G, head, tail = jnp.split(self.mixer.T, [w, w + w // 4], axis=1)
        products = map(matmul, (8 * G, head, tail), (piece.T for piece in pieces))
        return sum(products, next(products)).T

    def _runs(self, w: int) -> Iterator[tuple[int, int, np.ndarray]]:
        """Each run's fold, first column, and which of its w columns it adds."""
        n, edge, taken = self.signs.shape[1], w // 4, 1
        for fold, (fraction, inset) in enumerate(zip(_PERIODS, _MARGINS, strict=True)):
            below, margin = range(int(fraction * w), 0, -1), int(inset * w)
            period = next(p for p in below if math.gcd(p, taken) == 1)
            taken *= period
            for first in range(margin, n - edge, period):
                start = min(first, n - w - margin)
                columns, end = start + np.arange(w), min(first + period, n - edge)
                yield fold, start, (columns >= max(first, edge)) & (columns < end)
