"""Compile every entry point for an H100, with no GPU, and count what it would launch.

Run it with `make gpu-check`. A count says nothing measured about time. Each branch is
counted by its usual and by its dearest arm. A loop of unknown length counts one
turn, or as many as `adaptive_rqlp` adds blocks or `lowrank` finds bases. Beside that
stand the turns that such loops really take, when the accelerators' code factors a
photograph on the CPU.
"""

import mmap
import os
import re
import tempfile
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import jax_plugins
import numpy as np
from jax import lax
from jax.experimental import topologies
from skimage import color, data

import jaxqlp
from benchmarks.report import row, table

SIDE = 4096
_LOOPS = {
    "adaptive": "blocks",
    "_iterate.<locals>.step": "bases",
    "cycle": "cycles",
    "round": "runs",
}


def _stream(key: Any, A: Any) -> Any:
    return jaxqlp.Stream.init(key, A.shape, 120, dtype=A.dtype).add(A).qlp()


def _gradient(key: Any, A: Any) -> Any:
    return jax.grad(lambda A: jnp.sum(jaxqlp.lowrank(key, A, 128).Q ** 3))(A)


CALLS: dict[str, Callable] = {
    "`lowrank`, k = 128": lambda key, A: jaxqlp.lowrank(key, A, 128),
    "its `.svd()` too": lambda key, A: jaxqlp.lowrank(key, A, 128).svd(),
    "its gradient": _gradient,
    "`rqlp`, k = 120": lambda key, A: jaxqlp.rqlp(key, A, 120),
    "`erqlp`, k = 120": lambda key, A: jaxqlp.erqlp(key, A, 120),
    "`brqlp`, k = 120": lambda key, A: jaxqlp.brqlp(key, A, 120),
    "`cpqr`, k = 120": lambda _, A: jaxqlp.cpqr(A, 120),
    "`qlp`, k = 120": lambda _, A: jaxqlp.qlp(A, 120),
    "`adaptive_rqlp`, 3%": lambda key, A: jaxqlp.adaptive_rqlp(key, A, 0.03, 128),
    "`Stream`, k = 120": _stream,
    "`pca`, k = 50": lambda key, A: jaxqlp.pca(key, A, 50),
    "`eigsh`, k = 50, for one cycle": lambda key, A: jaxqlp.eigsh(key, A + A.T, 50),
    "`svds`, k = 50, for one cycle": lambda key, A: jaxqlp.svds(key, A, 50),
    "`interpolative`, k = 100": lambda key, A: jaxqlp.interpolative(key, A, 100),
    "`cur`, k = 100": lambda key, A: jaxqlp.cur(key, A, 100),
    "`compress`, rank 128": lambda key, A: jaxqlp.compress(key, A, rank=128),
    # Both of its routes are counted, though often only one runs.
    "`lowrank`, k = 1024": lambda key, A: jaxqlp.lowrank(key, A, 1024),
}


class Cost(NamedTuple):
    """Kernels, copies and library calls; and waits of the device for the host."""

    operations: int = 0
    reads: int = 0

    @classmethod
    def total(cls, costs: list["Cost"], times: int = 1) -> "Cost":
        """Their sum, so many times over."""
        return cls(*(times * sum(column) for column in zip(cls(), *costs, strict=True)))


class Step(NamedTuple):
    """A line of XLA's plan, with the lines indented below it."""

    kind: str
    turns: int | None
    parts: list["Step"]

    def cost(self, choose: Callable, unknown: int, in_graph: bool = False) -> Cost:
        """With `choose` picking among arms, and `unknown` turns of a top loop."""
        in_graph |= self.kind == "CommandBuffer"  # a CUDA graph branches by itself
        inner = 1 if self.kind in ("While", "Conditional") else unknown
        parts = [part.cost(choose, inner, in_graph) for part in self.parts]
        read = Cost(0, int(not in_graph))
        if self.kind == "Conditional":
            return Cost.total([choose(parts), read])
        if self.kind == "While":
            test, body = parts
            if self.turns and not in_graph:
                return Cost.total([body], self.turns)
            each = Cost.total([test, read, body], self.turns or unknown)
            return Cost.total([each, test, read])
        is_launch = self.kind[0].isupper() and self.kind not in (
            "AsyncDone",
            "Sequential",
        )
        return Cost.total(parts) if parts else Cost(int(is_launch))


def _usual(arms: list[Cost]) -> Cost:
    """A guard is seldom taken. A whole stage, such as an iteration, counts as taken."""
    return max(arms) if max(arms).operations > 50 else min(arms)


def _h100() -> Any:
    """A device to compile for, from the description inside the CUDA plugin."""
    folders = map(Path, jax_plugins.__path__)
    (plugin, *_) = (so for folder in folders for so in folder.glob("xla_cuda*/*.so"))
    name = b'device_description_str: "NVIDIA H100 80GB HBM3"'
    with plugin.open("rb") as file:
        image = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
    stop = image.find(name) + len(name)
    text = image[image.rfind(b"gpu_device_info {", 0, stop) : stop].decode()
    # Without the platform's name, JAX would start the TPU runtime.
    options = {"platform": "cuda", "topology": "1x1x1", "target_config": text}
    return topologies.get_topology_desc(**options).devices[0]


def _plan(call: Callable, device: Any) -> Step:
    on_device = jax.sharding.make_single_device_sharding(device)
    key = jax.ShapeDtypeStruct((), jax.random.key(0).dtype, sharding=on_device)
    A = jax.ShapeDtypeStruct((SIDE, SIDE), np.float32, sharding=on_device)
    with tempfile.TemporaryDirectory() as folder:
        options = {"xla_dump_to": folder, "xla_gpu_autotune_level": 0}
        program = jax.jit(call).lower(key, A).compile(options).as_text()
        listing = max(Path(folder).glob("*thunk_sequence*")).read_text()
        notes = max(Path(folder).glob("*thunk_metadata*")).read_text()
    counts = dict(re.findall(r'%(\S+) = .*known_trip_count":\{"n":"(\d+)', program))
    named = re.findall(r'profile_annotation: "(.*?)"\s+thunk_id: (\d+)', notes)
    turns = {int(i): int(counts[name]) for name, i in named if name in counts}

    open_steps = [(-1, Step("plan", None, []))]
    for line in listing.replace("No thunks.", "\n").splitlines():
        if match := re.match(r"( *)(?:(\d+): k)?(\w+)", line):
            indent, number, kind = match.groups()
            # XLA misplaces a loop's "condition:" label.
            depth = open_steps[-1][0] + 2 if kind == "condition" else len(indent)
            open_steps = [x for x in open_steps if x[0] < depth]
            step = Step(kind, turns.get(int(number or -1)), [])
            open_steps[-1][1].parts.append(step)
            open_steps.append((depth, step))
    return open_steps[0][1]


def _open_turns(call: Callable, A: np.ndarray) -> Counter:
    """The turns of each loop of unknown length, in the accelerators' code."""
    seen: Counter = Counter()
    plain_loop = lax.while_loop

    def counted_loop(test: Callable, body: Callable, state: Any) -> Any:
        name = getattr(getattr(body, "func", body), "__qualname__", "")
        is_householder = name == "_Steps.step"
        labels = (label for word, label in _LOOPS.items() if word in name)
        label = next(labels, "extra Cholesky passes")

        def counted(state: Any) -> Any:
            jax.debug.callback(partial(seen.update, [label]))
            return body(state)

        return plain_loop(test, body if is_householder else counted, state)

    def on_accelerator(*arguments: Any, cpu: Callable, default: Callable) -> Any:
        return default(*arguments)

    jax.clear_caches()
    with mock.patch.multiple(
        lax, while_loop=counted_loop, platform_dependent=on_accelerator
    ):
        jax.block_until_ready(jax.jit(call)(jax.random.key(0), A))
        jax.effects_barrier()
    jax.clear_caches()
    return seen


def main() -> None:
    """Print the table."""
    device, photograph = _h100(), np.float32(color.rgb2gray(data.retina()))
    table(
        f"Compiled for an H100 at {SIDE}×{SIDE}, float32; nothing ran on one",
        *("call", "operations", "host reads", "with every rare branch"),
        "turns of open loops on a photograph",
    )
    for name, call in CALLS.items():
        plan, turns = _plan(call, device), _open_turns(call, photograph)
        blocks = turns["blocks"] or turns["bases"] or 1
        usual, most = plan.cost(_usual, blocks), plan.cost(max, blocks)
        seen = ", ".join(f"{label}: {count}" for label, count in turns.items())
        row(
            name,
            f"{usual.operations:,}",
            usual.reads,
            "{:,} and {}".format(*most),
            seen or "none",
        )


if __name__ == "__main__":
    main()
