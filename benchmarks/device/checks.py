"""The guarantees at JAX's default precision, judged by NumPy in double precision."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.experimental.sparse import BCOO
from scipy.spatial.distance import cdist

import jaxqlp
from benchmarks.device.paths import DEFAULT, Path
from benchmarks.report import fault, row, table

Shape = tuple[int, int]


class Finding(NamedTuple):
    """The worst of some measurements. NaN counts as a failure."""

    quantity: str
    found: Any
    allowed: float = 100


def run(only: re.Pattern, is_small: bool, trials: Sequence[Path] = ()) -> int:
    """Print a row for each finding on each path, and count those that fail."""
    table("Guarantees", "check", "quantity", "found", "allowed", "verdict")
    failures = 0
    # Nearly all the time is compiling, which threads can share.
    with ThreadPoolExecutor(min(max((os.cpu_count() or 1) // 2, 2), 8)) as pool:
        names = {
            pool.submit(path.call, list, findings): path.label(name)
            for path in (*trials, DEFAULT)
            for name, findings in _checks(is_small)
            if only.search(path.label(name))
        }
        for done in as_completed(names):
            if error := done.exception():
                row(names[done], fault(error), "", "", "**FAILS**")
                failures += 1
                continue
            for quantity, found, allowed in done.result():
                worst = np.max(found)
                verdict = "ok" if worst <= allowed else "**FAILS**"
                row(names[done], quantity, f"{worst:.2g}", f"{allowed:g}", verdict)
                failures += verdict != "ok"
    return failures


def _checks(is_small: bool) -> Iterator[tuple[str, Iterator[Finding]]]:
    """Each with its name. They are generators, and so have not yet run."""
    # The larger shape is above every size at which the method changes.
    shape, tall = (
        ((160, 120), (2000, 50)) if is_small else ((2560, 2048), (100_000, 50))
    )
    ranks = (4, 16, 40) if is_small else (16, 128, 512)
    few, many = ranks[:2]
    for k in ranks:
        yield f"`lowrank`, k = {k}", _lowrank(shape, k)
        for name in ("rqlp", "cpqr"):
            yield f"`{name}`, k = {k}", _reproduces(name, shape, k)
    for k in (16, 40):
        yield f"a batch, k = {k}", _batch(k)
    for dtype in (jnp.complex64, jnp.bfloat16, jnp.float64):
        yield f"{dtype.__name__} input", _in_dtype(dtype, shape, many)
    yield "sparse input", _sparse(shape, few)
    yield "gradients", _gradients((160, 120) if is_small else (700, 500), few)
    for name in ("eigsh", "svds"):
        yield f"`{name}`", _solver(name, shape[1], few)
    for name in ("erqlp", "brqlp", "qlp"):
        yield f"`{name}`, k = {many}", _reproduces(name, shape, many)
    # Here the products with A are too large to split, and are dithered.
    large = (170, 130) if is_small else (6144, 6001)
    for name, k in (("lowrank", many), ("rqlp", many), ("rqlp", ranks[2])):
        yield f"`{name}` of {large[0]:,} rows, k = {k}", _reproduces(name, large, k)
    # Only so large a matrix has its early products at reduced precision.
    for name in ("lowrank", "pca"):
        yield f"`{name}` beside an offset", _offsets(name, large, many)
    yield "pivots", _pivots()
    yield "`pivoted_cholesky`", _kernel(300 if is_small else 4000, many)
    for name in ("lowrank", "cpqr"):
        yield f"`{name}` of {tall[0]:,} rows", _reproduces(name, tall, 40)


def _factor(name: str, A: Any, k: int) -> Any:
    keys = () if name in ("qlp", "cpqr") else (jax.random.key(0),)
    return getattr(jaxqlp, name)(*keys, A, k)


def _wide(X: Any) -> np.ndarray:
    return np.asarray(X).astype(complex if np.iscomplexobj(X) else float)


def _normal(*shape: int, is_complex: bool = False) -> np.ndarray:
    real, imaginary = np.random.default_rng(shape).standard_normal((2, *shape))
    return real + 1j * imaginary if is_complex else real


def _bases(shape: Shape, k: int) -> tuple[np.ndarray, np.ndarray]:
    U, V = (np.linalg.qr(_normal(size, k))[0] for size in shape)
    return U, V


def _hard_matrices(shape: Shape, k: int, is_complex: bool = False) -> list[np.ndarray]:
    """All of rank at most k."""
    (m, n), normal = shape, partial(_normal, is_complex=is_complex)
    left, right = normal(m, k), normal(k, n)
    G, graded = left @ right, left * np.logspace(0, -12, k) @ right
    return [G, graded, 1e30 * G, 1e-30 * G, np.full_like(G, 0.3), G[np.arange(m) % 3]]


def _rounding(pairs: list[tuple[Any, Any]]) -> Iterator[Finding]:
    """Of matrices and their exact factorisations: a QLP, a CPQR or U, S and Vh."""
    losses, errors = [], []
    for A, f in pairs:
        A, eps, (Q, middle, last) = _wide(A), np.finfo(f[0].dtype).eps, map(_wide, f)
        if isinstance(f, jaxqlp.CPQR):
            bases, difference = [Q], Q @ middle - A[:, last.astype(int)]
        elif isinstance(f, jaxqlp.QLP):
            bases, difference = [Q, last], Q @ middle @ last.conj().T - A
        else:
            bases, difference = [Q, last.conj().T], Q * middle @ last - A
        for X in bases:
            excess = X.conj().T @ X - np.eye(X.shape[1])
            is_finite = np.isfinite(excess).all()
            losses.append(np.linalg.norm(excess, 2) / eps if is_finite else np.nan)
        errors.append(np.linalg.norm(difference) / (np.linalg.norm(A) or 1e-300) / eps)
    yield Finding("orthogonality, eps", losses)
    yield Finding("reconstruction, eps", errors)


def _with_svd(pairs: list[tuple[Any, Any]]) -> Iterator[Finding]:
    yield from _rounding(pairs)
    for finding in _rounding([(A, f.svd()) for A, f in pairs]):
        yield finding._replace(quantity=f"`.svd()`: {finding.quantity}")


def _reproduces(name: str, shape: Shape, k: int) -> Iterator[Finding]:
    matrices = map(np.float32, _hard_matrices(shape, k))
    yield from _rounding([(A, _factor(name, A, k)) for A in matrices])


def _lowrank(shape: Shape, k: int) -> Iterator[Finding]:
    matrices = map(np.float32, _hard_matrices(shape, k))
    yield from _with_svd([(A, _factor("lowrank", A, k)) for A in matrices])

    values = 1 / np.arange(1, min(shape) + 1)
    U, V = _bases(shape, len(values))
    A = np.float32(U * values @ V.T)
    f, again = (_factor("lowrank", A, k) for _ in range(2))
    Q, L, P = map(_wide, f)
    excess = np.linalg.norm(A - Q @ L @ P.T) / np.linalg.norm(values[k:]) - 1
    yield Finding("error above the SVD's, %", 100 * excess, 2)
    changed = [np.sum(np.asarray(x) != y) for x, y in zip(f, again, strict=True)]
    yield Finding("entries that differ in a second call", changed, 0)


def _offsets(name: str, shape: Shape, k: int) -> Iterator[Finding]:
    """A growing first singular value takes the best error down past every rounding."""
    values, excesses = 1 / np.arange(1, 2 * k + 40), []
    U, V = (np.linalg.qr(X - X.mean(0))[0] for X in _bases(shape, len(values)))
    for values[0] in 3.0 ** np.arange(8):
        A = np.float32(U * values @ V.T)
        f = _factor(name, A, k)
        left, right = (
            f.factors("left") if name == "lowrank" else (f.scores, f.components)
        )
        error = np.linalg.norm(A - _wide(left) @ _wide(right))
        excesses.append(100 * (error / np.linalg.norm(values[k:]) - 1))
    yield Finding("error above the SVD's, %", excesses, 2)


def _pivots() -> Iterator[Finding]:
    """Of matrices that fit a GPU's shared memory. A race would part equal members."""
    for shape in (133, 133), (21, 1000), (100, 128):
        A = np.float32(_normal(*shape) * 0.95 ** np.arange(shape[0])[:, None])
        _, R, order = scipy.linalg.qr(_wide(A), mode="economic", pivoting=True)
        f = jax.device_get(jaxqlp.cpqr(np.stack([A] * 300)))
        wrong = np.sum(f.perm[:, : len(R)] != order[: len(R)], axis=1)
        yield Finding(f"{shape}: pivots unlike LAPACK's", wrong, 0)
        yield Finding(f"{shape}: entries unlike the first's", np.sum(f.R[0] != f.R), 0)
        stopped = jaxqlp.cpqr(A, rtol=0.7)
        steps = np.count_nonzero(np.diagonal(stopped.R))
        expected = np.sum(abs(R.diagonal()) > 0.7 * abs(R[0, 0]))
        yield Finding(f"{shape}: steps beyond `rtol`'s", abs(steps - expected), 0)


def _batch(k: int) -> Iterator[Finding]:
    """The last two members are zero and NaN."""
    matrices = _hard_matrices((100, 128), k)
    batch = np.float32([*matrices, 0 * matrices[0], matrices[0]])
    batch[-1, 50, 60] = np.nan
    f = _factor("lowrank", batch, k)
    for label, whole in (("", f), ("`.svd()`: ", f.svd())):
        on_host = jax.device_get(whole)
        members = (
            jax.tree.map(lambda X, i=i: X[i], on_host) for i in range(len(batch))
        )
        for finding in _rounding(list(zip(batch[:-1], members, strict=False))):
            yield finding._replace(quantity=label + finding.quantity)
    yield Finding("the NaN is hidden", not np.isnan(np.asarray(f.L)[-1]).any(), 0)


def _in_dtype(dtype: Any, shape: Shape, k: int) -> Iterator[Finding]:
    matrices = _hard_matrices(shape, k, is_complex=dtype == jnp.complex64)
    if dtype == jnp.bfloat16:  # repeated rows keep their rank when they are rounded
        matrices = [A[np.arange(len(A)) % (k // 2)] for A in matrices]
    with jax.enable_x64(dtype == jnp.float64):
        arrays = [jnp.asarray(A.astype(dtype)) for A in matrices]
        yield from list(_with_svd([(A, _factor("lowrank", A, k)) for A in arrays]))


def _sparse(shape: Shape, k: int) -> Iterator[Finding]:
    """Many entries of each of k columns, so that the sums of a scatter are long."""
    A = np.zeros(shape, np.float32)
    A[::2, : 3 * k : 3] = _normal(len(A[::2]), k)
    rows, columns = A.nonzero()
    matrix = BCOO((A[rows, columns], np.stack([rows, columns], 1)), shape=shape)
    yield from _rounding([(A, _factor("lowrank", matrix, k))])


def _gradients(shape: Shape, k: int) -> Iterator[Finding]:
    """As the remainder vanishes, truncation's derivative becomes a known projection."""
    (U, V), W = _bases(shape, min(shape)), _normal(*shape)
    inside = U[:, :k] @ (U[:, :k].T @ W)
    expected = inside + (W - inside) @ V[:, :k] @ V[:, :k].T

    def loss(A: Any, W: Any) -> Any:
        return jnp.sum(W * _factor("lowrank", A, k).reconstruct())

    gradient: Callable = jax.jit(jax.grad(loss))
    for remainder in (1e-4, 1e-5, 1e-6, 1e-7, 0):
        values = np.r_[np.linspace(1, 0.3, k), np.full(min(shape) - k, remainder)]
        found = _wide(gradient(np.float32(U * values @ V.T), np.float32(W)))
        error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        yield Finding(f"relative error at a remainder of {remainder:g}", error, 1e-3)


def _solver(name: str, n: int, k: int) -> Iterator[Finding]:
    values = np.arange(1, n + 1) ** -0.5
    U, V = _bases((n + 64 * (name == "svds"), n), n)
    A = np.float32(U * values @ V.T)
    f = _factor(name, A, k)
    left, found, right = (f[1], f[0], f[1]) if name == "eigsh" else (*f[:2], f.Vh.T)
    left, found, right = map(_wide, (left, found, right))
    sides = A @ right - left * found, A.T @ left - right * found
    yield Finding("not converged", not f.converged, 0)
    yield Finding("residual", [np.linalg.norm(R, axis=0) for R in sides], 1e-5)
    yield Finding("error of the values", abs(found - values[:k]), 1e-5)


def _kernel(n: int, k: int) -> Iterator[Finding]:
    """Of a Gaussian kernel, from full rank down to a few."""
    X, y = np.float32(_normal(n, 2) / 4), np.float32(_normal(n))
    squares, eps = cdist(X, X, "sqeuclidean"), np.finfo(np.float32).eps

    def likelihood(length: Any, X: Any) -> Any:
        K = jaxqlp.Kernel(lambda x, y: jnp.exp(-jnp.sum((x - y) ** 2) / length**2), X)
        f = jaxqlp.pivoted_cholesky(jax.random.key(0), K, k)
        return y @ f.solve(y, 0.1) + f.logdet(0.1), f

    def exact(length: float, S: np.ndarray) -> float:
        C = np.exp(-squares[:, S] / length**2)
        F = np.linalg.solve(np.linalg.cholesky(C[S]), C.T).T
        M, t = F.T @ F + 0.1 * np.eye(len(S)), F.T @ y
        fit = (_wide(y) @ y - t @ np.linalg.solve(M, t)) / 0.1
        return fit + np.linalg.slogdet(M)[1] + (n - len(S)) * np.log(0.1)

    fitted: Callable = jax.jit(jax.value_and_grad(likelihood, has_aux=True))
    errors = []
    for length in (1 / 32, 1 / 8, 1 / 2, 2, 8):
        (value, f), slope = fitted(np.float32(length), X)
        F, S = _wide(f.factor), np.asarray(f.pivots)[: int(f.rank)]
        low, middle, high = (exact(length * x, S) for x in (0.999, 1, 1.001))
        columns = abs(F @ F[S].T - np.exp(-squares[:, S] / length**2)).max() / eps
        expected = middle, (high - low) / (0.002 * length)
        errors.append([columns, *abs(_wide([value, slope]) / expected - 1)])
    columns, values, slopes = np.transpose(errors)
    yield Finding("the pivots' columns, eps", columns)
    yield Finding("relative error of a likelihood", values, 1e-4)
    yield Finding("relative error of its gradient", slopes, 1e-2)
