"""Python literals in a manifest, for the keys and dtypes that JSON cannot spell."""

import ast
from typing import Any

from jaxqlp._models.storage.errors import SYNTAX_ERRORS

_MAX_LENGTH = 10_000  # NumPy's limit too, since a longer one can exhaust the stack


def literal(text: str) -> Any:
    """The value that this text spells. No code is run."""
    try:
        if len(text) <= _MAX_LENGTH:
            return ast.literal_eval(text)
    except (*SYNTAX_ERRORS, MemoryError):  # the last means deep nesting here
        pass
    raise ValueError(f"{text[:40]!r} is no literal of up to {_MAX_LENGTH} characters.")
