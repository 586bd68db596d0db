"""Kernels for NVIDIA's Hopper GPUs, in Pallas, and the decision to run them.

Import a kernel's module only once `runs` agrees: an older JAX lacks what it uses.
"""

from typing import Any

import jax

from jaxqlp._base.xla.platforms import is_on_one_device
from jaxqlp._base.xla.trials import is_tried

# JAX calls the interface of Mosaic GPU unstable, so only versions that were checked.
_OLDEST_JAX, _NEWEST_JAX = (0, 11, 2), (0, 12, 2)


def runs(trial: str, context: Any) -> bool:
    """Whether a kernel may stand in for the operation that is being lowered."""
    module = context.module_context
    return (
        is_tried(trial)
        and _OLDEST_JAX <= jax.__version_info__ <= _NEWEST_JAX
        and all(result.dtype == "float32" for result in context.avals_out)
        and tuple(module.platforms) == ("cuda",)
        and not module.lowering_parameters.for_export
        and is_on_one_device(context)  # XLA cannot partition a kernel
        and all(map(_is_hopper, module.backend.devices()))
    )


def _is_hopper(device: Any) -> bool:
    return getattr(device, "compute_capability", None) == "9.0"
