"""Errors over many keys. Nothing here is timed."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.calls.factorisation_calls import relative_error
from benchmarks.harness import Harness
from benchmarks.inputs.matrices import in_fresh_process, matrix
from benchmarks.report import row, table


def sketches(_: Harness) -> None:
    """The sparse sketch's error as a multiple of the Gaussian sketch's."""
    table(
        "Error of the sparse sketch over the Gaussian's: n = 2000, k = 40, 100 keys",
        *("matrix", "ratio of means", "ratio of 95th percentiles"),
    )
    in_fresh_process(_sketches, matrix("pds", (2000, 2000)))


def singular_values(_: Harness) -> None:
    """How far `lowrank`'s singular values fall short of LAPACK's."""
    table(
        "`lowrank`, worst of 5 keys: error of σ₁ to σₖ (Frobenius excess)",
        *("matrix", "k = 16", "k = 40", "k = 64", "k = 128"),
    )
    paths = {
        "photograph, 1411×1411": matrix("photograph"),
        "σⱼ = j^−½, 2048×1024": matrix("slower", (2048, 1024)),
        "Gaussian noise, 2048×1024": matrix("normal", (2048, 1024)),
    }
    in_fresh_process(_singular_values, paths)


def _singular_values(paths: dict[str, Path]) -> None:
    import jax

    import jaxqlp

    for label, path in paths.items():
        A, cells = np.load(path), []
        exact = np.linalg.svdvals(np.float64(A))
        for k in (16, 40, 64, 128):
            fs = [jaxqlp.lowrank(jax.random.key(seed), A, k) for seed in range(5)]
            values = max((1 - np.linalg.svdvals(f.L) / exact[:k]).max() for f in fs)
            error = max(np.linalg.norm(np.float64(A - f.reconstruct())) for f in fs)
            cells.append(f"{values:.1%} ({error / np.linalg.norm(exact[k:]) - 1:.1%})")
        row(label, *cells)


def estimates(_: Harness) -> None:
    """How far `estimate_error` strays from the true error."""
    table(
        "`estimate_error` over the true error: 10,000 keys",
        *("directions in the error", "probes", "0.1%", "5%", "median", "95%", "99.9%"),
        "within a factor of 2",
    )
    in_fresh_process(_estimates)


def streams(_: Harness) -> None:
    """The error of one pass as a multiple of the error of two."""
    table(
        "Error of `Stream` over that of `rqlp`: k = 50, 20 keys",
        *("matrix", "mean", "worst"),
    )
    names = ("pds", "eds", "heat", "phillips")
    paths = {name: matrix(name, (2000, 2000), "float64") for name in names}
    in_fresh_process(_streams, paths | {"photograph": matrix("photograph")})


def _errors(A: np.ndarray, factor: Callable, keys: int) -> np.ndarray:
    import jax

    on_device = jax.numpy.array(A)
    results = (factor(jax.random.key(seed), on_device) for seed in range(keys))
    return np.array([relative_error(A, *f.factors("left")) for f in results])


def _sketches(path: Path) -> None:
    import jaxqlp

    n, rng = 2000, np.random.default_rng(0)
    noise, column = rng.standard_normal((n, n), np.float32), np.arange(n)
    cases = {
        "pds": np.load(path),
        "diagonal, 1/j": np.diag(1 / (1 + column)),
        "30 heavy columns, scattered": noise * np.where(rng.permutation(n) < 30, 99, 1),
        "30 heavy columns, adjacent": noise * np.where(column // 30 == 33, 99, 1),
        "every 64th column heavy": noise * np.where(column % 64 == 0, 99, 1),
        "columns repeat with period 32": noise[:, column % 32] + noise / 99,
    }
    for label, A in cases.items():
        sparse, gaussian = (
            _errors(A.astype("f4"), partial(jaxqlp.rqlp, k=40, sketch=sketch), 100)
            for sketch in ("sparse", "gaussian")
        )
        statistics = np.mean, partial(np.percentile, q=95)
        row(label, *(f"{of(sparse) / of(gaussian):.3f}" for of in statistics))


def _estimates() -> None:
    import jax

    import jaxqlp

    keys = jax.random.split(jax.random.key(0), 10000)
    for directions, probes in ((1, 16), (10, 16), (100, 16), (1, 64)):
        A = np.diag(np.float32([2] + [1] * directions))
        estimate = partial(jaxqlp.estimate_error, A=A, f=jaxqlp.qlp(A, 1))
        ratios = jax.vmap(partial(estimate, probes=probes))(keys) / directions**0.5
        quantiles = (f"{x:.2f}" for x in np.percentile(ratios, [0.1, 5, 50, 95, 99.9]))
        row(directions, probes, *quantiles, f"{np.mean(abs(np.log2(ratios)) < 1):.2%}")


def _streams(paths: dict[str, Path]) -> None:
    import jax

    import jaxqlp

    def one_pass(key: Any, A: Any) -> Any:
        return jaxqlp.Stream.init(key, A.shape, 50, dtype=A.dtype).add(A).qlp()

    jax.config.update("jax_enable_x64", True)
    for label, path in paths.items():
        A = np.load(path)
        ratios = _errors(A, one_pass, 20) / _errors(A, partial(jaxqlp.rqlp, k=50), 20)
        row(label, f"{ratios.mean():.2f}", f"{ratios.max():.2f}")


SUITES = (singular_values, sketches, estimates, streams)
