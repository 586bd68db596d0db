"""Races against `torch.svd_lowrank`, scikit-learn and a plain JAX randomized SVD."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.calls import factorisation_calls
from benchmarks.harness import Entry, Harness, Result
from benchmarks.inputs.matrices import best_error, matrix, weight
from benchmarks.report import ms, row, table

PEERS = {
    "torch": factorisation_calls.torch_svd_lowrank,
    "sklearn": factorisation_calls.sklearn_randomized_svd,
    "jax": factorisation_calls.jax_rsvd,
}
PLOT = Path("output/error-time.png")


def ours(path: Path, name: str, **options: Any) -> Entry:
    """One of jaxqlp's randomized factorisations."""
    return Entry(
        "jaxqlp", factorisation_calls.ours, {"path": path, "name": name, **options}
    )


def peer(library: str, path: Path, **options: Any) -> Entry:
    """One peer at one setting."""
    return Entry(library, PEERS[library], {"path": path, **options})


def paper(harness: Harness) -> None:
    """`rqlp` at the paper's sizes, with each sketch."""
    _table("The paper's sizes: pds, k = 120, p = 5", "two products", "ratio to them")
    for n in (2000, 4000, 6000):
        for dtype in ("float32", "float64"):
            path = matrix("pds", (n, n), dtype)
            floor = Entry(
                "jaxqlp", factorisation_calls.two_products, {"path": path, "ell": 125}
            )
            variants = {"Gaussian": {}, "sparse": {"sketch": "sparse"}}
            results = _race(harness, path, 120, 0, variants, floor=floor)
            least = results["floor"].seconds
            for name in variants:
                ratio = f"{results[name].seconds / least:.2f}"
                _row(f"{n}, {dtype}, {name}", name, results, ms(least), ratio)


def shapes(harness: Harness) -> None:
    """`rqlp` with power iterations, on long matrices and on batches."""
    _table("Other shapes: σⱼ = 1/j, float32, p = 5")
    cases = [
        ((4096, 1024), 128, 2),
        ((1024, 4096), 128, 2),
        ((50000, 500), 50, 0),
        ((500, 50000), 50, 0),
        ((128, 256, 256), 16, 0),
        ((500, 64, 64), 8, 0),
        ((96, 320, 192), 12, 0),
        ((50, 200, 400), 40, 0),
    ]
    for shape, k, q in cases:
        label = f"{'×'.join(map(str, shape))}, k = {k}, q = {q}"
        variants: dict[str, dict] = {label: {}}
        if len(shape) > 2:
            variants[f"{label}, by `vmap`"] = {"mapped": True}
        results = _race(harness, matrix("slow", shape), k, q, variants)
        for name in variants:
            _row(name, name, results)


def lowrank(harness: Harness) -> None:
    """`lowrank` against the fastest peer setting within 1% of the optimal error."""
    _tuned_table("`lowrank`", "speed-up")
    for label, path, ranks in [
        ("photograph", matrix("photograph"), (16, 64, 200, 700)),
        ("weight", weight(harness.model), (16, 64, 192, 384)),
        ("σⱼ = j^−½", matrix("slower", (2048, 1024)), (16, 64, 200, 512)),
    ]:
        for k in ranks:
            if 2 * k <= min(np.load(path, mmap_mode="r").shape):
                _race_tuned_peer(harness, label, path, k, [{}])


def batches(harness: Harness) -> None:
    """The same on batches, by leading axis and by `vmap`."""
    _tuned_table("`lowrank` of a batch", "speed-up", "by `vmap`", "speed-up")
    labels = {
        "tiles": "photograph tiles",
        "mixed": "tiles, some blank or of rank 3",
        "slower": "σⱼ = j^−½",
    }
    for name, shape, k in [
        ("tiles", (500, 64, 64), 8),
        ("tiles", (96, 320, 192), 12),
        ("tiles", (50, 400, 400), 50),
        ("mixed", (70, 200, 140), 10),
        ("slower", (200, 100, 128), 30),
        ("slower", (100, 128, 300), 16),
    ]:
        path = matrix(name, shape)
        _race_tuned_peer(harness, labels[name], path, k, [{}, {"mapped": True}])


def _tuned_table(title: str, *more: str) -> None:
    table(
        f"{title} beside a tuned peer; ms (error above the truncated SVD's)",
        *("matrix", "k", "fastest peer and setting", "peer", "jaxqlp", *more),
    )


def _race_tuned_peer(
    harness: Harness, label: str, path: Path, k: int, variants: list[dict]
) -> None:
    best, mine = (
        best_error(path, k),
        [ours(path, "lowrank", k=k, **v) for v in variants],
    )
    allowed = max(1.01 * best, harness.error(mine[0]))
    peers = {
        f"{library}, p = {p}, q = {q}": peer(library, path, k=k, p=p, power_iters=q)
        for p, q in _cheapest_settings(harness, path, k, allowed)
        for library in PEERS
    }
    heats = harness.race(peers, rounds=1)
    # scikit-learn does not normalise few iterations, and may miss where PyTorch hits.
    slack = allowed + 0.2 * (allowed - best)
    qualified = sorted(
        (name for name in heats if heats[name].error <= slack),
        key=lambda x: heats[x][0],
    )
    finalists = {name: peers[name] for name in qualified[:2]}
    results = harness.race(finalists | {str(i): x for i, x in enumerate(mine)})
    winner = min(finalists, key=lambda name: results[name].seconds)

    def cell(result: Result) -> str:
        return f"{ms(result.seconds)} ({max(result.error / best - 1, 0):.1%})"

    cells = [cell(results[winner])]
    for result in (results[str(i)] for i in range(len(mine))):
        cells += [cell(result), f"**{results[winner].seconds / result.seconds:.2f}**"]
    shape = "×".join(map(str, np.load(path, mmap_mode="r").shape))
    row(f"{label}, {shape}", k, winner, *cells)


def frontier(harness: Harness) -> None:
    """A plot of error against time on the photograph."""
    label, path, k = "photograph, 1411×1411, k = 100", matrix("photograph"), 100
    best, figure = best_error(path, k), Figure((7, 4.4), layout="constrained")
    settings = [{"k": k, "p": k // 3, "power_iters": q} for q in range(4)]
    names = {
        "jaxqlp": "jaxqlp.lowrank",
        "torch": "torch.svd_lowrank",
        "sklearn": "scikit-learn",
        "jax": "plain JAX",
    }
    results = harness.race(
        {
            f"{library} {q}": peer(library, path, **options)
            if library in PEERS
            else ours(path, "lowrank", **options)
            for library in names
            for q, options in enumerate(settings)
        }
    )
    axis = figure.subplots()
    for (library, name), marker in zip(names.items(), "os^v", strict=True):
        points = [results[f"{library} {q}"] for q in range(len(settings))]
        times, errors = np.transpose([(r.seconds, r.error) for r in points])
        axis.plot(1000 * times, 100 * (errors / best - 1), f"{marker}-", label=name)
    axis.axhline(2, color="grey", linestyle=":", label="2%")
    axis.set(xlabel="time (ms)", ylabel="error above the truncated SVD's (%)")
    axis.set(xlim=(0, None), yscale="log")
    axis.set_title(f"{label}, p = {k // 3}, 0 to 3 power iterations")
    axis.legend()
    PLOT.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(PLOT, dpi=100)
    print(f"\nSaved {PLOT}")


def _cheapest_settings(
    harness: Harness, path: Path, k: int, error: float
) -> list[tuple[int, int]]:
    """For each count of power iterations, the least oversampling that is enough."""
    room = min(np.load(path, mmap_mode="r").shape[-2:]) - k
    widths = [p for p in np.unique(np.geomspace(1, 4 * k, 32).astype(int)) if p <= room]
    settings = []
    for q in range(4):
        low, high = 0, len(widths)
        while low < high:
            middle = (low + high) // 2
            entry = peer("torch", path, k=k, p=int(widths[middle]), power_iters=q)
            is_enough = harness.error(entry) <= error
            low, high = (low, middle) if is_enough else (middle + 1, high)
        if low < len(widths):
            settings.append((int(widths[low]), q))
    return settings


def _race(
    harness: Harness, path: Path, k: int, q: int, variants: dict, **others: Entry
) -> dict[str, Result]:
    options = {"k": k, "p": 5, "power_iters": q}
    return harness.race(
        {name: ours(path, "rqlp", **options, **v) for name, v in variants.items()}
        | {library: peer(library, path, **options) for library in PEERS}
        | others
    )


def _table(title: str, *more: str) -> None:
    timed = ("jaxqlp", "PyTorch", "scikit-learn", "plain JAX")
    table(f"{title}; ms (relative error)", "case", *timed, "speed-up", *more)


def _row(label: str, name: str, results: dict[str, Result], *more: str) -> None:
    timed = [results[x] for x in (name, *PEERS)]
    speed_up = min(r.seconds for r in timed[1:]) / timed[0].seconds
    cells = (f"{ms(r.seconds)} ({r.error:.1e})" for r in timed)
    row(label, *cells, f"**{speed_up:.2f}**", *more)


SUITES = (paper, shapes, lowrank, batches, frontier)
