"""Compression of Flax NNX modules. Needs the `flax` extra."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
from jax import Array

import jaxqlp

try:
    from flax import nnx
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("jaxqlp.nnx needs Flax: pip install flax") from error
except ImportError as error:
    raise ImportError(
        f"jaxqlp.nnx needs Flax's NNX, which fails with jax {jax.__version__}. "
        'Install the flax extra, as by pip install ".[flax]", for a JAX that suits it.'
    ) from error

from jaxqlp._base.calls.checks import key_first
from jaxqlp._models.frameworks.flax.graph import nodes_of, variables_of
from jaxqlp._models.frameworks.flax.low_rank_linear import LowRankLinear
from jaxqlp._models.frameworks.flax.running import _new_factored, factored  # noqa: F401
from jaxqlp._models.frameworks.flax.surgery import weights_of, with_weights
from jaxqlp._models.frameworks.flax.variables import BaseWeight, FactoredVariable
from jaxqlp._models.frameworks.layouts import DimensionNumbers
from jaxqlp._models.weights.kinds import is_compressed

__all__ = [
    "BaseWeight",
    "FactoredVariable",
    "LowRankLinear",
    "calibrate",
    "compress",
    "factored",
    "quantize",
]

Module = TypeVar("Module", bound=nnx.Module)

_CHANGING = nnx.BatchStat, nnx.Cache, nnx.Intermediate, nnx.RngState
_REWRITING = nnx.SpectralNorm, nnx.WeightNorm  # they assign to their layer's kernel


def calibrate(
    module: nnx.Module,
    batches: Iterable,
    *,
    apply: Callable[[Any, Any], Any] | None = None,
    **options: Any,
) -> dict[str, jaxqlp.WeightUse]:
    """`jaxqlp.calibrate` for a module, which is not changed.

    Args:
        module: any NNX module. Call its `.eval()` first, to turn dropout off.
        batches: an iterable, which is read once.
        apply: `apply(module, batch)`; by default, `module(batch)`.
        **options: those of `jaxqlp.calibrate`, such as `loss` and `mask`. A `base`
            is a module, which may be Qwix's, or a dict by path.

    Example:
        >>> model = nnx.MultiHeadAttention(2, 16, decode=False, rngs=nnx.Rngs(0))
        >>> seen = jaxqlp.nnx.calibrate(model, [jnp.ones((3, 5, 16))])
        >>> seen["out/kernel"].input_axes
        (0, 1)
    """
    _check_module(module)
    run = _of_weights(module, apply)
    return jaxqlp.calibrate(run, _compressible(module), batches, **options)


def quantize(
    module: Module,
    batch: Any,
    *,
    apply: Callable[[Any, Any], Any] | None = None,
    **options: Any,
) -> Module:
    """Return a copy of the module with each (..., m, n) weight rounded to a few bits.

    The copy is called as before, and serves as the `base` of `calibrate` and
    `compress`. Each rounded weight is a `FactoredVariable` without factors.

    Args:
        module: any NNX module. It is not changed.
        batch: one batch, whose values do not matter.
        apply: `apply(module, batch)`; by default, `module(batch)`.
        **options: those of `jaxqlp.quantize`: `bits`, `group` and `where`.

    Example:
        >>> model = nnx.Linear(64, 32, rngs=nnx.Rngs(0))
        >>> base = jaxqlp.nnx.quantize(model, jnp.ones(64), bits=3, group=16)
        >>> base.kernel.scale.shape, base(jnp.ones((5, 64))).shape
        ((4, 32), (5, 32))
    """
    _check_module(module)
    run = _of_weights(module, apply)
    rounded = jaxqlp.quantize(run, _compressible(module), batch, **options)
    return with_weights(module, _dense_in(module, rounded))  # type: ignore[return-value]


@key_first
def compress(
    key: Array, module: Module, *, inputs: Any = None, **options: Any
) -> Module:
    """Return a compressed copy of the module, which is called and trained as before.

    An ordinary `nnx.Linear` becomes a `LowRankLinear`. Any other weight becomes a
    `FactoredVariable`, so ties hold and the layer's own code runs. Without a
    calibration, only the kernels of `nnx.Linear` itself are compressed, since the
    axes of other layers are unknown. With a `base`, each corrected weight is a
    `FactoredVariable` whose base is no `nnx.Param`, so training leaves it alone.

    Args:
        key: a PRNG key.
        module: any NNX module. It is not changed.
        inputs: a dict from a layer's path, such as "layers/0", or its kernel's, to
            sample inputs of shape (..., in_features).
        **options: those of `jaxqlp.compress`, such as `calibration` and `damping`.
            `where` sees paths such as "layers/0/kernel". A `base` is a module, which
            may be Qwix's, or a dict by path.

    Example:
        >>> model = nnx.Sequential(nnx.Linear(64, 32, rngs=nnx.Rngs(0)), nnx.relu)
        >>> small = jaxqlp.nnx.compress(jax.random.key(0), model, rank=4)
        >>> small.layers[0].left.shape, small(jnp.ones((5, 64))).shape
        ((64, 4), (5, 32))
    """
    _check_module(module)
    weights = _compressible(module)
    if options.get("calibration") is None:
        kernels = _linear_kernels(module)
        weights = {path: W for path, W in weights.items() if path in kernels}
        if not weights:
            _explain_no_kernels(module)
            return nnx.clone(module)
        options.setdefault("weight_dimension_numbers", DimensionNumbers(-2, -1))
    elif isinstance(seen := options["calibration"], dict):
        # `jaxqlp.calibrate` sees a module as a pytree, with one more level.
        options["calibration"] = {
            path if path in weights else str(path).removesuffix("/value"): use
            for path, use in seen.items()
        }
    samples = {
        path if path in weights else f"{path}/kernel": X
        for path, X in (inputs or {}).items()
    }
    small = jaxqlp.compress(key, weights, inputs=samples, input_axis=-2, **options)
    return with_weights(module, _dense_in(module, small))  # type: ignore[return-value]


def _check_module(module: Any) -> None:
    if not isinstance(module, nnx.Module):
        raise TypeError(
            f"module must be an nnx.Module, not a {type(module).__name__}. Use "
            "jaxqlp.calibrate and jaxqlp.compress for a tree of arrays."
        )


def _of_weights(module: nnx.Module, apply: Callable | None) -> Callable:
    """The module as a function of some of its weights, by path, and a batch."""
    if not (apply is None or callable(apply)):
        raise TypeError(f"apply must be a function, not a {type(apply).__name__}.")
    values = weights_of(module)

    def run(weights: dict, batch: Any) -> Any:
        copy = with_weights(module, values | _dense_in(module, weights))
        return copy(batch) if apply is None else apply(copy, batch)

    return run


def _compressible(module: nnx.Module) -> dict[str, Any]:
    """The values of the variables that a call of the module does not assign to.

    Weights that are compressed already are among them, so that an error can name them.
    """
    wrappers = nodes_of(module, _REWRITING).values()
    rewritten = {id(x) for node in wrappers for x in variables_of(node).values()}
    weights = weights_of(module)
    return {
        path: weights[path]
        for path, x in variables_of(module).items()
        if isinstance(x, nnx.Variable)
        and not isinstance(x, _CHANGING)
        and id(x) not in rewritten
        and path in weights
    } | {path: W for path, W in weights.items() if is_compressed(W)}


def _dense_in(module: nnx.Module, weights: dict[str, Any]) -> dict[str, Any]:
    """Without the paths at which the module is compressed already."""
    old = weights_of(module)
    return {path: W for path, W in weights.items() if not is_compressed(old[path])}


def _linear_kernels(module: nnx.Module) -> set[str]:
    """Subclasses are left out, since they may use their kernel in another way."""
    kernels = {id(x.kernel) for _, x in nnx.iter_graph(module) if type(x) is nnx.Linear}
    return {path for path, x in variables_of(module).items() if id(x) in kernels}


def _explain_no_kernels(module: nnx.Module) -> None:
    paths = list(nodes_of(module, (nnx.Linear, LowRankLinear)))
    remedy = "Pass calibration=jaxqlp.nnx.calibrate(module, batches) for other layers."
    if not paths:
        raise ValueError(
            f"Nothing can be compressed: this {type(module).__name__} has no "
            f"nnx.Linear. {remedy}"
        )
    warnings.warn(
        f"Nothing was compressed: each linear layer, such as {paths[0]!r}, is "
        "compressed already, a subclass, or inside a SpectralNorm or WeightNorm. "
        + remedy,
        stacklevel=4,
    )
