"""The calls that are raced on one matrix, which is already on the device."""

import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse.linalg import lobpcg_standard

from benchmarks.calls.factorisation_calls import textbook_rsvd
from benchmarks.device.gesvdr import Gesvdr


class Started(NamedTuple):
    """A call that has been made once."""

    call: Callable[[], Any]  # returns when the device is idle
    first: float  # seconds, with any compilation
    peak: int | None  # bytes beside A
    factors: Any  # U, S and Vh, or any others whose product is the approximation

    def warm(self, seconds: float) -> tuple[float, int]:
        """The median time of as many calls as fit, up to 1,000; and their count."""
        times: list[float] = []
        while sum(times) < (seconds if len(times) >= 3 else 2) and len(times) < 1000:
            times.append(_timed(self.call)[0])
        return median(times), len(times)


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def in_jax(
    function: Callable, A: Array, factors: Callable = tuple, **options: Any
) -> Started:
    """`function(key, A)` under `jit`, with XLA's options. The memory is its plan's."""
    key, jitted = jax.random.key(0), jax.jit(function, compiler_options=options)
    compiling, program = _timed(lambda: jitted.lower(key, A).compile())

    def call() -> Any:
        return jax.block_until_ready(program(key, A))

    running, result = _timed(call)
    plan = program.memory_analysis()
    peak = plan and plan.temp_size_in_bytes + plan.output_size_in_bytes
    return Started(call, compiling + running, peak, factors(result))


def products(A: Array, width: int, count: int) -> Started:
    """So many products with A and Aᵀ in turn, and nothing else."""

    def multiply(_: Array, A: Array) -> Array:
        rows = A[..., :width, :]
        for i in range(count):
            spec = "...ln,...mn->...lm" if i % 2 == 0 else "...lm,...mn->...ln"
            rows = jnp.einsum(spec, rows, A, precision="highest")
        return rows

    return in_jax(multiply, A, lambda _: None)


def textbook(A: Array, k: int, p: int, iterations: int) -> Started:
    """The randomized SVD on `jnp.linalg`."""
    return in_jax(partial(textbook_rsvd, k=k, p=p, power_iters=iterations), A)


def lobpcg(A: Array, k: int) -> Started:
    """JAX's own eigensolver."""

    def solve(key: Array, A: Array) -> tuple:
        values, V, _ = lobpcg_standard(A, jax.random.normal(key, (len(A), k)))
        return V, values, V.T

    return in_jax(solve, A)


def _in_torch(torch: Any, function: Callable, A: Array, k: int) -> Started:
    """`function(A)`, which gives U, S and Vh. The memory is the allocator's peak."""
    tensor = torch.from_dlpack(A)
    torch.manual_seed(0)

    def call() -> Any:
        result = function(tensor)
        if tensor.is_cuda:
            torch.cuda.synchronize()
        return result

    if tensor.is_cuda:
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated() if tensor.is_cuda else 0
    first, (U, S, Vh) = _timed(call)
    peak = torch.cuda.max_memory_allocated() - before if tensor.is_cuda else None
    leading = U[..., :k], S[..., :k], Vh[..., :k, :]
    return Started(call, first, peak, [X.cpu().numpy() for X in leading])


def svd_lowrank(torch: Any, A: Array, k: int, p: int, iterations: int) -> Started:
    """PyTorch's randomized SVD."""

    def factor(A: Any) -> tuple:
        U, S, V = torch.svd_lowrank(A, q=k + p, niter=iterations)
        return U, S, V.mT

    return _in_torch(torch, factor, A, k)


def gesvda(torch: Any, A: Array, k: int) -> Started:
    """cuSOLVER's batched approximate SVD."""
    factor = partial(torch.linalg.svd, full_matrices=False, driver="gesvda")
    return _in_torch(torch, factor, A, k)


def gesvdr(torch: Any, A: Array, k: int, p: int, iterations: int) -> Started:
    """cuSOLVER's randomized SVD."""
    solver = Gesvdr(torch, k, p, iterations)
    return _in_torch(torch, solver, A, k)._replace(peak=solver.bytes_used)
