"""Time every entry point of this checkout beside earlier commits, or on another JAX.

A call's cost is its first call plus 100 warm ones. No cost may rise, and no warm call
by over 15%. A warm call of rqlp, erqlp, brqlp or cpqr may not rise at all. Beside
this checkout on another JAX, such as jax==0.10.2, both figures may rise by 20%.
"""

import argparse
import io
import platform
import re
import subprocess
import sys
import tarfile
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from benchmarks.compare.entry_points import CASES, INPUTS, Case, task
from benchmarks.harness import Entry, Harness, Result
from benchmarks.inputs.matrices import CACHE
from benchmarks.report import ms, row, table

ROOT = Path(__file__).parents[2]
HERE = "here", "here again"  # two processes of one code, which differ only by noise
LEAST_NOISE = 0.1
WARM_CALLS, WARM_ALLOWANCE = 100, 0.15
OTHER_JAX, JAX_ALLOWANCE = "jax==", 0.2
NO_ALLOWANCE = re.compile(r"(rqlp|erqlp|brqlp|cpqr)\([^()]*\)")
# Rows that are shown but never marked, since a guarantee needs the time.
EXEMPT = {"save, load": "save flushes to disk"}


def exported(commit: str) -> Path:
    """A folder that holds the package as it was at a commit."""

    def git(*arguments: str) -> bytes:
        return subprocess.check_output(["git", "-C", ROOT, *arguments])

    name = git("rev-parse", "--verify", "--quiet", f"{commit}^{{commit}}")
    folder = CACHE / "commits" / name.decode().strip()
    with tarfile.open(fileobj=io.BytesIO(git("archive", commit, "jaxqlp"))) as archive:
        archive.extractall(folder, filter="data")
    return folder.resolve()


def installed(requirement: str) -> Path:
    """A folder that holds another version of jax, and its jaxlib."""
    number = requirement.removeprefix(OTHER_JAX)
    folder = CACHE / "jax" / number
    if not folder.exists():
        pip = sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"
        subprocess.run([*pip, folder, f"jaxlib=={number}", requirement], check=True)
    return folder.resolve()


def source_of(contender: str) -> list[Path]:
    """The folders from which a commit, or this checkout on another JAX, imports."""
    if contender.startswith(OTHER_JAX):
        return [ROOT, installed(contender)]
    return [exported(contender)]


class Change(NamedTuple):
    """This checkout's figure over the best contender's."""

    ratio: float
    is_rise: bool  # beyond the noise and the allowance

    @classmethod
    def of(cls, figures: dict[str, float], allowance: float = 0) -> "Change":
        """From a figure for each process, of which at least one is a contender's."""
        least, most = sorted(figures[name] for name in HERE)
        others = {name: x for name, x in figures.items() if name not in HERE}
        margin = max(most / least - 1, LEAST_NOISE, allowance)
        is_rise = any(
            least > (1 + max(margin, JAX_ALLOWANCE * name.startswith(OTHER_JAX))) * x
            for name, x in others.items()
        )
        return cls((least + most) / 2 / min(others.values()), is_rise)

    def __str__(self) -> str:
        return f"**{self.ratio:.2f} rose**" if self.is_rise else f"{self.ratio:.2f}"


def changes(case: Case, results: dict[str, Result]) -> list[Change]:
    """In the warm call and in the cost; none unless both sides have the call."""
    if not results.keys() > set(HERE):
        return []
    is_strict = NO_ALLOWANCE.fullmatch(case.name) and case.under != "grad"
    warm = {name: x.seconds for name, x in results.items()}
    costs = {name: x.first_call + WARM_CALLS * x.seconds for name, x in results.items()}
    found = [Change.of(warm, 0 if is_strict else WARM_ALLOWANCE), Change.of(costs)]
    return [x._replace(is_rise=x.is_rise and case.name not in EXEMPT) for x in found]


def main(arguments: list[str] | None = None) -> None:
    """Print a row for each call, and mark what rose."""
    parser = argparse.ArgumentParser("python -m benchmarks.compare", None, __doc__)
    parser.add_argument("contenders", nargs="+", help="commits, or jax==VERSION")
    parser.add_argument("--only", default="", help="a regular expression for the rows")
    parser.add_argument("--rounds", type=int, default=2, help="turns for each process")
    options = parser.parse_args(arguments)
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    labels = [f"{x.under} {x.name}, {x.input}".strip() for x in CASES]
    try:
        chosen = [i for i, x in enumerate(labels) if re.search(options.only, x)]
        sources = {name: source_of(name) for name in options.contenders}
    except re.error as error:
        parser.error(f"--only is not a regular expression: {error}")
    except subprocess.CalledProcessError as error:
        parser.error(f"{error.cmd[-1]} is no commit of jaxqlp or release of JAX")
    if not chosen:
        parser.error(f"--only matches none of: {'; '.join(labels)}")
    sources |= {name: [ROOT] for name in HERE}

    harness = Harness(options.rounds, None, turn_seconds=0.12, times_first_calls=True)
    title = "First call (s) / warm call (ms) / fusions, and ratios to the best other"
    print(f"Here is jax {version('jax')}, on Python {platform.python_version()}.")
    table(title, "call", *sources, "warm", "cost")
    risen = 0
    for index in chosen:
        case = CASES[index]
        shared = {"index": index, "path": INPUTS[case.input]()}
        entries = {
            name: Entry(f"jaxqlp {name}", task, {"source": source, **shared})
            for name, source in sources.items()
        }
        # Another program's burst can mark a row, so a longer race has the last word.
        for rounds in (options.rounds, 4 * options.rounds):
            results = harness.race(entries, rounds)
            found = changes(case, results)
            if not (has_risen := any(x.is_rise for x in found)):
                break
        risen += has_risen
        cells = {
            name: f"{x.first_call:.1f} / {ms(x.seconds)} / {x.error}"
            for name, x in results.items()
        }
        note = f" (exempt: {EXEMPT[case.name]})" if case.name in EXEMPT else ""
        shown = (cells.get(name, "") for name in sources)
        row(labels[index] + note, *shown, *(found or ["", ""]))
    print(f"\n{risen} of {len(chosen)} rose.")


if __name__ == "__main__":
    main()
