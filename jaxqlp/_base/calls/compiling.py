"""What a plain call, outside any transformation, can do that a traced one cannot."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax
from jax import Array
from jax.extend.core import take_current_trace

# By default XLA builds and times dozens of Triton kernels for each shape of product. At
# full precision that is nine tenths of the compiling, and cuBLAS is as fast.
GPU_OPTIONS = {"xla_gpu_enable_triton_gemm": False}
CPU_OPTIONS = (
    {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 8}
    if jax.__version_info__ < (0, 11)
    else {}  # its XLA has lost the quicker code generator
)


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    with (
        take_current_trace() as current,
        jax.core.eval_context(),
        take_current_trace() as untraced,
    ):
        return current is not untraced


def is_plain_cpu_call(arrays: Any) -> bool:
    """Whether a call on these is untransformed, and will run on a single CPU device."""
    if is_tracing() or not jax.sharding.get_abstract_mesh().empty:
        return False
    placed = [x for x in jax.tree.leaves(arrays) if isinstance(x, Array)]
    devices = {d for x in placed or [jax.device_put(0)] for d in x.devices()}
    return [device.platform for device in devices] == ["cpu"]


def quick_jit(function: Callable, static_argnums: Sequence[int]) -> Callable:
    """`jax.jit`, with settings that compile faster: for a CPU twice, a GPU ten times.

    JAX takes settings only from the outermost `jit`, so inside the user's it has none.
    The CPU's make a long scatter ten times slower, so an argument that may need one
    says so, by a false `_is_scatter_free`.
    """
    jit = partial(jax.jit, function, static_argnums=static_argnums)
    nested = jit()

    @cache
    def outermost(is_scatter_free: bool) -> Callable:
        wanted = GPU_OPTIONS | CPU_OPTIONS if is_scatter_free else GPU_OPTIONS
        options = dict(filter(_is_known, wanted.items()))
        # An unused argument may be the only one that shows the mesh.
        return jit(compiler_options=options, keep_unused=True)

    def call(*arguments: Any) -> Any:
        if is_tracing():
            return nested(*arguments)
        nodes = jax.tree.leaves(arguments, lambda x: hasattr(x, "_is_scatter_free"))
        is_safe = all(getattr(x, "_is_scatter_free", True) for x in nodes)
        return outermost(is_safe)(*arguments)

    return call


@cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA drops options between releases, and then refuses them on every platform."""
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
