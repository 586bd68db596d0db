"""Compile every entry point for an H100, with no GPU, and count what it would launch.

Run it with `make gpu-check`. A count says nothing measured about time. Each branch is
counted by its usual and by its dearest arm. A loop of unknown length counts one
turn, or as many as `adaptive_rqlp` adds blocks or `lowrank` finds bases. Beside that
stand the turns that such loops really take, when the accelerators' code factors a
photograph on the CPU, or a batch of its patches.

A second table compiles the designs that are still on trial, the Hopper kernels too.
"""

import argparse
import itertools
import os
import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from skimage import color, data

import jaxqlp
from benchmarks.gpu_check.plans import OPERATIONS, READS, dearest, plan, usual
from benchmarks.report import mb, row, table
from jaxqlp._algorithms.lowrank import purification
from jaxqlp._base.xla.trials import TRIALS, trying

_PURIFYING = "turns of purification"
_LOOPS = {
    "<locals>.grow": "blocks",
    "_iterate.<locals>.step": "bases",
    "cycle": "cycles",
    "round": "runs",
    "_one_pass": "extra Cholesky passes",
    "fill_and_measure": "measurements of the norms",
}


class Case(NamedTuple):
    """A function of a key and a matrix, and the matrix that it is compiled for."""

    call: Callable
    shape: tuple[int, ...] = (4096, 4096)
    dtype: Any = jnp.float32
    steps: int = 1  # of a Householder loop whose length XLA does not know


def _stream(key: Any, A: Any) -> Any:
    return jaxqlp.Stream.init(key, A.shape, 120, dtype=A.dtype).add(A).qlp()


def _gradient(key: Any, A: Any) -> Any:
    return jax.grad(lambda A: jnp.sum(jaxqlp.lowrank(key, A, 128).Q ** 3))(A)


def _at(function: Callable, *arguments: Any, **options: Any) -> Callable:
    return lambda key, A: function(key, A, *arguments, **options)


_BATCH = (256, 100, 128)
CASES = {
    "`lowrank`, k = 128": Case(_at(jaxqlp.lowrank, 128)),
    "its `.svd()` too": Case(lambda key, A: jaxqlp.lowrank(key, A, 128).svd()),
    "its gradient": Case(_gradient),
    "`rqlp`, k = 120": Case(_at(jaxqlp.rqlp, 120)),
    "`erqlp`, k = 120": Case(_at(jaxqlp.erqlp, 120)),
    "`brqlp`, k = 120": Case(_at(jaxqlp.brqlp, 120)),
    "`cpqr`, k = 120": Case(lambda _, A: jaxqlp.cpqr(A, 120), steps=120),
    "`qlp` of 2048², k = 120": Case(lambda _, A: jaxqlp.qlp(A, 120), (2048, 2048)),
    "`adaptive_rqlp`, 3%": Case(_at(jaxqlp.adaptive_rqlp, 0.03, 128)),
    "`Stream`, k = 120": Case(_stream),
    "`pca`, k = 50": Case(_at(jaxqlp.pca, 50)),
    "`eigsh`, k = 50, for one cycle": Case(
        lambda key, A: jaxqlp.eigsh(key, A + A.T, 50)
    ),
    "`svds`, k = 50, for one cycle": Case(_at(jaxqlp.svds, 50)),
    "`interpolative`, k = 100": Case(_at(jaxqlp.interpolative, 100)),
    "`cur`, k = 100": Case(_at(jaxqlp.cur, 100)),
    "`compress`, rank 128": Case(_at(jaxqlp.compress, rank=128)),
    # Both of its routes are counted, though often only one runs.
    "`lowrank`, k = 1024": Case(_at(jaxqlp.lowrank, 1024)),
    "`lowrank` of 256×100×128, k = 16": Case(_at(jaxqlp.lowrank, 16), _BATCH),
    "`lowrank` of 256×100×128, k = 32": Case(_at(jaxqlp.lowrank, 32), _BATCH),
    "`rqlp` of 256×100×128, k = 32, and `.svd()`": Case(
        lambda key, A: jaxqlp.rqlp(key, A, 32).svd(), _BATCH
    ),
    "`lowrank` of 8192² in bfloat16, k = 128": Case(
        _at(jaxqlp.lowrank, 128), (8192, 8192), jnp.bfloat16
    ),
    "`cpqr` of 16384², k = 16": Case(
        lambda _, A: jaxqlp.cpqr(A, 16), (16384, 16384), steps=16
    ),
}

_LARGE = (8192, 8192)
TRIAL_CASES = {
    "`rqlp` of 8192², k = 128": Case(_at(jaxqlp.rqlp, 128), _LARGE),
    "`lowrank` of 8192², k = 128": Case(_at(jaxqlp.lowrank, 128), _LARGE),
    "the gradient of that": Case(_gradient, _LARGE),
    "`lowrank` of 8192² in bfloat16": Case(
        _at(jaxqlp.lowrank, 128), _LARGE, jnp.bfloat16
    ),
    "`lowrank` of 6144×6001, k = 512": Case(_at(jaxqlp.lowrank, 512), (6144, 6001)),
    "`pca` of 8192², k = 50": Case(_at(jaxqlp.pca, 50), _LARGE),
    "`rqlp` of 256×100×128, k = 32": Case(_at(jaxqlp.rqlp, 32), _BATCH),
}
PATHS = {
    "default": (),
    "plain trials": [name for name in TRIALS if not name.startswith("hopper")],
    "all trials": TRIALS,
}


def _photograph(case: Case) -> np.ndarray:
    whole = color.rgb2gray(data.retina()).astype(case.dtype)
    if len(case.shape) == 2:
        return whole
    m, n = case.shape[-2:]
    return np.stack([whole[i : i + m, i : i + n] for i in range(200, 1100, 100)])


def _open_turns(call: Callable, A: np.ndarray) -> Counter:
    """The turns of each loop of unknown length, in the accelerators' code."""
    seen: Counter = Counter()
    plain_loop = lax.while_loop

    def counted_loop(test: Callable, body: Callable, state: Any) -> Any:
        name = getattr(getattr(body, "func", body), "__qualname__", "")
        if name.endswith(("_Steps.step", "householder_step")):
            return plain_loop(test, body, state)
        label = next((label for word, label in _LOOPS.items() if word in name), None)
        if label is None:
            raise LookupError(f"_LOOPS has no name for the loop of {name or body}")

        def counted(state: Any) -> Any:
            jax.debug.callback(partial(seen.update, [label]))
            return body(state)

        return plain_loop(test, counted, state)

    def on_accelerator(*arguments: Any, default: Callable, **_: Callable) -> Any:
        return default(*arguments)

    def counted_turns(*arguments: Any, plain: Any = purification._in_turns) -> Any:
        state = plain(*arguments)
        turns = -(-state.steps // purification._STEPS_TO_A_TURN)
        jax.debug.callback(lambda n: seen.update({_PURIFYING: int(n)}), turns)
        return state

    jax.clear_caches()
    with (
        mock.patch.multiple(
            lax, while_loop=counted_loop, platform_dependent=on_accelerator
        ),
        mock.patch.object(purification, "_in_turns", counted_turns),
    ):
        jax.block_until_ready(jax.jit(call)(jax.random.key(0), A))
        jax.effects_barrier()
    jax.clear_caches()
    return seen


def _counts(case: Case) -> list:
    """The cells of a row, after its name."""
    found, turns = plan(*case[:3]), _open_turns(case.call, _photograph(case))
    steps = found.steps.working_for(turns[_PURIFYING])
    unknown = turns["blocks"] or turns["bases"] or 1, case.steps
    cost, most = steps.cost(usual, unknown), found.steps.cost(dearest, unknown)
    operations, reads = cost.pop(OPERATIONS), cost.pop(READS, 0)
    return [
        f"{operations:,}",
        ", ".join(f"{n} {routine}" for routine, n in cost.items()) or "none",
        reads,
        f"{most[OPERATIONS]:,} and {most[READS]}",
        found.tuned,
        found.kernels,
        mb(found.scratch),
        ", ".join(f"{label}: {n}" for label, n in turns.items()) or "none",
    ]


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the rows")
    only = parser.parse_args().only
    columns = (
        *("operations", "of which cuSOLVER's", "host reads", "with every rare branch"),
        *("products to tune", "Pallas kernels", "scratch, MB"),
        "turns of open loops on a photograph",
    )
    table("Compiled for an H100, by default at 4096² in float32", "call", *columns)
    for name, case in CASES.items():
        if re.search(only, name):
            row(name, *_counts(case))
    table("With the designs on trial", "call", "path", *columns)
    for (name, case), path in itertools.product(TRIAL_CASES.items(), PATHS):
        if re.search(only, f"{name}, {path}"):
            with trying(PATHS[path]):
                row(name, path, *_counts(case))


if __name__ == "__main__":
    main()
