"""Low rank inside a training step, beside the same steps on `jnp.linalg`."""

import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import numpy as np

from benchmarks.harness import Harness
from benchmarks.inputs.matrices import in_fresh_process
from benchmarks.report import mb, row, table


def steps(harness: Harness) -> None:
    """`qr`, `truncate`, `add_rows`, `track`, Dion, `map_by_shape`, `IncrementalPCA`."""
    for race in (_steps, _many_leaves, _incremental_pca):
        in_fresh_process(race, harness.rounds)


def _normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def _decaying(*shape: int) -> np.ndarray:
    side = min(shape[-2:])
    left = _normal(*shape[:-1], side) / np.arange(1, side + 1, dtype=np.float32)
    return left @ _normal(*shape[:-2], side, shape[-1]) / side


def _race(calls: list[Callable], rounds: int) -> tuple[list, list, list]:
    """For each call: its result, its first time, and its median warm one."""
    import jax

    def timed(call: Callable) -> tuple[Any, float]:
        start = time.perf_counter()
        return jax.block_until_ready(call()), time.perf_counter() - start

    results, firsts = zip(*map(timed, calls), strict=True)
    times: list[list] = [[] for _ in calls]
    for _ in range(rounds):
        for call, own in zip(calls, times, strict=True):
            time.sleep(0.15)  # until the other's BLAS threads stop spinning
            end = time.perf_counter() + 0.15
            while time.perf_counter() < end:
                own.append(timed(call)[1])
    return list(results), list(firsts), list(map(median, times))


def _cases() -> Any:
    """A label, jaxqlp's step, the plain one, their arguments, and the exact matrix."""
    import jax
    import jax.numpy as jnp

    import jaxqlp

    key, qr = jax.random.key(0), jnp.linalg.qr

    def leading(Q: Any, M: Any, P: Any, k: int) -> tuple:
        U, s, Vh = jnp.linalg.svd(M, full_matrices=False)
        V = Vh[..., :k, :].mT
        return Q @ U[..., :k], s[..., :k, None] * jnp.eye(k), P @ V

    def truncate(X: Any, Y: Any, k: int) -> tuple:
        Q, R = qr(X)
        # Two batches of QRs at once hang before jax 0.11.1, so the second must wait.
        P, S = qr(Y if Y.ndim == 2 else Y + 0 * R[..., :1, :1])
        return leading(Q, R @ S.mT, P, k)

    def add_rows(f: Any, B: Any) -> tuple:
        (*batch, m, k), h = f.Q.shape, B.shape[-2]
        E = jnp.broadcast_to(jnp.eye(m, h, h - m), (*batch, m, h))
        return truncate(
            jnp.concatenate([f.Q @ f.L, E], -1), jnp.concatenate([f.P, B.mT], -1), k
        )

    def track(A: Any, f: Any) -> tuple:
        fresh = jax.random.normal(key, (*f.P.shape[:-1], 2))
        Q = qr(A @ jnp.concatenate([f.P, fresh], -1))[0]
        P, R = qr((Q.mT @ A).mT)
        return leading(Q, R.mT, P, f.L.shape[-1])

    def by_gram(A: Any) -> tuple:
        P = jnp.linalg.eigh(A.mT @ A)[1][..., -16:]
        return A @ P, P.mT

    for shape in ((4096, 64), (4096, 256), (100_000, 32), (32, 1536, 32)):
        yield "`qr`", shape, jaxqlp.qr, qr, (A := _normal(*shape),), A
    for *shape, k in ((1536, 576, 16), (3072, 768, 64), (90, 512, 64, 16)):
        X, Y = _normal(*shape[:-1], 2 * k), _decaying(*shape[:-2], shape[-1], 2 * k)
        ours = lambda X, Y, k=k: jaxqlp.LowRank(X, Y.mT).truncate(k)  # noqa: E731
        plain = lambda X, Y, k=k: truncate(X, Y, k)  # noqa: E731
        yield f"`truncate`, {2 * k} to {k}", shape, ours, plain, (X, Y), X @ Y.mT
    for *shape, k in ((4096, 256, 32), (90, 512, 64, 16)):
        A, start = _decaying(*shape), shape[-2] - 16
        f = _exact(A * (np.arange(shape[-2]) < start)[:, None], k)
        ours = lambda f, B, start=start: f.add_rows(B, start)  # noqa: E731
        yield (
            f"`add_rows`, 16 at rank {k}",
            shape,
            ours,
            add_rows,
            (f, A[..., start:, :]),
            A,
        )
    for *shape, k in ((1536, 576, 16), (3072, 768, 128), (90, 512, 64, 16)):
        A = _decaying(*shape)
        f, ours = (
            _exact(A + _normal(*shape) * A.std() / 10, k),
            partial(jaxqlp.track, key),
        )
        yield f"`track`, rank {k}", shape, ours, track, (A, f), A
    A = _decaying(90, 512, 64)
    ours = partial(jaxqlp.lowrank, key, k=16)
    yield "a KV cache: `lowrank` at 16, against `eigh`", A.shape, ours, by_gram, (A,), A
    ours = partial(ours, p=4, power_iters=1)
    yield "the same with `p=4, power_iters=1`", A.shape, ours, by_gram, (A,), A

    def dion(G: Any, state: Any) -> tuple:
        B = state[0].momentum + G
        P = qr(B @ state[0].basis)[0]
        R = (P.T @ B).T
        V = R / jnp.linalg.norm(R, axis=0)
        return -(P @ V.T) * (G.shape[1] / len(G)) ** 0.5, B - 0.05 * P @ R.T, V

    for *shape, k in ((1536, 576, 16), (2048, 2048, 128), (3072, 768, 192)):
        optimiser, G = jaxqlp.optax.dion(1.0, key, k), _normal(*shape)
        ours = lambda G, state, step=optimiser.update: step(G, state, G)  # noqa: E731
        state = optimiser.init(G)
        yield f"a Dion step, rank {k}", shape, ours, dion, (G, state), None


def _exact(A: np.ndarray, k: int) -> Any:
    import jaxqlp

    V = np.linalg.eigh(A.mT @ A)[1][..., : -k - 1 : -1]
    s = np.linalg.norm(A @ V, axis=-2)[..., None, :]
    return jaxqlp.QLP(A @ V / s, s * np.eye(k, dtype=A.dtype), V)


def _error(A: np.ndarray, factors: Any) -> str:
    first, *rest = map(np.asarray, factors)
    product = first @ rest[0] if len(rest) == 1 else first @ rest[0] @ rest[1].mT
    return f"{np.linalg.norm(A - product) / np.linalg.norm(A):.3g}"


def _steps(rounds: int) -> None:
    import jax

    table(
        "Steps under `jit`, float32: jaxqlp, then `jnp.linalg`",
        *("step", "shape", "first call, s", "warm, ms", "speed-up", "errors"),
    )
    for label, shape, ours, plain, arguments, A in _cases():
        arguments = jax.block_until_ready(jax.device_put(arguments))
        calls = [partial(jax.jit(step), *arguments) for step in (ours, plain)]
        results, firsts, warm = _race(calls, rounds)
        if A is None:
            found, expected = (np.asarray(x[0]) for x in results)
            gap = np.linalg.norm(found - expected) / np.linalg.norm(expected)
            errors = f"{gap:.0e} apart"
        else:
            errors = ", ".join(_error(A, x) for x in results)
        row(
            *(label, "×".join(map(str, shape)), "{:.1f}, {:.1f}".format(*firsts)),
            ", ".join(f"{1000 * x:.1f}" for x in warm),
            *(f"**{warm[1] / warm[0]:.2f}**", errors),
        )


def _many_leaves(_: int) -> None:
    import jax

    import jaxqlp

    table(
        "Compiling a Dion step at rank 16, for leaves of four shapes",
        *("leaves", "s", "parameters, MB", "scratch, MB"),
    )
    optimiser = jaxqlp.optax.dion(0.01, jax.random.key(0), 16)
    shapes = (576, 576), (576, 192), (576, 1536), (1536, 576)
    jax.block_until_ready(jaxqlp.qr(np.eye(3)))  # starts the compiler
    for copies in (1, 21):
        jax.clear_caches()
        params = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes] * copies
        state, start = jax.eval_shape(optimiser.init, params), time.perf_counter()
        program = jax.jit(optimiser.update).lower(params, state, params).compile()
        seconds, plan = time.perf_counter() - start, program.memory_analysis()
        size = 4 * sum(x.size for x in params)
        row(len(params), f"{seconds:.1f}", mb(size), mb(plan.temp_size_in_bytes))


def _incremental_pca(_: int) -> None:
    from sklearn import decomposition

    from jaxqlp.sklearn import IncrementalPCA

    table(
        "`IncrementalPCA.fit`, float32: jaxqlp, then scikit-learn",
        *("table", "components", "batch", "s", "speed-up", "components differ by"),
    )
    for shape, k, batch in (((20_000, 500), 20, 2500), ((4000, 2000), 50, 400)):
        X, kinds = _decaying(*shape), (IncrementalPCA, decomposition.IncrementalPCA)
        calls = [partial(kind(k, batch_size=batch).fit, X) for kind in kinds]
        (ours, theirs), _, warm = _race(calls, 1)
        row(
            *("×".join(map(str, shape)), k, batch, "{:.2f}, {:.2f}".format(*warm)),
            f"**{warm[1] / warm[0]:.2f}**",
            f"{abs(ours.components_ - theirs.components_).max():.0e}",
        )


SUITES = (steps,)
