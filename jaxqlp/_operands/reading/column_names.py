"""The names of a table's columns, and the check that another keeps their order."""

import json
from numbers import Integral, Real
from typing import Any


def is_frame(x: Any) -> bool:
    """Whether x is a data frame, of any library."""
    return hasattr(type(x), "columns")


def column_labels(x: Any) -> tuple | None:
    """Of a frame, a row of one, or an xarray array's last axis; None if it has none."""
    if is_frame(x):
        return tuple(x.column_names if hasattr(type(x), "column_names") else x.columns)
    if hasattr(type(x), "iloc"):
        return tuple(x.index)
    if hasattr(type(x), "indexes") and x.dims:
        index = x.indexes.get(tuple(x.dims)[-1])
        return None if index is None else tuple(index)
    return None


def column_names(table: Any) -> tuple | None:
    """Its labels as plain numbers and strings, which any format can hold."""

    def plain(label: Any) -> Any:
        if isinstance(label, Real) and label == label:
            return int(label) if isinstance(label, Integral) else float(label)
        return str(label)

    labels = column_labels(table)
    return None if labels is None else tuple(map(plain, labels))


class AnyNames:
    """Those of an exported program that was given none. It takes a result with any."""

    def __eq__(self, other: object) -> bool:
        return True

    def __hash__(self) -> int:
        return 0


def names_to_bytes(names: Any) -> bytes:
    """For `jax.export`."""
    return json.dumps({"columns": names} if isinstance(names, tuple) else {}).encode()


def names_from_bytes(text: bytes) -> tuple | AnyNames:
    """Undo `names_to_bytes`. Earlier releases stored the list of a result's fields."""
    stored = json.loads(text)
    return tuple(stored["columns"]) if "columns" in stored else AnyNames()


def check_column_order(name: str, table: Any, known: tuple | None) -> None:
    """Refuse a table that has one of the known columns in another place."""
    if known is None or (labels := column_names(table)) is None:
        return
    if len(labels) != len(known):  # the check of shapes says it better
        return
    # Numbers may be mere positions, so they count only if all of them recur.
    names = set(known)
    if names != set(labels):
        names = {label for label in known if isinstance(label, str)}
    for j, (label, expected) in enumerate(zip(labels, known, strict=True)):
        if label in names and label != expected:
            raise ValueError(
                f"{name} has column {label!r} at position {j}, where the fitted table "
                f"had {expected!r}. Put the columns in the fitted order, as with "
                f"{name}[fitted.columns]."
            )
