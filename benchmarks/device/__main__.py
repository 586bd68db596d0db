"""Check jaxqlp's guarantees on an accelerator, and race it there against its peers.

Each row is written to the report as it finishes, the most useful first.
"""

import argparse
import os
import platform
import re
import sys
import threading
import time
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TextIO

STARTED = time.monotonic()
# PyTorch shares the device, so JAX may not claim all of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# As the manual advises. With XLA's default, `lowrank` compiles for half a minute, which
# `--trials` times in a table of its own.
os.environ.setdefault("XLA_FLAGS", "--xla_gpu_enable_triton_gemm=false")

import jax  # noqa: E402
import jaxlib  # noqa: E402

from benchmarks.device import checks, first_calls, races  # noqa: E402
from benchmarks.device.paths import paths_from  # noqa: E402

_LONGEST_RACE = 40  # seconds; none starts with less than this left


class _Tee:
    """Writes to the terminal and to the report, which is never behind."""

    def __init__(self, *files: TextIO) -> None:
        self.files = files

    def write(self, text: str) -> None:
        for file in self.files:
            file.write(text)
        self.flush()

    def flush(self) -> None:
        for file in self.files:
            file.flush()


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.device", None, __doc__)
    add = parser.add_argument
    add("--cpu", action="store_true", help="rehearse on the CPU, at small sizes")
    add("--report", type=Path, default=Path("output/device.md"), help="a Markdown file")
    add("--minutes", type=float, default=7.75, help="the time limit")
    add("--only", default="", type=re.compile, help="a regular expression for the rows")
    add("--no-torch", action="store_true", help="skip the peers that need PyTorch")
    add(
        "--trials",
        nargs="+",
        default=[],
        type=paths_from,
        help='also check and race designs that are off: "all", "each", or "a+b"',
    )
    return parser.parse_args()


def _device(on_cpu: bool) -> Any:
    if on_cpu:
        jax.config.update("jax_platforms", "cpu")
    device = jax.devices()[0]
    if device.platform == "cpu" and not on_cpu:
        sys.exit(
            "JAX found no accelerator. Install it for yours, as in "
            '`pip install "jax[cuda13]"`, or rehearse with --cpu.'
        )
    return device


def _torch(device: Any) -> Any:
    """PyTorch, on JAX's kind of device; or None if it cannot be a peer."""
    if device.platform == "tpu" or find_spec("torch") is None:
        return None
    import torch

    if device.platform == "gpu" and not torch.cuda.is_available():
        sys.exit(
            f"PyTorch {torch.__version__} is not on the GPU. Install a build that is, "
            "or pass --no-torch."
        )
    return torch


def _heading(device: Any, torch: Any) -> str:
    modules = filter(None, (jax, jaxlib, torch))
    versions = ", ".join(f"{x.__name__} {x.__version__}" for x in modules)
    runtime = " ".join(device.client.platform_version.split())
    return (
        f"# jaxqlp on {device.device_kind}\n\n"
        f"Platform: {runtime}. Host: {os.cpu_count()} cores. "
        f"Python {platform.python_version()}, {versions}. "
        f"XLA_FLAGS={os.environ['XLA_FLAGS']}"
    )


def _cut_off() -> None:
    print("\n**Cut off at the time limit.**")
    os._exit(1)  # a compilation cannot be interrupted


def main() -> None:
    """Exit with a failure if a check or a call of jaxqlp fails, or none can be made."""
    options = _options()
    trials = [path for paths in options.trials for path in paths]
    device = _device(options.cpu)
    torch = None if options.no_torch else _torch(device)
    deadline = STARTED + 60 * options.minutes
    watchdog = threading.Timer(deadline - time.monotonic(), _cut_off)
    watchdog.daemon = True

    options.report.parent.mkdir(parents=True, exist_ok=True)
    with (
        options.report.open("w", encoding="utf-8") as report,
        redirect_stdout(_Tee(sys.stdout, report)),
    ):
        print(_heading(device, torch))
        watchdog.start()
        failures = checks.run(options.only, options.cpu, trials)
        last_start = deadline - _LONGEST_RACE
        failures += races.run(options.only, options.cpu, torch, last_start, trials)
        if trials:
            failures += first_calls.run(options.only, options.cpu, last_start, trials)
        watchdog.cancel()
        seconds = time.monotonic() - STARTED
        print(f"\nFinished in {seconds:.0f} s, with {failures} failures.")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
