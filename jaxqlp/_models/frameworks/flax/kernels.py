"""The axes of Flax's kernels, from paths and shapes alone: its trees name no layers.

Every kernel is (*stack, *inputs, *outputs), and its bias is (*stack, *outputs). A
convolution's window is among its inputs.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

from jaxqlp._models.parameters import roles

Path = tuple[str, ...]
Shape = tuple[int, ...]

_INTO_HEADS = re.compile(r"(w?[qkv]|query|key|value)(_?proj)?")
_FROM_HEADS = re.compile(r"(w?o|out|output)(_?proj)?")
_CONVOLUTION = re.compile(r"conv(?!local)|^[ih]h$", re.IGNORECASE)  # or a ConvLSTMCell
_DENSE = re.compile(r"dense|linear|expert|local", re.IGNORECASE)
# Linen's own name for a transformed module. A scanned cell shares its parameters.
_LIFTED = re.compile(r"(Checkpoint)?(Scan|Vmap)\w+(?<!Cell)_\d+")


def kernel_roles(named: dict[str, Shape]) -> dict[str, str]:
    """The roles of each leaf that is called `kernel`, with its inputs as rows."""
    shapes = {tuple(name.split("/")): shape for name, shape in named.items()}
    kernels = {p: x for p, x in shapes.items() if p[-1] == "kernel" and len(x) >= 2}
    found = _attention(kernels)
    for path, shape in kernels.items():
        fitting = list(_fitting_bias(shape, shapes.get((*path[:-1], "bias"), ())))
        if fitting and found.get(path) not in fitting:
            found[path] = fitting[0]
        elif len(shape) == 2:
            found[path] = "rc"

    stacks = {p: x[:-1] for p, x in shapes.items() if p[-1] == "scale" and x}
    stacks |= {p: kernels[p][: letters.count("s")] for p, letters in found.items()}
    shared = _shared_stacks(stacks)
    for path in kernels.keys() - found.keys():
        found[path] = _likeliest(path, kernels[path], shared)
    return {"/".join(path): letters for path, letters in found.items()}


def _attention(kernels: dict[Path, Shape]) -> dict[Path, str]:
    """Projections onto (heads, size), beside one from the same two axes."""
    layers = [p for p, shape in kernels.items() if len(p) > 1 and len(shape) > 2]
    outs = {p[:-2]: p for p in layers if _FROM_HEADS.fullmatch(p[-2])}
    ins = [p for p in layers if _INTO_HEADS.fullmatch(p[-2]) and p[:-2] in outs]
    modules = {
        p[:-2]
        for p in ins
        if kernels[p][:-3] + kernels[p][-2:] == kernels[outs[p[:-2]]][:-1]
    }
    found = {p: "rcc" for p in ins if p[:-2] in modules}
    found |= {outs[module]: "rrc" for module in modules}
    return {p: roles.stacked(letters, len(kernels[p])) for p, letters in found.items()}


def _fitting_bias(kernel: Shape, bias: Shape) -> Iterator[str]:
    """The roles that would give the layer this bias, the likeliest first."""
    inputs = len(kernel) - len(bias)
    if not bias or inputs < 1:
        return
    for depth in reversed(range(len(bias))):
        if bias == kernel[:depth] + kernel[depth + inputs :]:
            yield "s" * depth + "r" * inputs + "c" * (len(bias) - depth)
    if inputs > 1 and bias == (*kernel[: len(bias) - 1], kernel[-2]):
        yield roles.stacked("r" * (inputs - 1) + "cr", len(kernel))  # transpose_kernel


def _modules(path: Path) -> Iterator[Path]:
    """Those that hold a leaf, from the innermost."""
    return (path[:i] for i in reversed(range(len(path))))


def _shared_stacks(stacks: dict[Path, Shape]) -> dict[Path, Shape]:
    """For each module, the shallowest stack in it: a transform stacks all it holds."""
    within = defaultdict(list)
    for path, stack in stacks.items():
        for module in _modules(path):
            within[module].append(stack)
    return {module: min(found, key=len) for module, found in within.items()}


def _likeliest(path: Path, shape: Shape, shared: dict[Path, Shape]) -> str:
    """For a kernel with no bias: by its name, its shape and its neighbours' stack."""
    module = next((x for x in _modules(path) if x in shared), ())
    stack = shared.get(module, ())
    depth = len(stack) if shape[: len(stack)] == stack else 0
    depth += sum(bool(_LIFTED.fullmatch(name)) for name in path[len(module) :])
    own = shape[min(depth, len(shape) - 2) :]
    name = next((x for x in reversed(path[:-1]) if not x.isdigit()), "")
    window = own[:-2][-3:]
    is_alone = not depth and path[:-2] not in shared
    if is_alone and len(window) == 3 and window[0] != window[1] == window[2]:
        window = window[1:]  # a stack of square windows

    if len(own) > 2 and "DenseGeneral" in name:
        inputs = (len(own) + (own[0] < own[-1])) // 2  # the longer end is not split
        letters = "r" * inputs + "c" * (len(own) - inputs)
    elif len(own) == 3 and _INTO_HEADS.fullmatch(name) and own[0] > own[1]:
        letters = "rcc"
    elif _CONVOLUTION.search(name) or (_is_window(window) and not _DENSE.search(name)):
        letters = "r" * len(window) + "rc"
    else:
        letters = "rc"
    return roles.stacked(letters, len(shape))


def _is_window(sizes: Shape) -> bool:
    """Whether leading axes look more like a window than like layers of experts."""
    return len(sizes) > 1 and (sizes[-1] == sizes[-2] or all(x % 2 for x in sizes))
