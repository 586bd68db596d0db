"""Memory and time of `calibrate` and `compress` on Llama-shaped layers."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness import Harness
from benchmarks.inputs.matrices import in_fresh_process
from benchmarks.report import row, table

WIDTH_2048 = 2048, 5632, 4, 1024  # as `Llama` takes them, after the layers
EIGHT_BILLION = 32, 4096, 14336, 8, 128256
BATCHES = np.random.default_rng(0).integers(1024, size=(3, 2, 256), dtype=np.int32)
_PLANNING = {
    # By default a CPU orders its work for concurrency, at several times the memory.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_backend_optimization_level": 0,  # the machine code never runs
}


def calibration(_: Harness) -> None:
    """Peak memory of `calibrate` for four Llama-shaped layers of width 2,048."""
    (backward, _), (peak, result) = (in_fresh_process(_peak, x) for x in (False, True))
    table(
        "`calibrate`: peak memory of the process (GiB)",
        *("backward pass", "`calibrate`", "its result", "difference / result"),
    )
    row(*map(_gib, (backward, peak, result)), f"**{(peak - backward) / result:.2f}**")


def fitting(harness: Harness) -> None:
    """`compress` of one calibrated Llama-shaped layer of width 2,048."""
    table("`compress`: seven matrices (s)", "call", "first call", "once compiled")
    for name, times in in_fresh_process(_fitting, min(harness.rounds, 3)).items():
        row(name, f"{times[0]:.1f}", f"{np.median(times[1:]):.1f}")


def eight_billion(_: Harness) -> None:
    """The memory that XLA plans for calibrating 8 billion parameters. Nothing runs."""
    table(
        "Llama 3 8B's shape in bfloat16, 8 × 1,024 tokens: GiB on each device",
        *("devices", "weights", "statistics", "scratch", "backward pass's scratch"),
    )
    for devices in 1, 8:
        row(devices, *map(_gib, in_fresh_process(_plan, devices)))


def _gib(size: float) -> str:
    return f"{size / 2**30:.2f}"


def _backward(params: dict, ids: Any) -> Any:
    """The least that a calibration must do. It has no gradients of the weights."""
    import jax

    from benchmarks.inputs import llama

    shift = np.zeros((), params["table"].dtype)
    return jax.grad(lambda x: llama.loss(llama.apply(params, ids, x), ids))(shift)


def _calibrated(params: dict) -> dict:
    import jaxqlp
    from benchmarks.inputs import llama

    return jaxqlp.calibrate(
        llama.apply, params, BATCHES, loss=llama.loss, where="layers", progress=False
    )


def _peak(calibrates: bool) -> tuple[int, int]:
    import jax

    from benchmarks.inputs.llama import Llama

    params = Llama(4, *WIDTH_2048).params()
    if calibrates:
        result = _calibrated(params)
    else:
        result = [jax.jit(_backward)(params, x).block_until_ready() for x in BATCHES]
    unit = 1 if sys.platform == "darwin" else 1024
    size = sum({id(x): x.nbytes for x in jax.tree.leaves(result)}.values())
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, size


def _fitting(rounds: int) -> dict[str, list[float]]:
    import jax
    import jax.numpy as jnp

    import jaxqlp
    from benchmarks.inputs.llama import Llama

    params = Llama(1, *WIDTH_2048).params()
    seen, key = _calibrated(params), jax.random.key(0)

    def compress(**options: Any) -> Callable:
        options |= {"calibration": seen, "progress": False}
        return lambda: jaxqlp.compress(key, params, **options)

    calls = {
        "full SVDs": lambda: [
            jnp.linalg.svd(W.astype(jnp.float32), full_matrices=False)
            for W in params["layers"][0].values()
        ],
        "`rank=32`": compress(rank=32),
        "`rank=32, pivoted=True`": compress(rank=32, pivoted=True),
        "`budget=0.6`": compress(budget=0.6),
        "`budget=0.6, pivoted=True`": compress(budget=0.6, pivoted=True),
    }
    times: dict[str, list[float]] = {name: [] for name in calls}

    def run(name: str) -> None:
        start = time.perf_counter()
        jax.block_until_ready(calls[name]())
        times[name].append(time.perf_counter() - start)

    for name in calls:
        jax.clear_caches()
        run(name)
    for call in calls.values():  # compiles again what was cleared
        jax.block_until_ready(call())
    for name in list(calls) * rounds:
        run(name)
    return times


def _plan(devices: int) -> tuple[int, ...]:
    import jax
    from jax.sharding import AxisType, NamedSharding, PartitionSpec

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", devices)

    from benchmarks.inputs import llama
    from jaxqlp._models.calibration.calibrator import Calibrator
    from jaxqlp._models.calibration.sums import StatisticsSharding
    from jaxqlp._models.calibration.traced.batches import Batch
    from jaxqlp._models.calibration.traced.program import Model

    mesh = jax.make_mesh((devices,), ("x",), axis_types=(AxisType.Auto,))
    by_rows, everywhere = (NamedSharding(mesh, PartitionSpec(*x)) for x in ("x", ""))
    params, ids = jax.tree.map(
        lambda x: x.update(sharding=by_rows),
        (
            llama.Llama(*EIGHT_BILLION).shapes(),
            jax.ShapeDtypeStruct((8, 1024), "int32"),
        ),
    )

    class Unallocated(StatisticsSharding):
        def zeros(self, shape: tuple, dtype: Any) -> Any:
            return jax.ShapeDtypeStruct(shape, dtype, sharding=self._for(shape))

    found = {}

    def plan(params: dict, ids: jax.Array) -> None:
        """`calibrate` up to the program that it runs on each batch."""
        model = Model.of(llama.apply, params, "layers")
        calibrator = Calibrator(model, llama.loss, None, None, is_backward=True)
        step = calibrator.planned(Batch.of(ids), Unallocated(everywhere))
        found.update(step=step, sums=calibrator.sums, paths=list(model.arrays))

    jax.eval_shape(plan, params, ids)
    arrays = dict(zip(found["paths"], jax.tree.leaves(params), strict=True))
    step = jax.jit(found["step"].run, donate_argnums=0)
    ours, theirs = (
        lowered.compile(_PLANNING).memory_analysis()
        for lowered in (
            step.lower(found["sums"], arrays, {}, [ids], np.uint32(0)),
            jax.jit(_backward).lower(params, ids),
        )
    )
    weights, statistics = theirs.argument_size_in_bytes, ours.output_size_in_bytes
    copied = statistics - ours.alias_size_in_bytes
    return (
        weights,
        statistics,
        ours.temp_size_in_bytes + copied,
        theirs.temp_size_in_bytes,
    )


SUITES = (calibration, fitting, eight_billion)
