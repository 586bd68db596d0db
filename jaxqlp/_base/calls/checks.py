"""Checks of keys, counts and options, with errors that say what to do."""

import inspect
import operator
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqlp._base.calls.host_memory import snapshot

Arguments = ParamSpec("Arguments")
T = TypeVar("T")


def is_key(x: Any) -> bool:
    """Whether x is an array of typed keys."""
    return isinstance(x, Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def check_key(key: Any) -> Array:
    """Return one typed key, from a typed or a legacy key."""
    if isinstance(key, int | np.integer):
        raise TypeError(
            f"key must be a PRNG key, not the seed {key}; pass jax.random.key({key})."
        )
    shape = getattr(key, "shape", None)
    if not is_key(key):
        if _has_legacy_keys(key):
            key = jax.random.wrap_key_data(jnp.asarray(snapshot(key)))
        elif shape is not None and len(shape) >= 2:
            raise TypeError(
                f"key must be a PRNG key, not a matrix of shape {shape}. Are key and A "
                "swapped? The key comes first."
            )
        else:
            raise TypeError(
                f"key must be a PRNG key, not {key!r}; make one with "
                "jax.random.key(seed), and pass it first."
            )
    if key.shape:
        raise ValueError(
            f"key must be a single key, not an array of {key.shape} keys. A batch "
            "shares one key; use jax.vmap to give each matrix its own."
        )
    return key


def key_first(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Name a forgotten key. Python would name the last argument as the missing one."""
    names = inspect.signature(function).parameters

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:  # from its body
                raise
            key = dict(zip(names, args, strict=False), **kwargs).get("key")
            if is_key(key) or _has_legacy_keys(key):
                raise
            raise TypeError(
                f"{function.__qualname__} needs a PRNG key as its first argument; make "
                "one with jax.random.key(seed)."
            ) from None

    return checked


def _has_legacy_keys(x: Any) -> bool:
    if not getattr(x, "shape", None) or getattr(x, "dtype", None) != np.uint32:
        return False
    return x.shape[-1:] == jax.eval_shape(lambda: jax.random.PRNGKey(0)).shape


def check_count(name: str, value: Any, minimum: int, maximum: float = 2**30) -> int:
    """Return a static integer in this range. The default leaves room in an int32."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} must be static, but it is the traced value {value}. Close over "
            f"it, or pass static_argnames={name!r} to jax.jit."
        )
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None:
        raise TypeError(f"{name} must be an integer, not {value!r}; pass an int.")
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but {name}={count}.")
    if count > maximum:
        raise ValueError(f"{name} must be at most {maximum}, but {name}={count}.")
    return count


def check_ceiling(name: str, value: Any, minimum: int) -> int:
    """Return a count that is cut down to what there is, and so is never too large."""
    return check_count(name, value, minimum, np.inf)


def _check_index(name: str, value: Any, minimum: int) -> int:
    largest = np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    return check_count(name, value, minimum, largest)


def check_start_row(start: Any) -> Any:
    """Return the index of a first row: an int, or a traced integer scalar."""
    if not isinstance(start, jax.core.Tracer):
        return _check_index("start", start, 0)
    if start.shape or not jnp.issubdtype(start.dtype, np.integer):
        raise TypeError(f"start must be an integer scalar, not {start}.")
    return start


def check_sides(shape: Any) -> tuple[int, int]:
    """Return (m, n)."""
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise ValueError(
            f"shape must be (m, n), not {shape}. Use jax.vmap for a batch."
        )
    return _check_index("shape[0]", shape[0], 1), _check_index("shape[1]", shape[1], 1)


def check_rank(name: str, value: Any, shape: Sequence[int]) -> int:
    """Return a static rank between one and the smaller side of `shape`."""
    rank, (m, n) = check_count(name, value, 1, np.inf), shape
    if rank > min(m, n):
        raise ValueError(
            f"{name}={rank} exceeds min(m, n) = {min(m, n)} for a matrix of shape "
            f"({m}, {n}); choose {name} <= {min(m, n)}."
        )
    return rank


def sketch_width(k: Any, p: Any, shape: Sequence[int]) -> int:
    """Return ℓ = min(k + p, m, n)."""
    return min(check_rank("k", k, shape) + check_ceiling("p", p, 0), *shape)


def check_tolerance(name: str, value: Any, dtype: Any) -> Array:
    """Return a non-negative scalar, which may be traced, as a real of that width."""
    real = jnp.finfo(dtype).dtype
    traced = isinstance(value, jax.core.Tracer)
    array = value if traced else np.array(value)
    numeric = any(jnp.issubdtype(array.dtype, t) for t in (np.floating, np.integer))
    if array.shape or not (numeric or array.dtype == jnp.bfloat16):
        raise TypeError(f"{name} must be a real scalar, not {value!r}.")
    if not traced and not array >= 0:
        raise ValueError(f"{name} must be zero or positive, but {name}={value}.")
    return jnp.asarray(array).astype(real)


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> Any:
    """Return a static option that is one of `choices`."""
    if not (isinstance(value, str | bool | np.bool_) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.")
    return value


def check_precision(value: Any) -> lax.Precision:
    """Return a `lax.Precision`, from itself or its lower-case name."""
    if isinstance(value, lax.Precision):
        return value
    name = check_choice("precision", value, ("highest", "high", "default"))
    return lax.Precision(name)
