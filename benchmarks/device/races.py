"""jaxqlp beside its peers at equal accuracy, and beside its products with A alone."""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import jaxqlp
from benchmarks.device import contenders
from benchmarks.device.contenders import Started
from benchmarks.device.paths import Path
from benchmarks.report import fault, mb, row, table
from jaxqlp._algorithms.lowrank.lowrank import _oversampling
from jaxqlp._algorithms.solvers.rounds import sizes_for
from jaxqlp._base.xla.thresholds import is_small

_RTOL = 1e-5  # the solvers' default in float32
_ITERATIONS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24)


class Race(NamedTuple):
    """A function of jaxqlp, at a rank, on a float32 matrix or batch."""

    name: str
    shape: tuple[int, ...]
    k: int

    @property
    def label(self) -> str:
        """Its name in the report."""
        return f"`{self.name}`, {'×'.join(map(str, self.shape))}, k = {self.k}"

    @property
    def is_solver(self) -> bool:
        """Whether it is judged by its residuals, and not by its product."""
        return self.name in ("eigsh", "svds")

    def matrix(self) -> Array:
        """Its input, on the device."""
        return _matrix(self.shape, self.name == "eigsh").block_until_ready()

    def call(self, key: Array, A: Array) -> Any:
        """jaxqlp's result."""
        keys = () if self.name == "cpqr" else (key,)
        return getattr(jaxqlp, self.name)(*keys, A, self.k)

    def smaller(self) -> "Race":
        """Its rehearsal on a CPU."""
        if len(self.shape) > 2:
            return self._replace(shape=(4, *self.shape[1:]))
        side = 128 + self.shape[0] // 256
        return self._replace(shape=(side, side), k=max(self.k // 16, 4))


def _square(name: str, side: int, k: int) -> Race:
    return Race(name, (side, side), k)


RACES = (
    _square("lowrank", 8192, 128),
    Race("lowrank", (256, 100, 128), 32),
    _square("rqlp", 8192, 128),
    _square("lowrank", 1024, 16),
    _square("lowrank", 32768, 128),
    _square("svds", 8192, 16),
    _square("cpqr", 4096, 128),
    Race("lowrank", (4096, 64, 64), 8),
    _square("eigsh", 8192, 16),
    _square("rqlp", 1024, 16),
    _square("rqlp", 32768, 128),
    _square("cpqr", 16384, 16),
    _square("lowrank", 16384, 512),
    _square("lowrank", 4096, 128),
    Race("rqlp", (1024, 100, 128), 16),
    _square("svds", 32768, 16),
    _square("cpqr", 1024, 128),
)


def run(
    only: re.Pattern,
    on_cpu: bool,
    torch: Any,
    last_start: float,
    trials: Sequence[Path],
) -> int:
    """Print a row for each contender, and count the calls of jaxqlp that fail."""
    table(
        "Races. A peer iterates until it is as accurate; above 1, it is the slower",
        *("race", "contender", "ms", "over jaxqlp's", "calls timed"),
        *("first call, s", "peak MB", "error"),
    )
    failures, seconds = 0, 0.01 if on_cpu else 0.3
    for race in map(Race.smaller, RACES) if on_cpu else RACES:
        if not only.search(race.label):
            continue
        if time.monotonic() > last_start:
            _note(race, "all", "skipped: out of time")
            continue
        try:
            failures += _race(race, torch, seconds, trials)
        except Exception as error:  # one lost row must not cost the others
            _note(race, "jaxqlp", f"**FAILS**: {fault(error)}")
            failures += 1
    return failures


def _note(race: Race, name: str, text: str) -> None:
    row(race.label, name, text, *[""] * 5)


def _race(race: Race, torch: Any, seconds: float, trials: Sequence[Path]) -> int:
    """Count the paths on trial that fail."""
    A = race.matrix()

    def error_of(started: Started) -> float:
        return float((_residual if race.is_solver else _error)(A, *started.factors))

    def report(name: str, started: Started, own: float | None = None) -> float:
        warm, count = started.warm(seconds)
        row(
            *(race.label, name, f"{1000 * warm:,.3f}", f"{warm / (own or warm):.2f}"),
            *(count, f"{started.first:.2f}", mb(started.peak) if started.peak else ""),
            "" if started.factors is None else f"{error_of(started):.4g}",
        )
        return warm

    start_ours = partial(contenders.in_jax, race.call, A, _factors)
    ours = start_ours()
    if not (error := error_of(ours)) < (2 * _RTOL if race.is_solver else 1):
        raise ArithmeticError(f"its error is {error:.2g}")
    own = report("jaxqlp", ours)

    aim, failures = _RTOL if race.is_solver else 1.01 * error, 0
    for path in trials:
        try:
            report(path.label("jaxqlp"), tried := path.call(start_ours), own)
            if not error_of(tried) <= (2 * aim if race.is_solver else aim):
                raise ArithmeticError("it is less accurate")
        except Exception as failure:
            _note(race, path.label("jaxqlp"), f"**FAILS**: {fault(failure)}")
            failures += 1

    # Without iterations a peer does what `rqlp` does, and differs only by luck.
    counts = [0] if race.name == "rqlp" else list(_ITERATIONS)

    def matched(start: Callable[[int], Started]) -> tuple[str, Started]:
        """A peer begins at the count that the one before it needed."""
        while error_of(started := start(counts[0])) > aim and len(counts) > 1:
            del counts[0]
        return f", iterations: {counts[0]}", started

    for name, start, missing in _peers(race, A, torch, matched):
        if missing:
            _note(race, name, f"skipped: needs {missing}")
            continue
        try:
            setting, started = start()
            report(name + setting, started, own)
        except Exception as error:
            _note(race, name, f"skipped: {fault(error)}")
    return failures


def _peers(race: Race, A: Array, torch: Any, matched: Callable) -> Iterator[tuple]:
    """For each: its name, a function that starts it, and anything that it lacks."""
    k, p = race.k, _oversampling(race.k, race.shape[-2:])
    if race.name == "rqlp":  # it keeps all the columns that it samples
        k, p = k + 5, 0
    no_torch = "" if torch else "PyTorch"
    no_cuda = no_torch or ("" if A.device.platform == "gpu" else "CUDA")

    def iterated(peer: Callable, *first: Any) -> Callable:
        return partial(matched, partial(peer, *first, A, k, p))

    def direct(peer: Callable, *arguments: Any) -> Callable:
        return lambda: ("", peer(*arguments))

    width, count = _fewest_products(race, k + p)
    floor = direct(contenders.products, A, width, count)
    yield f"{count} products alone, {width} wide", floor, ""
    yield "`torch.svd_lowrank`", iterated(contenders.svd_lowrank, torch), no_torch
    yield "textbook JAX", iterated(contenders.textbook), ""
    if A.ndim > 2:
        yield "`gesvda`", direct(contenders.gesvda, torch, A, k), no_cuda
    else:
        yield "`gesvdr`", iterated(contenders.gesvdr, torch), no_cuda
    if race.name == "eigsh":
        yield "JAX's LOBPCG", direct(contenders.lobpcg, A, k), ""


def _fewest_products(race: Race, ell: int) -> tuple[int, int]:
    """The width and the number of the products with A that jaxqlp cannot do without."""
    if race.is_solver:
        sizes = sizes_for(race.k, 0)
        return sizes.block, sizes.kept // sizes.block * (1 + (race.name == "svds"))
    if race.name == "lowrank":
        return ell, 6 if is_small(race.shape[-2:]) else 4
    return (ell, 2) if race.name == "rqlp" else (1, race.k)


@jax.jit
def _factors(f: Any) -> tuple:
    if isinstance(f, jaxqlp.Eigenpairs):
        return f.vectors, f.values, f.vectors.T
    if isinstance(f, jaxqlp.SingularTriplets):
        return f[:3]
    is_qr = isinstance(f, jaxqlp.CPQR)
    left, right = (f.Q, f.R[:, jnp.argsort(f.perm)]) if is_qr else f.factors("left")
    return left, jnp.ones_like(right[..., 0]), right


@partial(jax.jit, static_argnames=("shape", "is_symmetric"))
def _matrix(shape: tuple[int, ...], is_symmetric: bool) -> Array:
    """Its singular values fall about as 1/j."""
    (*batch, m, n), rank = shape, min(*shape[-2:], 2048)
    both = jax.random.normal(jax.random.key(1), (*batch, m + n, rank))
    left, right = (
        both[..., :m, :],
        both[..., :m, :] if is_symmetric else both[..., m:, :],
    )
    weights = 1 / jnp.arange(1, rank + 1) / (m * n) ** 0.5
    return jnp.matmul(left * weights, right.mT, precision="highest")


@jax.jit
def _error(A: Array, U: Array, S: Array, Vh: Array) -> Array:
    """In the Frobenius norm, relative, over a whole batch."""
    residual = A - jnp.matmul(U * S[..., None, :], Vh, precision="highest")
    return jnp.sqrt(jnp.sum(residual**2) / jnp.sum(A**2))


@jax.jit
def _residual(A: Array, U: Array, S: Array, Vh: Array) -> Array:
    """The worst triplet's, over the largest value."""
    with jax.default_matmul_precision("highest"):
        sides = A @ Vh.T - U * S, (U.T @ A).T - Vh.T * S
    return jnp.stack([jnp.linalg.norm(R, axis=0) for R in sides]).max() / S.max()
