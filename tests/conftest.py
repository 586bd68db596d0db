"""Every test runs under strict promotion, in the x64 mode of JAX_ENABLE_X64.

A test that is marked `x64`, or has a 64-bit `dtype` parameter, turns x64 on.
One that is marked `quick` is part of `make test`.

They run on four CPU devices. JAXQLP_DEVICE names a platform to run on instead, as users
would; a test is then skipped if it lacks a package, or devices for its mesh.
"""

import gc
import os
import re
from pathlib import Path

# Idle OpenBLAS threads spin, and would starve the other test process.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers share a GPU

import jax
import numpy as np
import pytest

DEVICE = os.environ.get("JAXQLP_DEVICE")

# Compiling is most of the suite's time, and these flags cut it fivefold. Tests that
# depend on rounding undo them with `helpers.optimised_jit`. To undo them for all,
# run `XLA_FLAGS= make test-full`.
flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    flags += " --xla_cpu_use_fusion_emitters=false"
if DEVICE:
    # On a GPU, the search for Triton kernels would be most of the suite's time.
    os.environ.setdefault("XLA_FLAGS", "--xla_gpu_enable_triton_gemm=false")
    # Callbacks need the CPU too.
    jax.config.update("jax_platforms", ",".join(dict.fromkeys([DEVICE, "cpu"])))
else:
    os.environ.setdefault("XLA_FLAGS", flags)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)

jax.config.update("jax_include_full_tracebacks_in_locations", False)  # slow to lower
# The workers, and later runs, share what takes long to compile.
jax.config.update(
    "jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".jax_cache")
)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    config.addinivalue_line("markers", "x64: run with jax_enable_x64 on")
    config.addinivalue_line("markers", "quick: part of `make test`")
    if DEVICE and (DEVICE == "cpu") != (_default_backend() == "cpu"):
        raise pytest.UsageError(f"JAXQLP_DEVICE is {DEVICE}, but JAX finds none.")


def _default_backend():
    try:
        return jax.default_backend()
    except RuntimeError as error:
        raise pytest.UsageError(f"JAXQLP_DEVICE is {DEVICE}. {error}") from None


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _skipped_if_lacking((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _skipped_if_lacking((yield))


def _skipped_if_lacking(report):
    lacks = r"No module named '(?!jax|tests)\w+'|Number of devices \d+ must be >="
    if DEVICE and report.failed and (found := re.search(lacks, report.longreprtext)):
        report.outcome = "skipped"
        reason = "needs several devices" if "devices" in found[0] else found[0]
        report.longrepr = report.nodeid, 0, f"Skipped: {reason}"
    return report


def pytest_collection_finish():
    # Tracing makes millions of objects, and collecting them is a tenth of the time.
    gc.freeze()
    gc.set_threshold(100_000, 20, 20)


@pytest.fixture(autouse=True)
def _x64_where_needed(request):
    parameters = getattr(getattr(request.node, "callspec", None), "params", {})
    is_wide = np.finfo(parameters.get("dtype", np.float32)).bits == 64
    is_marked = request.node.get_closest_marker("x64") is not None
    with jax.enable_x64(is_wide or is_marked or jax.config.jax_enable_x64):
        yield


@pytest.fixture(autouse=True)
def _free_compiled_programs():
    from tests.helpers import free_programs_if_many  # starts the backend

    yield
    free_programs_if_many()


@pytest.fixture(autouse=True)
def _models_in_full_precision_on_a_device(request):
    """A model's own products, and so a stored weight's, would else be in TF32."""
    is_model = request.module.__name__.split(".")[1] in ("models", "release", "manual")
    with jax.default_matmul_precision("highest" if DEVICE and is_model else None):
        yield
