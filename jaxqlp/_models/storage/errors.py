"""One kind of refusal for the many errors that reading a bad file can raise."""

import struct
import tokenize
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# What Python's parsers of literals raise.
SYNTAX_ERRORS = SyntaxError, TypeError, ValueError, RecursionError, tokenize.TokenError
_ZIP_ERRORS = zipfile.BadZipFile, EOFError, NotImplementedError, struct.error


class NewerFileVersion(Exception):
    """Raised with a file version that a later release wrote."""


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Report what is wrong with a file's contents as a ValueError that names it."""
    try:
        yield
    except NewerFileVersion as error:
        raise ValueError(f"{path} has file version {error}; upgrade jaxqlp.") from None
    except (*_ZIP_ERRORS, *SYNTAX_ERRORS, OverflowError) as error:
        raise ValueError(
            f"{path} is damaged, or was not written by jaxqlp.save: "
            f"{str(error)[:300] or 'It ends early.'}"
        ) from None
