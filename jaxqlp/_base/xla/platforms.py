"""Branching on the devices that a program is compiled for."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir


def for_platform(
    *arguments: Any,
    default: Callable,
    one_cpu: Callable | None = None,
    **named: Callable,
) -> Any:
    """Call the most specific function: `one_cpu`, else `cpu` or `tpu`, else `default`.

    All of them are traced. The compiler then drops those that are not taken.
    """
    by_name = (
        partial(lax.platform_dependent, default=default, **named) if named else default
    )
    if one_cpu is None:
        return by_name(*arguments)
    return lax.cond(_is_one_cpu_p.bind(), one_cpu, by_name, *arguments)


def is_on_one_device(context: Any) -> bool:
    """Whether XLA will leave an operation whole: on one device, or in `shard_map`."""
    axes = context.module_context.axis_context
    if hasattr(axes, "manual_axes"):
        return axes.manual_axes == set(axes.mesh.axis_names)
    return axes.num_devices == 1


def is_cpu(module: Any) -> bool:
    """Whether a module is being lowered for CPUs alone."""
    return tuple(module.platforms) == ("cpu",)


def is_one_cpu(module: Any) -> bool:
    """Whether a module is being lowered for a single CPU device."""
    return is_cpu(module) and device_count(module) == 1


def _is_one_cpu(context: Any) -> Any:
    answer = np.bool_(is_one_cpu(context.module_context))
    return mlir.lower_fun(lambda: answer, multiple_results=False)(context)


def device_count(module: Any) -> int:
    """How many devices XLA will partition a module over."""
    return getattr(module.axis_context, "num_devices", 1)


# Only the lowering knows.
_is_one_cpu_p = Primitive("is_one_cpu")
_is_one_cpu_p.def_impl(lambda: np.False_)
_is_one_cpu_p.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
mlir.register_lowering(_is_one_cpu_p, _is_one_cpu)
