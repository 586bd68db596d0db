"""One timed call for each use of each entry point, as any release can run it."""

import gc
import io
import sys
import tempfile
from collections.abc import Callable
from contextlib import redirect_stderr
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.calls.factorisation_calls import jax_task, transformed
from benchmarks.harness import Task
from benchmarks.inputs.matrices import matrix, sparse_matrix

INPUTS: dict[str, Callable[[], Path]] = {
    "photograph": partial(matrix, "photograph"),
    "2048×1024": partial(matrix, "slower", (2048, 1024)),
    "2000×2000 float64": partial(matrix, "pds", (2000,), "float64"),
    "512×512": partial(matrix, "normal", (512, 512)),
    "300×1000": partial(matrix, "normal", (300, 1000)),
    "20000×100": partial(matrix, "normal", (20000, 100)),
    "500 tiles of 64×64": partial(matrix, "tiles", (500, 64, 64)),
    "100 of 128×300": partial(matrix, "slower", (100, 128, 300)),
    "sparse 50000×5000": partial(sparse_matrix, 50000, 5000, 500_000),
}

# Exports that the first release lacks. A case's name mentions those that it uses.
_NEWER_NAMES = ("pca", "interpolative", "cur", "calibrate", "factored", "save")
_NEWER_NAMES += ("quantize", "eigsh", "svds", "Kernel", "track", "map_by_shape")
_OPTIMISERS = "dion", "powersgd"
_CAME_WITH_TRACK = "qr", "add_rows", *_OPTIMISERS


class Case(NamedTuple):
    """`call(jaxqlp, key, A)`, run plainly or under one transformation."""

    name: str
    input: str
    call: Callable[[Any, Any, Any], Any]
    under: str = ""


def _keyed(name: str, *arguments: Any, **options: Any) -> tuple[str, Callable]:
    shown = [*map(repr, arguments), *(f"{k}={v!r}" for k, v in options.items())]
    return (
        f"{name}({', '.join(shown)})",
        lambda q, key, A: getattr(q, name)(key, A, *arguments, **options),
    )


def _pivoted(name: str, k: int | None = None) -> tuple[str, Callable]:
    return f"{name}({k or ''})", lambda q, _, A: getattr(q, name)(A, k)


def _stream(q: Any, key: Any, A: Any) -> Any:
    return q.Stream.init(key, A.shape, 50, dtype=A.dtype).add(A).qlp()


def _estimate(q: Any, key: Any, A: Any) -> Any:
    return q.estimate_error(key, A, q.rqlp(key, A, 16))


def _eigenpairs(q: Any, key: Any, A: Any) -> Any:
    return q.eigsh(key, A + A.T, 16)


def _operator(q: Any, key: Any, A: Any) -> Any:
    return q.lowrank(key, q.Operator(lambda X: A @ X, A.shape, A.dtype), 32)


def _compress(q: Any, key: Any, W: Any, **options: Any) -> Any:
    return q.compress(key, {"w": W}, **options)


def _on_inputs(q: Any, key: Any, W: Any) -> Any:
    return _compress(q, key, W, rank=32, inputs={"w": W.T[:512]})


def _layer(params: dict, x: Any) -> Any:
    return x @ params["w"]


def _calibrated(q: Any, key: Any, W: Any, **options: Any) -> Any:
    seen = q.calibrate(_layer, {"w": W}, [W.T], loss=lambda y, _: (y**3).sum())
    return _compress(q, key, W, calibration=seen, **options)


def _corrected(q: Any, key: Any, W: Any) -> Any:
    base = q.quantize(_layer, {"w": W}, W.T)
    seen = q.calibrate(_layer, {"w": W}, [W.T], base=base)
    return _compress(q, key, W, rank=32, calibration=seen, base=base)


def _thin_pair(q: Any, W: Any) -> dict:
    return {"w": q.LowRank(W[:, :128], W[:128])}


def _saved_and_loaded(q: Any, _: Any, W: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        q.save(f"{folder}/small.npz", _thin_pair(q, W))
        return q.load(f"{folder}/small.npz")


def _factored(q: Any, _: Any, W: Any) -> Any:
    return q.factored(_layer)(_thin_pair(q, W), W.T)


@cache
def _linear(m: int, n: int) -> Any:
    nnx = import_module("flax.nnx")
    return nnx.Linear(m, n, rngs=nnx.Rngs(0))


def _module(q: Any, key: Any, W: Any) -> Any:
    return q.nnx.compress(key, _linear(*W.shape), rank=32)


def _estimator(_: Any, __: Any, X: Any) -> Any:
    return import_module("jaxqlp.sklearn").PCA(20, random_state=0).fit_transform(X)


def _galore(q: Any, key: Any, W: Any) -> Any:
    optimiser = q.optax.galore(1e-3, key, rank=32)
    return optimiser.update(W, optimiser.init(W), W)[0]


def _optimiser(name: str, q: Any, key: Any, W: Any) -> Any:
    arguments = {"dion": (1e-3, key, 32), "powersgd": (key, 32)}[name]
    optimiser = getattr(q.optax, name)(*arguments)
    return optimiser.update({"w": W}, optimiser.init({"w": W}), {"w": W})[0]


def _mapped(q: Any, key: Any, A: Any) -> Any:
    return q.map_by_shape(_factor_leaf(q), key, [A[:256], A[256:], A[:100]])


@cache
def _factor_leaf(q: Any) -> Callable:
    return lambda key, A: q.lowrank(key, A, 8)


def _tracked(q: Any, key: Any, A: Any) -> Any:
    return q.track(key, A, q.QLP(A[:, :16], A[:16, :16], A[:16].T))


def _with_rows(q: Any, _: Any, A: Any) -> Any:
    return q.QLP(A[:, :16], A[:16, :16], A[:16].T).add_rows(A[:32], 5)


def _cholesky(q: Any, key: Any, X: Any) -> Any:
    K = q.Kernel(lambda x, y: 1 / (1 + ((x - y) ** 2).sum()), X[:, :4])
    return q.pivoted_cholesky(key, K, 100)


def _on(input: str, under: str, *calls: tuple[str, Callable]) -> list[Case]:
    return [Case(name, input, call, under) for name, call in calls]


CASES = [
    *_on("photograph", "", *(_keyed("lowrank", k) for k in (16, 100, 200, 700))),
    *_on("photograph", "", _keyed("interpolative", 100), _keyed("cur", 100)),
    *_on("photograph", "", _keyed("adaptive_rqlp", 0.05, 128)),
    *_on("photograph", "", _keyed("svds", 16), ("eigsh(16)", _eigenpairs)),
    *_on("photograph", "grad", _keyed("svds", 16)),
    *_on("2000×2000 float64", "", _keyed("rqlp", 120)),
    *_on("2000×2000 float64", "", _keyed("rqlp", 120, sketch="sparse")),
    *_on(
        "2048×1024",
        "",
        *(_keyed("lowrank", k) for k in (64, 512)),
        *(_keyed("rqlp", k) for k in (120, 400)),
        *(_keyed(name, 120) for name in ("erqlp", "brqlp")),
        *(_pivoted(name, 120) for name in ("cpqr", "qlp")),
        _keyed("pca", 50),
        ("lowrank(64).svd()", lambda q, key, A: q.lowrank(key, A, 64).svd()),
        ("rqlp(120).truncate(60)", lambda q, key, A: q.rqlp(key, A, 120).truncate(60)),
        ("rqlp(120).solve", lambda q, key, A: q.rqlp(key, A, 120).solve(A[:, 0])),
        ("Stream", _stream),
        ("estimate_error of rqlp(16)", _estimate),
        ("compress(rank=32)", partial(_compress, rank=32)),
        ("compress(rank=32, inputs)", _on_inputs),
        ("nnx.compress(rank=32)", _module),
        ("pca(20) by sklearn.PCA", _estimator),
        ("save, load", _saved_and_loaded),
    ),
    *_on("2048×1024", "jit", ("lowrank(32) of an Operator", _operator)),
    *_on("2048×1024", "jit", ("galore", _galore), ("factored", _factored)),
    *_on(
        "2048×1024",
        "grad",
        *(_keyed("lowrank", k) for k in (16, 64)),
        *(_keyed(name, 64) for name in ("rqlp", "erqlp", "brqlp", "pca")),
        _keyed("adaptive_rqlp", 0.7, 64),
        *(_pivoted(name, 64) for name in ("cpqr", "qlp")),
    ),
    *_on(
        "512×512",
        "",
        _pivoted("cpqr"),
        _pivoted("qlp"),
        ("compress(rtol=0.7)", partial(_compress, rtol=0.7)),
        ("calibrate, compress(rank=32)", partial(_calibrated, rank=32)),
        ("quantize, calibrate, compress(rank=32, base)", _corrected),
        (
            "calibrate, compress(budget=0.5, pivoted=True)",
            partial(_calibrated, budget=0.5, pivoted=True),
        ),
    ),
    *_on("300×1000", "", _pivoted("cpqr")),
    *_on("20000×100", "", _pivoted("cpqr"), _keyed("rqlp", 20)),
    *_on("500 tiles of 64×64", "", _keyed("lowrank", 8), _keyed("rqlp", 8)),
    *_on("500 tiles of 64×64", "", _pivoted("cpqr", 16)),
    *_on("100 of 128×300", "vmap", _keyed("lowrank", 16), _keyed("rqlp", 16)),
    *_on("20000×100", "", ("pivoted_cholesky(100) of a Kernel", _cholesky)),
    *_on("20000×100", "", ("qr", lambda q, _, A: q.qr(A))),
    *_on("20000×100", "grad", ("qr", lambda q, _, A: q.qr(A))),
    *_on("512×512", "", ("map_by_shape", _mapped)),
    *_on("2048×1024", "jit", ("track", _tracked), ("add_rows", _with_rows)),
    *_on("2048×1024", "jit", *((x, partial(_optimiser, x)) for x in _OPTIMISERS)),
    *_on("sparse 50000×5000", "", _keyed("rqlp", 20), _keyed("pca", 10)),
]


def task(source: list[Path], index: int, path: Path) -> Task | None:
    """A case on the packages in `source`, or None if they lack what it needs.

    Its first call finds nothing compiled. Its score is the fusions in its programs.
    """
    if "jaxqlp" not in sys.modules:
        sys.path[:0] = map(str, source)
    import jax
    from jax.extend.backend import get_backend

    jax.config.update("jax_enable_compilation_cache", False)
    library, case = import_module("jaxqlp"), CASES[index]
    name = "track" if case.name in _CAME_WITH_TRACK else case.name
    if not all(hasattr(library, x) for x in _NEWER_NAMES if x in name):
        return None
    if "nnx" in case.name:
        try:
            import_module("flax.nnx")
        except (ImportError, AttributeError):  # each Flax suits only some JAXes
            return None
    found = jax_task(path, transformed(partial(case.call, library), case.under))

    def quietly() -> Any:
        with redirect_stderr(io.StringIO()):  # progress bars would break the table
            return found.call()

    def fusions() -> int:
        programs = get_backend().live_executables()
        texts = (x.to_string() for p in programs for x in p.hlo_modules())
        return sum(text.count(" fusion(") for text in texts)

    jax.clear_caches()
    gc.collect()
    before = fusions()
    return Task(quietly, lambda _: fusions() - before)
