"""Markdown tables, printed row by row as the measurements arrive."""

from typing import Any


def table(title: str, *columns: str) -> None:
    """Start a table."""
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    """Add a row to the last table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def ms(seconds: float) -> str:
    """A time in milliseconds."""
    return f"{1000 * seconds:,.{int(seconds < 0.1)}f}"


def mb(size: float) -> str:
    """A number of bytes in megabytes."""
    return f"{size / 1e6:,.0f}"


def fault(error: BaseException) -> str:
    """An exception, short enough for a cell."""
    text = " ".join(str(error).replace("|", "/").split())
    return f"{type(error).__name__}: {text[:200]}"
