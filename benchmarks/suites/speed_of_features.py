"""Races of one feature against `rqlp`, or against the tool that it replaces."""

from benchmarks.calls import factorisation_calls, feature_calls
from benchmarks.harness import Entry, Harness
from benchmarks.inputs.matrices import in_fresh_process, matrix, sparse_matrix
from benchmarks.report import mb, ms, row, table
from benchmarks.suites.speed_against_peers import ours


def variants(harness: Harness) -> None:
    """`erqlp`, `brqlp` and the gradient, each as a multiple of `rqlp`."""
    table("Relative to `rqlp`: pds, k = 120", "case", "ms", "`rqlp` (ms)", "ratio")
    for dtype in ("float32", "float64"):
        large, small = (matrix("pds", (n, n), dtype) for n in (4000, 2000))
        gradient = Entry(
            "jaxqlp", factorisation_calls.our_gradient, {"path": small, "k": 120}
        )
        races = {
            large: {
                "`erqlp`, d = 4, n = 4000": ours(large, "erqlp", k=120, d=4),
                "`brqlp`, n = 4000": ours(large, "brqlp", k=120),
            },
            small: {"`grad`, n = 2000": gradient},
        }
        for path, entries in races.items():
            results = harness.race({"rqlp": ours(path, "rqlp", k=120), **entries})
            for name in entries:
                _ratio(f"{name}, {dtype}", results[name][0], results["rqlp"][0])


def pivoting(harness: Harness) -> None:
    """`cpqr` against LAPACK's pivoted QR, and `rqlp` against the full QLP."""
    title = "Against SciPy's pivoted QR; ms (relative error)"
    table(title, "case", "SciPy", "jaxqlp", "speed-up")

    def race(label: str, mine: Entry, twice: bool = False) -> None:
        arguments = {"path": mine.arguments["path"], "twice": twice}
        scipy = Entry("sklearn", feature_calls.scipy_pivoted_qr, arguments)
        results = harness.race({"scipy": scipy, "ours": mine})
        pair = results["scipy"], results["ours"]
        cells = (f"{ms(x.seconds)} ({x.error:.1e})" for x in pair)
        row(label, *cells, f"**{pair[0].seconds / pair[1].seconds:.2f}**")

    shapes = [(256, 256), (512, 512), (1000, 1000), (2000, 2000), (750, 2048)]
    cases = [(shape, None) for shape in (*shapes, (125, 4000), (20000, 200))]
    for shape, k in [*cases, ((2000, 2000), 120)]:
        arguments = {"path": matrix("normal", shape), "k": k}
        race(
            f"`cpqr` of {shape[0]}×{shape[1]}{f', k = {k}' if k else ''}",
            Entry("jaxqlp", factorisation_calls.our_cpqr, arguments),
        )
    mine = ours(matrix("pds", (2000, 2000), "float64"), "rqlp", k=120)
    race("`rqlp`, k = 120, against the full QLP; 2000×2000, float64", mine, twice=True)


def adaptive(harness: Harness) -> None:
    """`adaptive_rqlp` against `scipy.linalg.interpolative.svd` at equal error."""
    table(
        "Adaptive rank: eds, 4000×4000, float64",
        *("rtol", "`max_rank`", "rank", "error", "ms"),
        *("SciPy's rank", "its error", "ms", "speed-up"),
    )
    path = matrix("eds", (4000, 4000), "float64")
    for rtol, limits in ((0.3, (100, 400, 2000)), (1e-2, (400, 2000)), (1e-5, (2000,))):
        error, eps, rank = in_fresh_process(feature_calls.match_scipy, path, rtol)
        entries = {
            str(limit): Entry(
                "jaxqlp",
                feature_calls.our_adaptive,
                {"path": path, "rtol": error, "max_rank": limit},
            )
            for limit in limits
        }
        scipy = Entry("sklearn", feature_calls.scipy_id_svd, {"path": path, "eps": eps})
        results = harness.race({**entries, "scipy": scipy})
        theirs = results["scipy"].seconds
        for name in entries:
            seconds, (my_rank, my_error), *_ = results[name]
            mine = f"{error:.2e}", name, my_rank, f"{my_error:.2e}", ms(seconds)
            row(*mine, rank, f"{error:.2e}", ms(theirs), f"{theirs / seconds:.1f}")


def sparse(harness: Harness) -> None:
    """A 1,000,000×100,000 matrix with ten million entries, beside scikit-learn."""
    table(
        "Sparse: 1,000,000×100,000, ten million entries, float32, k = 20, p = 5",
        *("q", "call", "ms", "MB before it", "MB that the first adds"),
        *("result + scratch + sorted copy (MB)", "captured ‖·‖_F"),
    )
    for q in (0, 2):
        plain = {"path": sparse_matrix(10**6, 10**5, 10**7), "power_iters": q}
        traced = plain | {"is_traced": True}
        entries = {
            "jaxqlp": Entry("jaxqlp", feature_calls.our_sparse, plain),
            "jaxqlp, inside `jit`": Entry("jaxqlp", feature_calls.our_sparse, traced),
            "scikit-learn": Entry("sklearn", feature_calls.sklearn_sparse, plain),
        }
        for name, (seconds, captured, *_) in harness.race(entries).items():
            entry, arrays = entries[name], ()
            peak = in_fresh_process(feature_calls.peak_memory, entry)
            if entry.library == "jaxqlp":
                measure = feature_calls.our_sparse_arrays
                arrays = in_fresh_process(measure, *entry.arguments.values())
            parts = " + ".join(map(mb, arrays))
            row(q, name, ms(seconds), *map(mb, peak), parts, f"{captured:.1f}")


def galore(harness: Harness) -> None:
    """An optimiser step that refreshes the projector, beside Optax's."""
    table("GaLore refresh", "case", "Optax (ms)", "jaxqlp (ms)", "speed-up")
    path = matrix("slow", (2048, 2048))
    results = harness.race(
        {
            name: Entry(
                name, feature_calls.galore_step, {"path": path, "library": name}
            )
            for name in ("jax", "jaxqlp")
        }
    )
    _ratio("2048×2048, rank 128", results["jax"].seconds, results["jaxqlp"].seconds)


def model(_: Harness) -> None:
    """`compress` of distilgpt2's 24 block matrices, beside their `jnp.linalg.svd`."""
    table("distilgpt2 at rank 300", "call", "SVD (ms)", "jaxqlp (ms)", "speed-up")
    runs = [
        in_fresh_process(feature_calls.gpt2_blocks, x, 300) for x in ("jax", "jaxqlp")
    ]
    times, errors = zip(*runs, strict=True)
    for label, *pair in zip(("first", "second"), *times, strict=True):
        _ratio(label, *pair)
    row("mean relative error", *(f"{error:.4f}" for error in errors), "")


def _ratio(label: str, first: float, second: float) -> None:
    row(label, ms(first), ms(second), f"**{first / second:.2f}**")


SUITES = (variants, pivoting, adaptive, sparse, galore, model)
