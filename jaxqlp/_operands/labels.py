"""The names of a table's columns, and the check that another table keeps their order.

A result's fields are a stored format with no room for names. So they are remembered
beside one of its arrays, for as long as that array lives.
"""

import weakref
from typing import Any

_REMEMBERED: dict[int, tuple] = {}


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


def remember_columns(owner: Any, table: Any) -> None:
    """Keep the table's labels, if it has any, while `owner` lives."""
    if (labels := column_labels(table)) is not None:
        _REMEMBERED[id(owner)] = labels
        weakref.finalize(owner, _REMEMBERED.pop, id(owner), None)


def check_column_order(name: str, table: Any, owner: Any) -> None:
    """Refuse a table that has a remembered column in another place."""
    known = _REMEMBERED.get(id(owner))
    if known is None or (labels := column_labels(table)) is None:
        return
    if len(labels) != len(known):  # the check of shapes says it better
        return
    # Numbers may be mere positions, so they count only if all of them recur.
    names = set(known)
    if names != set(labels):
        names = {label for label in known if isinstance(label, str)}
    for j, (label, expected) in enumerate(zip(labels, known, strict=True)):
        if label in names and label not in {expected}:
            raise ValueError(
                f"{name} has column {label!r} at position {j}, where the fitted table "
                f"had {expected!r}. Put the columns in the fitted order, as with "
                f"{name}[fitted.columns]."
            )
