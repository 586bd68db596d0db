"""The ways through jaxqlp that are checked and raced: the default, and any on trial."""

from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxqlp._base.xla.trials import TRIALS, trying


class Path(NamedTuple):
    """Some designs that are on together."""

    trials: tuple[str, ...]

    def label(self, name: str) -> str:
        """A row's name on this path."""
        designs = "all trials" if {*self.trials} == {*TRIALS} else "+".join(self.trials)
        return f"{name}, with {designs}" if designs else name

    def call(self, function: Callable, *arguments: Any) -> Any:
        """`function(*arguments)`, on this path."""
        with trying(self.trials):
            return function(*arguments)


DEFAULT = Path(())


def paths_from(word: str) -> list[Path]:
    """From "all", "each", or names joined by "+"."""
    if word == "each":
        return [Path((name,)) for name in TRIALS]
    names = tuple(TRIALS if word == "all" else word.split("+"))
    if not {*names} <= {*TRIALS}:
        raise ArgumentTypeError(
            f"{word} is not all, each, or among {', '.join(TRIALS)}"
        )
    return [Path(names)]
