"""Times contenders in processes of their own, taking turns.

Thread pools of different libraries fight when they share a process, and a shared
machine drifts. So each contender and thread setting keeps a process, and they
run in rounds while the others sleep.
"""

import multiprocessing
import os
import statistics
import time
from collections import ChainMap
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
SPIN_DOWN_SECONDS = 0.15  # idle BLAS threads spin for about this long
_ABSENT = ...  # in place of a score; it stays the same object when pickled


class Task(NamedTuple):
    """A call to time, and a way to score its result."""

    call: Callable[[], Any]
    score: Callable[[Any], Any] | None = None


@dataclass
class Entry:
    """A contender: `build(**arguments)` makes its `Task` in its own process.

    It stays out of the race if that gives None.
    """

    library: str
    build: Callable[..., Task | None]
    arguments: dict[str, Any] = field(default_factory=dict)


class Result(NamedTuple):
    """The median time at the best thread setting; None is the library's default."""

    seconds: float
    error: Any  # whatever the task's `score` returns
    threads: int | None
    first_call: float  # seconds; see `Harness.times_first_calls`


def _serve(connection: Connection) -> None:
    tasks: dict[str, Task] = {}
    while True:
        try:
            command, name, argument = connection.recv()
        except EOFError:  # the benchmark is over
            return
        if command == "build":
            if (task := argument.build(**argument.arguments)) is None:
                connection.send(_ABSENT)
                continue
            tasks[name] = task
            start = time.perf_counter()
            output = task.call()
            first_call = time.perf_counter() - start
            connection.send((task.score(output) if task.score else None, first_call))
            del output, task
        elif command == "time":
            times = []
            while len(times) < 4 and sum(times) < argument:
                start = time.perf_counter()
                tasks[name].call()
                times.append(time.perf_counter() - start)
            connection.send(times[1:] or times)  # the first call warms the caches
        else:
            tasks.clear()
            connection.send(None)


class Harness:
    """Keeps one worker process for each library and thread setting.

    Contenders make their first calls side by side, unless `times_first_calls`.
    """

    def __init__(
        self,
        rounds: int,
        model: Path | None,
        on_accelerator: bool = False,
        turn_seconds: float = 1,
        times_first_calls: bool = False,
    ) -> None:
        self.turn_seconds, self.times_first_calls = turn_seconds, times_first_calls
        self.rounds, self.model, self.on_accelerator = rounds, model, on_accelerator
        self._workers: dict[tuple[str, int | None], Connection] = {}

    def race(
        self, entries: dict[str, Entry], rounds: int | None = None
    ) -> dict[str, Result]:
        """Time the entries. Peers try each thread setting; jaxqlp gets none."""
        runners = [
            (name, threads)
            for name, entry in entries.items()
            for threads in _thread_settings(entry.library)
        ]

        def ask(runner: tuple[str, int | None], command: str, argument: Any) -> Any:
            worker = self._worker(entries[runner[0]].library, runner[1])
            worker.send((command, runner[0], argument))
            return worker.recv()

        def build(group: list[tuple[str, int | None]]) -> dict:
            return {r: ask(r, "build", entries[r[0]]) for r in group}

        by_worker: dict[Connection, list[tuple[str, int | None]]] = {}
        for r in runners:
            by_worker.setdefault(self._worker(entries[r[0]].library, r[1]), []).append(
                r
            )
        with ThreadPoolExecutor(
            1 if self.times_first_calls else os.cpu_count()
        ) as pool:
            built = dict(ChainMap(*pool.map(build, by_worker.values())))
        runners = [r for r in runners if built[r] is not _ABSENT]
        times: dict[tuple[str, int | None], list[float]] = {r: [] for r in runners}
        for _ in range(rounds or self.rounds):
            for runner, seen in times.items():
                time.sleep(SPIN_DOWN_SECONDS)
                seen += ask(runner, "time", self.turn_seconds)
        for runner in runners:
            ask(runner, "clear", None)

        results = {
            r: Result(statistics.median(times[r]), built[r][0], r[1], built[r][1])
            for r in times
        }
        return {
            name: min((results[r] for r in runners if r[0] == name), key=lambda x: x[0])
            for name, _ in runners
        }

    def error(self, entry: Entry) -> Any:
        """Score an entry without timing it."""
        worker = self._worker(entry.library, None)
        worker.send(("build", "", entry))
        return worker.recv()[0]

    def _worker(self, library: str, threads: int | None) -> Connection:
        if self.on_accelerator and library.startswith("jax"):
            library, threads = "jaxqlp", None  # a TPU serves one process at a time
        if (library, threads) not in self._workers:
            context = multiprocessing.get_context("spawn")
            ours, theirs = context.Pipe()
            environment = {
                k: v for k, v in os.environ.items() if k not in THREAD_VARIABLES
            } | dict.fromkeys(THREAD_VARIABLES if threads else (), str(threads))
            with mock.patch.dict(os.environ, environment, clear=True):
                context.Process(target=_serve, args=(theirs,), daemon=True).start()
            theirs.close()  # so that a worker's death ends `recv`
            self._workers[library, threads] = ours
        return self._workers[library, threads]


def _thread_settings(library: str) -> list[int | None]:
    if library.startswith("jaxqlp"):
        return [None]
    cores = os.cpu_count() or 1
    return [None, *(t for t in (1, 4, 16) if t < cores)]
