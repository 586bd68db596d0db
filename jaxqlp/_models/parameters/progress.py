"""A progress bar on stderr."""

import sys
import time
from typing import Any

import jax

from jaxqlp._models.parameters.placement import is_traced

_PATIENCE_SECONDS = 3
_WIDTH = 30


class Progress:
    """A context that counts steps. If `wanted` is None, it shows only for slow work."""

    def __init__(self, label: str, total: int | None, wanted: bool | None) -> None:
        self.label, self.total, self.wanted = label, total, wanted
        self.done, self.began, self.is_shown = 0, time.monotonic(), False

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self.is_shown:
            print(file=sys.stderr, flush=True)

    def step(self, result: Any) -> None:
        """Count one step, once its result is ready."""
        self.done += 1
        if self.wanted is False or is_traced(result):
            return
        jax.block_until_ready(result)
        if self.wanted or time.monotonic() - self.began > _PATIENCE_SECONDS:
            self.is_shown = True
            print(f"\r{self.label} {self._bar()}", end="", file=sys.stderr, flush=True)

    def _bar(self) -> str:
        if not self.total:  # a marker that moves, since the end is unknown
            return f"[{' ' * (self.done % _WIDTH) + '#':<{_WIDTH}}] {self.done}"
        filled = min(_WIDTH * self.done // self.total, _WIDTH)
        return f"[{'#' * filled:<{_WIDTH}}] {self.done}/{self.total}"
