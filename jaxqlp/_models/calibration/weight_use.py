"""What `calibrate` learns about one weight."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqlp._models.parameters.placement import is_traced, whole
from jaxqlp._operands.host_arrays import common_dtype

_STATIC = {"static": True}
_SAMPLED_ENTRIES = 64
_DRIFT = 0.1  # far above the rounding of a cast, and far below another training run


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class WeightUse:
    """How a model uses one weight. `calibrate` returns a dict of these, by path.

    Attributes:
        statistics: under "inputs" or "outputs", whichever `gram_axes` are (both for
            a tied weight), a dict. It has the activations' "gram" (*stack, n, n)
            and "count" (*stack), and with a loss their "gradient_gram".
        entries: a few of the weight's entries, by which `compress` recognises it.
        shape: the weight's.
        input_axes: the axes that its first product sums over.
        output_axes: the axes that this product keeps.
        gram_axes: one of those two, with n entries in all.

    Example:
        >>> apply = lambda p, x: jnp.einsum("bd,dhk->bhk", x, p["query"])
        >>> params = {"query": jnp.ones((6, 2, 4))}
        >>> use = jaxqlp.calibrate(apply, params, [jnp.ones((5, 6))])["query"]
        >>> use.input_axes, use.output_axes, use.stack_axes
        ((0,), (1, 2), ())
    """

    statistics: dict[str, dict[str, Array]]
    entries: Array
    shape: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    input_axes: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    output_axes: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    gram_axes: tuple[int, ...] = dataclasses.field(metadata=_STATIC)

    @property
    def stack_axes(self) -> tuple[int, ...]:
        """The remaining axes, which count layers or experts."""
        used = self.input_axes + self.output_axes
        return tuple(i for i in range(len(self.shape)) if i not in used)


def roles_of(use: WeightUse) -> str:
    """The weight as a stack of matrices whose columns the statistics describe."""
    return "".join(
        "s" if i in use.stack_axes else "c" if i in use.gram_axes else "r"
        for i in range(len(use.shape))
    )


@jax.jit
def sampled_entries(W: Array) -> Array:
    """A fixed selection of W's entries, spread by the golden ratio."""
    fractions = np.arange(_SAMPLED_ENTRIES) * (5**0.5 - 1) / 2 % 1
    where = np.unravel_index((fractions * math.prod(W.shape)).astype(np.int64), W.shape)
    return whole(lambda W: W[where].astype(common_dtype(W.dtype)), jnp.asarray(W))


def check_belongs(calibration: Any, weights: dict[str, Any]) -> None:
    """Require a calibration that was made on these very weights."""
    is_dict = isinstance(calibration, dict) and len(calibration) > 0
    if not is_dict or not all(isinstance(x, WeightUse) for x in calibration.values()):
        raise TypeError(
            "calibration must be what jaxqlp.calibrate returned, a dict from paths to "
            f"WeightUse, not {'an empty' if calibration == {} else 'this'} "
            f"{type(calibration).__name__}."
        )
    for name, use in calibration.items():
        if problem := _mismatch(use, weights.get(name)):
            raise ValueError(
                f"The calibration is from another model: its weight {name!r} "
                f"{problem}. Call calibrate on the same params as compress."
            )


def _mismatch(use: WeightUse, W: Any) -> str | None:
    if W is None:
        return "is not among the matrices of params"
    if W.shape != tuple(use.shape):
        return f"has shape {use.shape}, but that in params has {W.shape}"
    found = sampled_entries(W)
    if is_traced(found, use.entries):
        return None
    found, known = (
        np.asarray(x, complex) for x in jax.device_get((found, use.entries))
    )
    if np.linalg.norm(found - known) > _DRIFT * np.linalg.norm(known):
        return "has other values than that in params"
    return None
