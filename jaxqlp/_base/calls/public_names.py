"""The paths by which pickles and `repr`s know the public classes and functions."""

import sys
from types import ModuleType

from jaxqlp._base.calls.serialization import register

# Pickles of format 1 name these modules, which no longer exist.
_OLD_MODULES = {
    "_adaptive": "AdaptiveQLP",
    "_low_rank": "LowRank",
    "_pivoted": "CPQR",
    "_result": "QLP",
    "_stream": "Stream",
}


def publish(package: ModuleType) -> None:
    """Have the exports stored under the name of their public module."""
    for name in package.__all__:
        if not isinstance(export := getattr(package, name), ModuleType):
            export.__module__ = package.__name__
        if isinstance(export, type):
            register(export, f"{package.__name__}.{name}")


def restore_old_modules(package: ModuleType) -> None:
    """Let old pickles find their classes."""
    for old, name in _OLD_MODULES.items():
        module = ModuleType(f"{package.__name__}.{old}")
        setattr(module, name, getattr(package, name))
        sys.modules[module.__name__] = module
