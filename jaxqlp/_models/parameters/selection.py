"""Which leaves of a parameter tree are weight matrices, and which are chosen."""

import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqlp._base.calls.compiling import quick_jit
from jaxqlp._base.transforms.trees import is_array
from jaxqlp._models.parameters.placement import is_traced

Where = str | Callable[[str], bool] | None

# Stacked over layers, these vectors look like matrices.
_VECTOR = re.compile(
    r"(bias(es)?|bias_\w+|(^|[./_])(scale|offset|gamma|beta|mean|var|slope)|(^|[./])b"
    r"|(norm|(^|[./_])(ln|bn))[_\d]*f?([./](weight|w|g))?)$",
    re.IGNORECASE,
)
_MATRIX = re.compile(r"(kernel|embedding)$")


def path_name(path: tuple) -> str:
    """A key path as text, such as "encoder/0/kernel"."""
    return jax.tree_util.keystr(path, simple=True, separator="/")


def is_matrix(x: Any) -> bool:
    """Whether a leaf is a floating-point array of shape (..., m, n)."""
    is_float = is_array(x) and jnp.issubdtype(x.dtype, np.inexact)
    return is_float and x.ndim >= 2 and x.size > 0


def is_named_as_vector(name: str) -> bool:
    """Whether a path is that of a bias, a norm's scale or a running statistic."""
    return bool(_VECTOR.search(bare(name)))


def weight_matrices(shapes: dict[str, tuple]) -> list[str]:
    """The bare paths that are not stacked vectors, as far as names and shapes tell."""
    # The shapes of the vectors that would go with each stack of matrices.
    stacked = {
        (*shape[:-2], size)
        for shape in shapes.values()
        for size in shape[-2:]
        if len(shape) > 2 and size != shape[-3]
    }

    def is_vector(name: str, shape: tuple) -> bool:
        if _MATRIX.search(name):
            return False
        bias = re.sub(r"[^./]*$", "bias", name, count=1)
        return is_named_as_vector(name) or shape in {*stacked, shapes.get(bias)}

    return [name for name, shape in shapes.items() if not is_vector(name, shape)]


def chosen(names: Iterable[str], where: Where, kind: str = "matrices") -> list[str]:
    """The paths that `where` selects, of which there must be one."""
    names = list(names)
    if where is None:
        return names
    if not (isinstance(where, str) or callable(where)):
        raise TypeError(
            "where must be a regular expression or a function of a path, not "
            f"{where!r}."
        )
    found = list(
        filter(re.compile(where).search if isinstance(where, str) else where, names)
    )
    if not found:
        raise ValueError(f"where={where!r} selects none of the {kind} {some(names)}.")
    return found


def why_no_matrix(leaves: list) -> str | None:
    """Why a tree has nothing to compress, if so. Arrays of another library raise."""
    if any(map(is_matrix, leaves)):
        return None
    foreign = [
        x for x in leaves if len(getattr(x, "shape", ())) > 1 and not is_array(x)
    ]
    if foreign:
        kind = type(foreign[0])
        raise TypeError(
            f"params holds {kind.__module__}.{kind.__name__} leaves, but only JAX and "
            "NumPy arrays can be compressed. Convert them; for PyTorch tensors, use "
            "jax.tree.map(lambda x: x.detach().float().cpu().numpy(), params)."
        )
    found = {
        f"{x.dtype}{list(x.shape)}" if is_array(x) else type(x).__name__ for x in leaves
    }
    return (
        "params has no floating-point array with two or more axes. Its leaves are "
        f"{some(sorted(found))}"
    )


def compressed_already(paths: Iterable[str]) -> str:
    """For weights that were selected, but are no longer arrays."""
    return (
        f"The weights at {some(paths)} are quantised or compressed already. Pass the "
        "original parameters, or jaxqlp.decompress of these. A quantised tree can be "
        "the base of calibrate and compress."
    )


def check_finite(name: str, x: Any) -> Any:
    """Return x, which must be finite if its values are known."""
    if not is_traced(x):
        with jax.ensure_compile_time_eval():
            if not (
                np.isfinite(x).all() if isinstance(x, np.ndarray) else _is_finite(x)
            ):
                raise ValueError(
                    f"{name} holds NaN or infinity; repair or deselect it."
                )
    return x


@partial(quick_jit, static_argnums=())
def _is_finite(x: Array) -> Array:
    return jnp.isfinite(x).all()


def some(names: Iterable[str]) -> str:
    """A list for a message, cut short."""
    names = list(names)
    return f"{names[:8]}" + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def bare(name: str) -> str:
    """Without the level that a Flax variable or partitioning box adds."""
    return name.removesuffix("/value")
