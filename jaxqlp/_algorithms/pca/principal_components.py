"""The result of `pca`, and its maps between data and scores."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqlp._algorithms.pca.origin import Origin, Shifted
from jaxqlp._base.calls.dispatch import PAIR_LAYOUT, Axes, run
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import adjoint, scale_by
from jaxqlp._operands.conversion import read_matrix
from jaxqlp._operands.reading.column_names import (
    check_column_order,
    names_from_bytes,
    names_to_bytes,
)
from jaxqlp._operands.reading.host_arrays import (
    as_array,
    check_matrix_shape,
    common_dtype,
)


class _Fields(NamedTuple):
    components: Array
    scores: Array
    singular_values: Array
    explained_variance: Array
    explained_variance_ratio: Array
    mean: Array
    scale: Array
    mean_remainder: Array


@jax.tree_util.register_pytree_with_keys_class
class PrincipalComponents(_Fields):
    """The leading k principal components of a table, or of a batch of tables.

    Attributes:
        components: (..., k, features), orthonormal rows by falling variance. The
            largest entry of each is real and positive.
        scores: (..., samples, k), the data projected on the components.
        singular_values: (..., k), the lengths of the columns of `scores`.
        explained_variance: (..., k), their variances, over samples − 1.
        explained_variance_ratio: (..., k), each as a share of the total variance.
        mean: (..., features).
        scale: (..., features), what each centred column was divided by.
        mean_remainder: (..., features), what rounding took from `mean`.

    Example:
        >>> result = jaxqlp.pca(jax.random.key(0), jnp.eye(6, 3), 2)
        >>> result.components.shape, result.scores.shape
        ((2, 3), (6, 2))
    """

    _names: Any = None  # of the columns; static, so that they outlast `jit`

    def transform(self, X: Any) -> Array:
        """Return the scores, (..., samples, k), of X, (..., samples, features).

        X is anything that `pca` accepts. One sample, (features,), gives (k,).

        Columns go by position. If `pca` was given a data frame, one with those columns
        in another order is an error.

        Example:
            >>> X = jnp.eye(6, 3)
            >>> result = jaxqlp.pca(jax.random.key(0), X, 2)
            >>> bool(jnp.allclose(result.transform(X), result.scores, atol=1e-6))
            True
        """
        check_column_order("X", X, self._names)
        X = read_matrix("X", X)
        if len(X.shape) == 1:
            return self.transform(X.reshape(1, -1))[0]
        data = Shifted.towards(X, self.mean)
        _check_shape("X", data.matrix.shape, self, axis=-1)
        return _apply(
            _transform, data, data.matrix.shape, data.matrix._mesh_axes(), self
        )

    def inverse_transform(self, scores: ArrayLike) -> Array:
        """Return the data, (..., samples, features), for scores (..., samples, k).

        One sample, (k,), gives (features,).

        Example:
            >>> X = jnp.array([[1.0, 5.0], [2.0, 7.0], [3.0, 9.0]])  # on a line
            >>> result = jaxqlp.pca(jax.random.key(0), X, 1)
            >>> result.inverse_transform(result.scores).round().tolist()
            [[1.0, 5.0], [2.0, 7.0], [3.0, 9.0]]
        """
        Z = as_array("scores", scores)
        if Z.ndim == 1:
            return self.inverse_transform(Z[None])[0]
        check_matrix_shape("scores", Z.shape)
        _check_shape("scores", Z.shape, self, axis=-2)
        axes = Axes.of_product(Z, self.components)
        return _apply(_inverse_transform, Z, Z.shape, axes, self, layout="mn")

    def tree_flatten_with_keys(self) -> tuple[list, Any]:
        """Split it into arrays and the columns' names, for JAX."""
        keys = map(jax.tree_util.GetAttrKey, self._fields)
        return list(zip(keys, self, strict=True)), self._names

    @classmethod
    def tree_unflatten(cls, names: Any, fields: Iterable) -> "PrincipalComponents":
        """Undo `tree_flatten_with_keys`."""
        return cls._named(names if isinstance(names, tuple) else None, fields)

    @classmethod
    def _named(cls, names: Any, fields: Iterable) -> "PrincipalComponents":
        result = cls(*fields)
        if names is not None:
            result._names = names
        return result

    @classmethod
    def _export_rules(cls) -> dict[str, Callable]:
        return {
            "serialize_auxdata": names_to_bytes,
            "deserialize_auxdata": names_from_bytes,
            "from_children": cls._named,
        }

    def _replace(self, **changes: Any) -> "PrincipalComponents":
        return self._named(self._names, super()._replace(**changes))

    __replace__ = _replace

    def _factor_pair(self) -> tuple[Array, Array]:
        """Those of `inverse_transform(scores)`, whose mean takes one more column."""
        axes = Axes.of_product(self.scores, self.components)
        shape = self.scores.shape
        return _apply(_with_mean, self.scores, shape, axes, self, PAIR_LAYOUT)


class _Model(NamedTuple):
    """The fields that the maps read."""

    components: Array
    origin: Origin
    scale: Array


def _transform(X: Shifted, model: _Model) -> Array:
    W = scale_by(adjoint(model.components), 1 / model.scale[:, None])
    return X.times(model.origin, W.astype(common_dtype(W.dtype, X.matrix.dtype)))


def _inverse_transform(scores: Array, model: _Model) -> Array:
    dtype = common_dtype(scores.dtype, model.components.dtype)
    Z, V, mean, remainder = (
        x.astype(dtype) for x in (scores, model.components, *model.origin)
    )
    return scale_by(matmul(Z, V), model.scale[None]) + remainder[None] + mean[None]


def _with_mean(scores: Array, model: _Model) -> tuple[Array, Array]:
    rows = scale_by(model.components, model.scale[None])
    mean = (model.origin.mean + model.origin.remainder).astype(rows.dtype)
    left = jnp.pad(scores, [(0, 0), (0, 1)], constant_values=1)
    return left, jnp.vstack([rows, mean[None]])


def _apply(
    core: Callable,
    data: Any,
    shape: tuple[int, ...],
    axes: Axes,
    result: PrincipalComponents,
    layout: Any = "m.",
) -> Any:
    """Run `core(data, model)` on each table. A single model serves a whole batch."""
    origin = Origin(result.mean, result.mean_remainder)
    model = _Model(result.components, origin, result.scale)
    arguments: Any = ((data, model),) if result.mean.ndim > 1 else ((data,), (model,))
    axes = axes._replace(n=None) if axes.n == axes.m else axes
    return run(core, *arguments, batch_ndim=len(shape) - 2, axes=axes, layout=layout)


def _check_shape(
    name: str, shape: tuple[int, ...], result: PrincipalComponents, axis: int
) -> None:
    batch, width = result.components.shape[:-2], result.components.shape[axis]
    if shape[-1] != width or batch not in ((), shape[:-2]):
        wanted = ", ".join(map(str, [*(batch or ["..."]), "samples", width]))
        raise ValueError(
            f"{name} has shape {shape}, but components of shape "
            f"{result.components.shape} need ({wanted})."
        )
