"""Matrices of rank k plus a remainder that shrinks to zero, and reference derivatives.

The references use NumPy only, in double precision.
"""

from typing import NamedTuple

import numpy as np

from tests.helpers import normal, widen


class Case(NamedTuple):
    kind: str
    k: int
    values: np.ndarray  # the largest is about one
    A: np.ndarray

    @property
    def sigma_k(self):
        return self.values[self.k - 1]

    @property
    def remainder(self):
        return self.values[self.k]

    def __repr__(self):
        return f"{self.kind} remainder of {self.remainder:.0e}"


def sweep(shape, dtype, k):
    """From 0.1 down in half decades, to below rounding error, and then zero."""
    size, eps = min(shape), np.finfo(dtype).eps
    wide = np.result_type(dtype, np.float64)
    U, V = (
        np.linalg.qr(normal((n, size), wide, n + i))[0] for i, n in enumerate(shape)
    )
    j, leading = np.arange(size - k), np.linspace(1, 0.3, k)
    levels = [*10 ** np.arange(-1, np.log10(eps) - 0.5, -0.5), 0]
    tails = {"flat": np.ones(len(j)), "slow": (1 + j) ** -0.5, "fast": 0.5**j}
    for kind in (*tails, "geometric"):
        if (
            kind == "geometric"
        ):  # over the last five values kept, until σₖ is nearly lost
            ratios = (0.4, 0.25, 0.15, 0.1, 0.05, 0.02, 0.01, 0.005)
            head = np.linspace(2, 1, k - 4)[:-1]
            spectra = [np.r_[head, q ** np.arange(size - len(head))] for q in ratios]
            spectra = [s for s in spectra if s[k - 1] > 10 * eps**0.75]
        else:
            spectra = [np.r_[leading, level * tails[kind]] for level in levels]
        for s in spectra:
            yield Case(kind, k, s, ((U * s) @ V.conj().T).astype(dtype))


def is_at_the_edge_of_rounding(case):
    """Whether some value is too near eps for a second derivative to survive it."""
    in_eps = case.values / np.finfo(case.A.dtype).eps
    return ((in_eps > 2) & (in_eps < 170)).any()


def truncation_derivative(A, k):
    """The derivative of A's best rank-k part, a linear map that is its own adjoint."""
    U, s, Vh = np.linalg.svd(widen(A), full_matrices=False)
    (U1, U2), (V1, V2) = (np.hsplit(X, [k]) for X in (U, Vh.conj().T))
    kept, cut = s[None, :k], s[k:, None]

    def apply(D):
        DV, UD = D @ V1, U1.conj().T @ D
        left, right = U2.conj().T @ DV, (UD @ V2).conj().T
        pull_U, pull_V = (
            cut * (cut * own + kept * other) / (kept**2 - cut**2)
            for own, other in ((left, right), (right, left))
        )
        rows = UD + (V2 @ pull_V).conj().T
        return U1 @ rows + (DV - U1 @ (UD @ V1) + U2 @ pull_U) @ V1.conj().T

    return apply
