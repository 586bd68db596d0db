"""The timed calls of the features that have a peer of their own."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.calls.factorisation_calls import jax_task, relative_error, unpivoted
from benchmarks.harness import Entry, Task


def scipy_pivoted_qr(path: Path, twice: bool = False) -> Task:
    """LAPACK's pivoted QR, or with `twice` the full pivoted QLP."""
    from scipy.linalg import qr

    A = np.load(path)
    pivoted_qr = partial(qr, mode="economic", pivoting=True, check_finite=False)

    def call() -> Any:
        Q, R, order = pivoted_qr(A)
        return Q, pivoted_qr(R.T) if twice else R, order

    def score(factors: Any) -> float:
        Q, R, order = factors
        if twice:
            R = np.matmul(*unpivoted(R)).T
        return relative_error(A, *unpivoted((Q, R, order)))

    return Task(call, score)


def our_adaptive(path: Path, rtol: float, max_rank: int) -> Task:
    """`adaptive_rqlp`, scored by its rank and true error."""
    import jaxqlp

    def score(result: Any) -> tuple[int, float]:
        Q, L, P = map(np.asarray, result.qlp)
        return int(result.rank), relative_error(np.load(path), Q @ L, P.T)

    task = jax_task(path, lambda key, A: jaxqlp.adaptive_rqlp(key, A, rtol, max_rank))
    return task._replace(score=score)


def scipy_id_svd(path: Path, eps: float) -> Task:
    """`scipy.linalg.interpolative.svd`, scored by its rank and true error."""
    from scipy.linalg import interpolative

    A = np.load(path)
    return Task(
        lambda: interpolative.svd(A, eps, rng=0),
        lambda f: (len(f[1]), relative_error(A, f[0] * f[1], f[2].T)),
    )


def match_scipy(path: Path, rtol: float) -> tuple[float, float, int]:
    """The error, eps and rank of a SciPy run whose Frobenius error is near rtol."""
    eps = rtol
    for _ in range(2):
        call, score = scipy_id_svd(path, eps)
        rank, error = score(call())
        used, eps = eps, min(eps * rtol / error, 0.9)
    return error, used, rank


def our_sparse(path: Path, power_iters: int, is_traced: bool = False) -> Task:
    """`rqlp` of a sparse matrix on the device, scored by the norm that it captures."""
    import jax

    factor, A = _sparse_problem(path, power_iters)
    factor = jax.jit(factor) if is_traced else factor
    return Task(
        lambda: jax.block_until_ready(factor(A)),
        lambda f: float(np.linalg.norm(np.linalg.svdvals(f.L)[:20])),
    )


def our_sparse_arrays(
    path: Path, power_iters: int, is_traced: bool = False
) -> tuple[int, int, int]:
    """The bytes of that call's result, its scratch, and its sorted copy of A."""
    import jax

    from jaxqlp._base.calls.compiling import CPU_OPTIONS
    from jaxqlp._operands.conversion import as_operand

    factor, A = _sparse_problem(path, power_iters)
    given = A if is_traced else as_operand(A)._sorted_on_host()
    options = {} if is_traced else CPU_OPTIONS
    sizes = jax.jit(factor).lower(given).compile(options).memory_analysis()
    copied = sizes.argument_size_in_bytes - sum(x.nbytes for x in jax.tree.leaves(A))
    return sizes.output_size_in_bytes, sizes.temp_size_in_bytes, copied


def _sparse_problem(path: Path, power_iters: int) -> tuple[Any, Any]:
    import jax
    import scipy.sparse
    from jax.experimental.sparse import BCSR

    import jaxqlp

    A, key = BCSR.from_scipy_sparse(scipy.sparse.load_npz(path)), jax.random.key(0)
    return lambda A: jaxqlp.rqlp(key, A, 20, power_iters=power_iters), A


def sklearn_sparse(path: Path, power_iters: int) -> Task:
    """`randomized_svd` of a CSR matrix, scored by the norm that it captures."""
    import scipy.sparse
    from sklearn.utils.extmath import randomized_svd

    A = scipy.sparse.load_npz(path)
    options = {"n_oversamples": 5, "n_iter": power_iters, "flip_sign": False}
    return Task(
        lambda: randomized_svd(A, 20, random_state=0, **options),
        lambda f: float(np.linalg.norm(f[1])),
    )


def peak_memory(entry: Entry) -> tuple[int, int]:
    """Resident bytes before a first call, and the most that it adds. Linux only."""

    def size(name: str) -> int:
        return 1024 * int(
            Path("/proc/self/status").read_text().split(name)[1].split()[0]
        )

    task = entry.build(**entry.arguments)
    before = size("VmRSS:")
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
    task.call()
    return before, size("VmHWM:") - before


def galore_step(path: Path, library: str) -> Task:
    """One step of either GaLore, with a refresh of a projector that is in use."""
    import jax
    import optax

    import jaxqlp

    options = {"rank": 128, "update_proj_gap": 1}
    if library == "jaxqlp":
        optimiser = jaxqlp.optax.galore(1e-3, jax.random.key(0), **options)
    else:
        optimiser = optax.contrib.galore(1e-3, **options)
    gradient, update = jax.numpy.array(np.load(path)), jax.jit(optimiser.update)
    _, state = update(gradient, optimiser.init(gradient), gradient)
    return Task(lambda: jax.block_until_ready(update(gradient, state, gradient)))


def gpt2_blocks(library: str, rank: int) -> tuple[list[float], float]:
    """Seconds of a first and a second call on all 24 matrices, and their mean error."""
    import jax
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file

    import jaxqlp

    tensors = load_file(hf_hub_download("distilbert/distilgpt2", "model.safetensors"))
    blocks = {n: W for n, W in tensors.items() if ".c_" in n and W.ndim == 2}
    key, blocks, times = jax.random.key(0), jax.device_put(blocks), []
    for _ in range(2):
        start = time.perf_counter()
        if library == "jaxqlp":
            result = jaxqlp.compress(key, blocks, rank=rank, progress=False)
        else:
            result = {n: jax.numpy.linalg.svd(W, False) for n, W in blocks.items()}
        jax.block_until_ready(result)
        times.append(time.perf_counter() - start)

    def factors(f: Any) -> tuple[Any, Any]:
        if library == "jaxqlp":
            return f.left, f.right
        return f.U[:, :rank] * f.S[:rank], f.Vh[:rank]

    errors = [relative_error(tensors[n], *factors(f)) for n, f in result.items()]
    return times, float(np.mean(errors))
