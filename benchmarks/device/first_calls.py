"""The first call inside a user's `jit`, where XLA tunes every product that it can."""

import re
import time
from collections.abc import Sequence
from functools import partial
from itertools import product

import jax

from benchmarks.device.contenders import in_jax
from benchmarks.device.paths import DEFAULT, Path
from benchmarks.device.races import Race
from benchmarks.report import fault, row, table

_RACES = Race("lowrank", (8192, 8192), 128), Race("rqlp", (8192, 8192), 128)


def run(
    only: re.Pattern, on_cpu: bool, last_start: float, trials: Sequence[Path]
) -> int:
    """Print a row for each path, and count the calls that fail."""
    table("With XLA's defaults", "call", "first call, s", "ms")
    failures = 0
    # XLA remembers its searches. So the default, which makes the most, comes last.
    for path, race in product((*trials, DEFAULT), _RACES):
        race = race.smaller() if on_cpu else race
        if not only.search(label := path.label(f"first {race.label}")):
            continue
        if time.monotonic() > last_start:
            row(label, "skipped: out of time", "")
            continue
        jax.clear_caches()
        start = partial(in_jax, xla_gpu_enable_triton_gemm=True)
        try:
            started = path.call(start, race.call, race.matrix())
            row(label, f"{started.first:.1f}", f"{1000 * started.warm(0.1)[0]:.3f}")
        except Exception as error:
            row(label, f"**FAILS**: {fault(error)}", "")
            failures += 1
    return failures
