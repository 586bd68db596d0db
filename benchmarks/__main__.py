"""Time jaxqlp beside its peers, and print Markdown tables."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

from benchmarks.harness import Harness
from benchmarks.inputs.matrices import in_fresh_process
from benchmarks.suites import (
    accuracy_over_keys,
    compile_time_and_memory,
    models_at_size,
    speed_against_peers,
    speed_of_data_analysis,
    speed_of_features,
    speed_of_kernels,
    speed_of_solvers,
    speed_of_steps,
)

SUITES = {
    suite.__name__: suite
    for module in (
        speed_against_peers,
        speed_of_features,
        speed_of_data_analysis,
        speed_of_kernels,
        speed_of_solvers,
        speed_of_steps,
        compile_time_and_memory,
        models_at_size,
        accuracy_over_keys,
    )
    for suite in module.SUITES
}


def machine(device: str) -> str:
    """The processor and the versions that the figures belong to."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    packages = ("jax", "torch", "scikit-learn", "scipy")
    return (
        f"JAX device: {device}. "
        f"Host: {os.cpu_count()} cores of {names[0] if names else platform.machine()}. "
        + ", ".join(f"{name} {version(name)}" for name in packages)
    )


def main() -> None:
    """Run the suites that the command line names."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="\n".join(f"{n:16}{s.__doc__}" for n, s in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suites", nargs="*", help="all of them by default")
    parser.add_argument("--rounds", type=int, default=5, help="turns per contender")
    parser.add_argument(
        "--model",
        type=Path,
        help="a BERT folder, for a weight in place of distilgpt2's",
    )
    options = parser.parse_args()
    if unknown := sorted(set(options.suites) - set(SUITES)):
        parser.error(f"unknown suites {unknown}; choose from {list(SUITES)}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if options.model and not (options.model / "model.safetensors").is_file():
        parser.error(f"{options.model} has no model.safetensors")

    # PyTorch shares the device, so JAX may not claim all of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    device = in_fresh_process(compile_time_and_memory.device)
    print(machine(device))
    harness = Harness(options.rounds, options.model, not device.startswith("cpu"))
    for name in options.suites or SUITES:
        SUITES[name](harness)


if __name__ == "__main__":
    main()
