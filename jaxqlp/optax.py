"""GaLore with a randomized projector, Dion and PowerSGD. Needs the `optax` extra."""

from importlib import import_module

from jaxqlp._base.calls.public_names import publish

try:
    from optax.contrib import GaLoreDimensionNumbers  # noqa: F401, as older ones lack it
except ImportError as error:
    raise ImportError("jaxqlp.optax needs Optax: pip install 'optax>=0.2.9'") from error

from jaxqlp._models.optimisers.carry_over import carry_over
from jaxqlp._models.optimisers.dion import DionState, dion
from jaxqlp._models.optimisers.galore import GaLoreState, galore
from jaxqlp._models.optimisers.powersgd import PowerSGDState, powersgd

__all__ = [
    "DionState",
    "GaLoreState",
    "PowerSGDState",
    "carry_over",
    "dion",
    "galore",
    "powersgd",
]

publish(import_module(__name__))
