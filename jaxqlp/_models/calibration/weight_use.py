"""What `calibrate` learns about one weight."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqlp._models.frameworks.bases import bases_of, checksums
from jaxqlp._models.parameters.placement import is_traced, replicated
from jaxqlp._operands.reading.host_arrays import common_dtype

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
            and "count" (*stack), and after a backward pass their "gradient_gram".
        entries: a few of the weight's entries, and any checksums of its difference
            from a base, by which `compress` recognises both.
        shape: the weight's.
        input_axes: the axes that its first product sums over.
        output_axes: the axes that this product keeps.
        gram_axes: one of those two, with n entries in all.
        operation: that first use: "dot", "convolution" or "lookup".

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
    operation: str = dataclasses.field(default="dot", metadata=_STATIC)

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


def identifying_entries(W: Any, base: Any) -> Array:
    """A `WeightUse`'s entries."""
    if base is None:
        return _sampled_entries(W)
    return jnp.concatenate([_sampled_entries(W), checksums(W, base)])


def had_base(use: WeightUse) -> bool:
    """Whether the statistics are those of the weight's difference from a base."""
    return getattr(use.entries, "size", 0) > _SAMPLED_ENTRIES


@jax.jit
def _sampled_entries(W: Array) -> Array:
    """A fixed selection of W's entries, spread by the golden ratio."""
    fractions = np.arange(_SAMPLED_ENTRIES) * (5**0.5 - 1) / 2 % 1
    where = np.unravel_index((fractions * math.prod(W.shape)).astype(np.int64), W.shape)
    return replicated(lambda W: W[where].astype(common_dtype(W.dtype)), jnp.asarray(W))


def check_belongs(calibration: Any, weights: dict[str, Any], base: Any) -> None:
    """Require a calibration that was made on these very weights, and this base."""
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
    calibrated = {name: weights[name] for name in calibration}
    bases = {} if base is None else bases_of(calibrated, base)
    for name, use in calibration.items():
        if problem := _base_mismatch(use, weights[name], bases.get(name)):
            raise ValueError(
                f"The weight {name!r} was calibrated {problem}. Give calibrate and "
                "compress the same base."
            )


def _mismatch(use: WeightUse, W: Any) -> str | None:
    if W is None:
        return "is not among the matrices of params"
    if W.shape != tuple(use.shape):
        return f"has shape {use.shape}, but that in params has {W.shape}"
    if _differ(_sampled_entries(W), use.entries, slice(_SAMPLED_ENTRIES)):
        return "has other values than that in params"
    return None


def _base_mismatch(use: WeightUse, W: Any, base: Any) -> str | None:
    if had_base(use) != (base is not None):
        return "with a base" if had_base(use) else "without a base"
    if had_base(use) and _differ(
        checksums(W, base), use.entries, slice(_SAMPLED_ENTRIES, None)
    ):
        return "with another base"
    return None


def _differ(found: Array, entries: Array, part: slice) -> bool:
    if is_traced(found, entries):
        return False
    new, known = (x.astype(complex) for x in jax.device_get((found, entries)))
    return bool(
        np.linalg.norm(new - known[part]) > _DRIFT * np.linalg.norm(known[part])
    )
