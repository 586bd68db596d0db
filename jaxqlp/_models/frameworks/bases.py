"""Finding each weight's base in a tree that the user gives, which may be Qwix's."""

import dataclasses
import sys
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxqlp._base.transforms.meshes import spec_of
from jaxqlp._base.transforms.numerics import scrambled
from jaxqlp._base.transforms.trees import is_array
from jaxqlp._models.frameworks.containers import nodes_where, weights_of
from jaxqlp._models.parameters.placement import is_traced, placed, replicated
from jaxqlp._models.parameters.selection import is_matrix, path_name, some
from jaxqlp._models.weights.corrected_weight import widened
from jaxqlp._models.weights.kinds import is_compressed
from jaxqlp._models.weights.quantized import Quantized
from jaxqlp._operands.reading.host_arrays import common_dtype

CHECKSUMS = 64
_KNOWN_FIELDS = {"array", "how", "qvalue", "scale", "zero_point", "qtype"}


def bases_of(weights: dict[str, Any], base: Any) -> dict[str, Any]:
    """For each weight, a floating-point array or a `Quantized` that widens to it."""
    pairs = jax.tree.leaves_with_path(
        weights_of(base), lambda x: is_compressed(x) or _is_from_qwix(x)
    )
    # A Flax variable or a partitioning box adds a level in one tree, or in both.
    leaves = {path_name(path).removesuffix("/value"): x for path, x in pairs}
    leaves |= nodes_where(base, _is_from_qwix)  # its arrays are variables in a module
    converted: dict[tuple, Any] = {}  # so that tied bases stay one object
    bases = {}
    for path, W in weights.items():
        if (x := leaves.get(path.removesuffix("/value"))) is None:
            raise ValueError(
                f"base must be a tree like params, but it lacks {path!r}. Its paths "
                f"are {some(leaves)}."
            )
        if (key := (id(x), W.dtype)) not in converted:
            converted[key] = _checked(path, x, W)
        bases[path] = converted[key]
    return bases


@jax.jit
def difference(W: Array, base: Any) -> Array:
    """What the factors have to supply, in at least single precision."""
    wide = common_dtype(W.dtype)

    def subtract(W: Array, base: Any) -> Array:
        return W.astype(wide) - widened(base, W.dtype).astype(wide)

    return placed(subtract, PartitionSpec(*spec_of(W)), W, base)


@jax.jit
def checksums(W: Array, base: Any) -> Array:
    """Generic sums over the difference, which tell one base from another."""

    def sums(D: Array) -> Array:
        D = jnp.pad(D.ravel(), (0, -D.size % CHECKSUMS))
        weights = scrambled(jnp.arange(1, D.size + 1, dtype="uint32")).astype("float32")
        return (
            (D * (weights / 2.0**31 - 1).astype(D.dtype)).reshape(-1, CHECKSUMS).sum(0)
        )

    return replicated(sums, difference(W, base))


def base_identity(W: Any, base: Any) -> Hashable:
    """Equal for bases of W with equal values, or if traced, with the same arrays."""
    if base is None or is_traced(sums := checksums(W, base)):
        return tuple(map(id, jax.tree.leaves(base)))
    return jax.device_get(sums).tobytes()


def equals_its_base(path: str, W: Any, base: Any) -> bool:
    """Whether that is known to be so. A base that is not finite is an error."""
    if W is base or is_traced(sums := checksums(W, base)):
        return W is base
    if not np.isfinite(sums := jax.device_get(sums)).all():
        raise ValueError(f"The weight or the base at {path!r} holds NaN or infinity.")
    return not sums.any()


def from_qwix(x: Any, dtype: Any) -> Quantized:
    """The same arrays, from a `QArray` or a result of Qwix's PTQ, GPTQ or AWQ."""
    array = getattr(x, "array", x)
    values, scale, zero = map(_unboxed, (array.qvalue, array.scale, array.zero_point))
    if zero is not None and zero.shape != scale.shape:
        raise ValueError("A quantised base needs one zero point for each scale.")
    divisor = levels = None
    if hasattr(x, "awq_scale"):
        others = [
            i for i in range(values.ndim) if i != x.contracting_axis % values.ndim
        ]
        divisor = jnp.expand_dims(_unboxed(x.awq_scale), others)
    elif extra := {field.name for field in dataclasses.fields(x)} - _KNOWN_FIELDS:
        raise TypeError(
            f"A base cannot be a {type(x).__name__}, which has {sorted(extra)}. Pass "
            "the floating-point array that it stands for."
        )
    if array.qtype == "nf4":
        with jax.ensure_compile_time_eval():
            codes = np.arange(16).astype(values.dtype), np.ones(1, "float32")
            table = type(array)(*map(jnp.asarray, codes), None, "nf4")
            levels = tuple(sys.modules["qwix"].dequantize(table).tolist())
    is_named_int = isinstance(array.qtype, str) and array.qtype[3:].isdigit()
    bits = (
        int(array.qtype[3:]) if is_named_int else jax.dtypes.itemsize_bits(values.dtype)
    )
    group = [n // count for n, count in zip(values.shape, scale.shape, strict=True)]
    while group and group[0] == 1:  # so that a scan can slice a stack
        del group[0]
    name = jnp.dtype(dtype).name
    return Quantized(values, scale, zero, divisor, tuple(group), bits, name, levels)


def _is_from_qwix(x: Any) -> bool:
    qwix = sys.modules.get("qwix")
    if qwix is None or not dataclasses.is_dataclass(x):
        return False
    return isinstance(x, qwix.QArray) or isinstance(vars(x).get("array"), qwix.QArray)


def _unboxed(x: Any) -> Any:
    return next(iter(jax.tree.leaves(x)), None)


def _checked(path: str, x: Any, W: Any) -> Any:
    dtype = jax.typeof(W).dtype
    if _is_from_qwix(x):
        x = from_qwix(x, dtype)
    elif isinstance(x, Quantized):
        x = x.astype(dtype)
    elif not is_matrix(x) or (jnp.iscomplexobj(x) and not jnp.iscomplexobj(W)):
        kind = jax.typeof(x) if is_array(x) else f"a {type(x).__name__}"
        raise TypeError(
            f"The base at {path!r} is {kind}, for a weight of {jax.typeof(W)}. It must "
            "be a floating-point or quantised array. decompress forms a compressed one."
        )
    if x.shape != W.shape:
        raise ValueError(
            f"The base at {path!r} has shape {x.shape}, but its weight has {W.shape}."
        )
    return x
