"""What XLA plans to launch on an H100, read from its compiler without a GPU."""

import math
import mmap
import re
import tempfile
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax_plugins
from jax.experimental import topologies

OPERATIONS, READS = "operations", "reads"
# The largest side at which jaxlib hands cuSOLVER a whole batch.
_BATCHED_UP_TO = {"gesvdj": 32, "gesvd": 0, "orgqr": 128}


class Step(NamedTuple):
    """A line of XLA's plan, with the lines indented below it."""

    kind: str
    parts: list["Step"]
    turns: int | None = None
    routine: str | None = None  # of cuSOLVER
    launches: int = 1
    is_purification: bool = False

    def working_for(self, busy: int) -> "Step":
        """The same plan, with purification idle after so many turns."""
        parts = [part.working_for(busy) for part in self.parts]
        if not self.is_purification:
            return self._replace(parts=parts)
        idle = self._replace(turns=self.turns - busy)._with_cheapest_arms()
        return Step("Sequential", [self._replace(turns=busy), idle])

    def _with_cheapest_arms(self) -> "Step":
        parts = [part._with_cheapest_arms() for part in self.parts]
        if self.kind == "Conditional":
            parts = [min(parts, key=lambda arm: _size(arm.cost(dearest, (1,))))]
        return self._replace(parts=parts)

    def cost(self, choose: Callable, unknown: tuple, in_graph: bool = False) -> Counter:
        """Operations, waits for the host, and the calls of each cuSOLVER routine.

        `choose` picks among arms, and `unknown` has the turns of open loops, from the
        outermost inwards. Deeper ones have one.
        """
        in_graph |= self.kind == "CommandBuffer"  # a CUDA graph branches by itself
        inner = (*unknown[1:], 1) if self.kind in ("While", "Conditional") else unknown
        parts = [part.cost(choose, inner, in_graph) for part in self.parts]
        read = Counter({READS: int(not in_graph)})
        if self.kind == "Conditional":
            return choose(parts) + read
        if self.kind == "While":
            test, body = parts
            if self.turns and not in_graph:
                return _times(body, self.turns)
            return _times(test + read + body, self.turns or unknown[0]) + test + read
        if parts or self.kind[0].islower() or self.kind in ("AsyncDone", "Sequential"):
            return sum(parts, Counter())
        return _times(Counter(filter(None, (OPERATIONS, self.routine))), self.launches)


def _times(cost: Counter, count: int) -> Counter:
    return Counter({name: count * value for name, value in cost.items()})


def dearest(arms: list[Counter]) -> Counter:
    """The arm with the most operations."""
    return max(arms, key=_size)


def usual(arms: list[Counter]) -> Counter:
    """A guard is seldom taken. A whole stage, such as an iteration, counts as taken."""
    most = dearest(arms)
    is_stage = most[OPERATIONS] - most["gesvd"] > 50  # a fallback's may be looped
    return most if is_stage else min(arms, key=_size)


def _size(cost: Counter) -> tuple[int, int]:
    return cost[OPERATIONS], cost[READS]


@cache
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


class Plan(NamedTuple):
    """What XLA makes of a call."""

    steps: Step
    scratch: int  # bytes
    tuned: int  # distinct products, for each of which it times dozens of kernels
    kernels: int  # written in Pallas


def plan(call: Callable, shape: tuple[int, ...], dtype: Any) -> Plan:
    """The plan for `call(key, A)`, with XLA's defaults as in a user's `jit`."""
    on_device = jax.sharding.make_single_device_sharding(_h100())
    key = jax.ShapeDtypeStruct((), jax.random.key(0).dtype, sharding=on_device)
    A = jax.ShapeDtypeStruct(shape, dtype, sharding=on_device)
    with tempfile.TemporaryDirectory() as folder:
        options = {"xla_dump_to": folder, "xla_gpu_autotune_level": 0}
        compiled = jax.jit(call).lower(key, A).compile(options)
        listing = max(Path(folder).glob("*thunk_sequence*")).read_text()
        notes = max(Path(folder).glob("*thunk_metadata*")).read_text()
    program = compiled.as_text()
    by_name = dict(re.findall(r"%(\S+) = (.*)", program))
    named = re.findall(r'profile_annotation: "(.*?)"\s+thunk_id: (\d+)', notes)
    instructions = {int(number): by_name.get(name, "") for name, number in named}

    open_steps = [(-1, Step("plan", []))]
    for line in listing.replace("No thunks.", "\n").splitlines():
        if match := re.match(r"( *)(?:(\d+): k)?(\w+)", line):
            indent, number, kind = match.groups()
            # XLA misplaces a loop's "condition:" label.
            depth = open_steps[-1][0] + 2 if kind == "condition" else len(indent)
            open_steps = [x for x in open_steps if x[0] < depth]
            step = _step(kind, instructions.get(int(number or -1), ""))
            open_steps[-1][1].parts.append(step)
            open_steps.append((depth, step))
    scratch = compiled.memory_analysis().temp_size_in_bytes
    kernels = program.count('custom_call_target="mosaic_gpu')
    return Plan(open_steps[0][1], scratch, len(_tuned_products(program)), kernels)


def _tuned_products(program: str) -> set[str]:
    """The fusions that hold a product, without names. Equal ones share a search."""
    fusions = re.findall(r'calls=%([\w.-]+).*"kind":"__triton\w*gemm', program)
    bodies = dict(re.findall(r"^%(\S+) \(.*?\{\n(.*?)^\}", program, re.M | re.S))
    return {
        re.sub(r"%[\w.-]+|, metadata=\{.*?\}", "", bodies[name]) for name in fusions
    }


def _step(kind: str, instruction: str) -> Step:
    if turns := re.search(r'known_trip_count":\{"n":"(\d+)', instruction):
        is_purification = '/turns_of_purification/while"' in instruction
        return Step(kind, [], turns=int(turns[1]), is_purification=is_purification)
    if call := re.search(r'\[([\d,]+)\].*target="cusolver_(\w+)_ffi"', instruction):
        *batch, m, n = map(int, call[1].split(","))
        is_looped = max(m, n) > _BATCHED_UP_TO.get(call[2], math.inf)
        return Step(kind, [], None, call[2], math.prod(batch) if is_looped else 1)
    return Step(kind, [])
