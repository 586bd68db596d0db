"""Packages that lag behind the newest JAX. A test skips where it first needs one."""

from importlib import import_module

import jax
import pytest


class _Missing:
    def __init__(self, reason):
        self._reason = reason

    def __getattr__(self, name):
        if name.startswith("_") or name == "pytestmark":  # pytest looks for these
            raise AttributeError(name)
        pytest.skip(self._reason, allow_module_level=True)


def _imported(name):
    try:
        return import_module(name)
    except ImportError as error:
        cause = str(error).split(" (")[0]
        return _Missing(f"{name} does not import with jax {jax.__version__}: {cause}")


def needs(package):
    """Skip a test, or a whole file, that uses this package only by way of another."""
    return package.anything if isinstance(package, _Missing) else None


nnx, qwix = _imported("flax.nnx"), _imported("qwix")
