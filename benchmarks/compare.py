"""Time every entry point of this checkout beside earlier commits."""

import argparse
import io
import re
import subprocess
import tarfile
from pathlib import Path

from benchmarks.entry_points import CASES, INPUTS, task
from benchmarks.harness import Entry, Harness
from benchmarks.matrices import CACHE
from benchmarks.report import ms, row, table

ROOT = Path(__file__).parents[1]
HERE = "here", "here again"  # two processes of one code, which differ only by noise
LEAST_NOISE = 0.1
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


def slowdown(seconds: dict[str, float]) -> tuple[float, bool] | None:
    """This checkout's time over the best commit's, and whether noise cannot explain it.

    None if no commit has the call.
    """
    fastest, slowest = sorted(seconds[name] for name in HERE)
    if not (earlier := [x for name, x in seconds.items() if name not in HERE]):
        return None
    noise = max(slowest / fastest - 1, LEAST_NOISE)
    return (fastest + slowest) / 2 / min(earlier), fastest > (1 + noise) * min(earlier)


def main(arguments: list[str] | None = None) -> None:
    """Print a row for each call, and mark those that got slower."""
    parser = argparse.ArgumentParser("python -m benchmarks.compare", None, __doc__)
    parser.add_argument("commits", nargs="+")
    parser.add_argument("--only", default="", help="a regular expression for the rows")
    parser.add_argument("--rounds", type=int, default=2, help="turns for each process")
    options = parser.parse_args(arguments)
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    labels = [f"{x.under} {x.name}, {x.input}".strip() for x in CASES]
    try:
        chosen = [i for i, x in enumerate(labels) if re.search(options.only, x)]
        sources = {commit: exported(commit) for commit in options.commits}
    except re.error as error:
        parser.error(f"--only is not a regular expression: {error}")
    except subprocess.CalledProcessError as error:
        parser.error(f"{error.cmd[-1]} is not a commit of jaxqlp in this checkout")
    if not chosen:
        parser.error(f"--only matches none of: {'; '.join(labels)}")
    sources |= dict.fromkeys(HERE, ROOT)

    harness, slower = Harness(options.rounds, None, turn_seconds=0.12), 0
    table("Once compiled (ms)", "call", *sources, "over the best commit")
    for index in chosen:
        shared = {"index": index, "path": INPUTS[CASES[index].input]()}
        entries = {
            name: Entry(f"jaxqlp {name}", task, {"source": source, **shared})
            # The second process of this checkout then finds its program compiled.
            for name, source in ({HERE[0]: ROOT} | sources).items()
        }
        # Another program's burst can mark a row, so a longer race has the last word.
        for rounds in (options.rounds, 4 * options.rounds):
            seconds = {n: x.seconds for n, x in harness.race(entries, rounds).items()}
            found = slowdown(seconds)
            if not found or not found[1] or CASES[index].name in EXEMPT:
                break
        verdict = ""
        if found and CASES[index].name in EXEMPT:
            verdict = f"{found[0]:.2f}, exempt: {EXEMPT[CASES[index].name]}"
        elif found:
            verdict = f"**{found[0]:.2f} slower**" if found[1] else f"{found[0]:.2f}"
            slower += found[1]
        times = (ms(seconds[name]) if name in seconds else "" for name in sources)
        row(labels[index], *times, verdict)
    print(f"\n{slower} of {len(chosen)} got slower.")


if __name__ == "__main__":
    main()
