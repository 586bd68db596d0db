"""Properties of the compiled programs: compile time, scratch memory and growth."""

import os
import sys
import time
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Harness
from benchmarks.inputs.matrices import in_fresh_process, matrix
from benchmarks.report import mb, ms, row, table
from benchmarks.suites.speed_against_peers import ours


def device() -> str:
    """The device that JAX runs on."""
    import jax

    return f"{jax.devices()[0].platform} ({jax.devices()[0].device_kind})"


FIRST_CALLS = [
    ("jit(lambda key, A: lowrank(key, A, 8))(key, A)", (500, 64, 64)),
    ("jit(lambda key, A: lowrank(key, A, 16))(key, A)", (2000, 1500)),
    ("jit(lambda key, A: lowrank(key, A, 100))(key, A)", (2000, 1500)),
    ("jit(grad(lambda A, key: lowrank(key, A, 16).L.sum()))(A, key)", (2000, 1500)),
    ("jit(lambda key, A: rqlp(key, A, 120).svd())(key, A)", (2000, 1500)),
    ("lowrank(key, A, 16)", (2000, 2000)),
    ("lowrank(key, A, 100)", (2000, 2000)),
    ("lowrank(key, A, 300)", (768, 768)),
    ("lowrank(key, A, 12)", (96, 320, 192)),
    ("rqlp(key, A, 120)", (2000, 2000)),
    ("rqlp(key, A, 12)", (96, 320, 192)),
    ("erqlp(key, A, 120)", (2000, 2000)),
    ("brqlp(key, A, 120)", (2000, 2000)),
    ("adaptive_rqlp(key, A, 0.99, 120)", (2000, 2000)),
    ("eigsh(key, A + A.T, 10, max_iters=1)", (2000, 2000)),
    ("svds(key, A, 10, max_iters=1)", (2000, 2000)),
    ("qlp(A, 40)", (1000, 1000)),
    ("cpqr(A, 40)", (1000, 1000)),
    ("cpqr(A)", (1000, 1000)),
]


def first_call(harness: Harness) -> None:
    """The first call in a new process, beside that of the checkout $JAXQLP_BASELINE."""
    baseline = os.environ.get("JAXQLP_BASELINE")
    more = ("baseline (s)", "ratio") if baseline else ()
    table("First call, float32, with no compilation cache", "call", "shape", "s", *more)
    for call, shape in FIRST_CALLS:
        sources = [None, baseline] if baseline else [None]
        rounds = [
            [in_fresh_process(_first_call, call, shape, source) for source in sources]
            for _ in range(min(harness.rounds, 3))
        ]
        ours, *old = np.median(rounds, axis=0)
        compared = [x for t in old for x in (f"{t:.2f}", f"**{ours / t:.2f}**")]
        row(f"`{call}`", "×".join(map(str, shape)), f"{ours:.2f}", *compared)


def _first_call(call: str, shape: tuple[int, ...], source: str | None) -> float:
    if source:
        sys.path.insert(0, source)
    import jax

    import jaxqlp

    A = jax.device_put(np.random.default_rng(0).standard_normal(shape, np.float32))
    names = vars(jaxqlp) | jax.block_until_ready({"key": jax.random.key(0), "A": A})
    names |= {"jit": jax.jit, "grad": jax.grad}
    start = time.perf_counter()
    jax.block_until_ready(eval(call, names))
    return time.perf_counter() - start


def compilation(_: Harness) -> None:
    """Time to trace and compile inside the user's `jit`, and memory beyond A."""
    table(
        "Inside `jit`: 4000×4000, float32, where A takes 64 MB",
        *("call", "trace and compile (s)", "scratch (MB)", "in units of (m + n)ℓ"),
    )
    cases: list[tuple[str, dict[str, Any]]] = [
        *(("rqlp", {"k": k}) for k in (20, 120, 495)),
        ("rqlp", {"k": 120, "power_iters": 2}),
        ("rqlp", {"k": 120, "sketch": "sparse"}),
        *(("erqlp", {"k": 120, "d": d}) for d in (2, 32)),
        *(("brqlp", {"k": 120, "b": b}) for b in (25, 5)),
        ("lowrank", {"k": 100, "p": 25}),
        ("cpqr", {"k": 125}),
    ]
    for name, options in cases:
        seconds, scratch = in_fresh_process(_compile, name, (4000, 4000), options)
        ell = options["k"] + (0 if name == "cpqr" else options.get("p", 5))
        label = ", ".join([f"`{name}`", *(f"{k} = {v}" for k, v in options.items())])
        row(label, f"{seconds:.1f}", mb(scratch), f"{scratch / (4 * 8000 * ell):.1f}")


def scaling(harness: Harness) -> None:
    """Time and memory of `rqlp` up to ten times the area of 4000×4000."""
    table(
        "Growth: `rqlp`, float32, k = 120",
        *("shape", "area", "ms", "ms per unit of area", "A (MB)", "scratch (MB)"),
    )
    sides = [(4000, 4000), (8000, 4000), (8000, 8000), (16000, 10000), (40000, 4000)]
    results = harness.race(
        {str(s): ours(matrix("normal", s), "rqlp", k=120) for s in sides}
    )
    for (m, n), (seconds, *_) in zip(sides, results.values(), strict=True):
        _, scratch = in_fresh_process(_compile, "rqlp", (m, n), {"k": 120})
        area = m * n / 4000**2
        times = ms(seconds), ms(seconds / area)
        row(f"{m}×{n}", f"{area:g}", *times, mb(4 * m * n), mb(scratch))


def _compile(name: str, shape: tuple[int, int], options: dict) -> tuple[float, int]:
    import jax

    import jaxqlp

    key = () if name == "cpqr" else (jax.random.key(0),)
    function = jax.jit(partial(getattr(jaxqlp, name), **options))
    start = time.perf_counter()
    program = function.lower(*key, jax.ShapeDtypeStruct(shape, np.float32)).compile()
    return time.perf_counter() - start, program.memory_analysis().temp_size_in_bytes


SUITES = (first_call, compilation, scaling)
