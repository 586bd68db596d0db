"""A model traced for one kind of batch, without what cannot reach its output."""

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.interpreters.partial_eval import dce_jaxpr

from jaxqlp._base.transforms.trees import is_array
from jaxqlp._models.calibration.traced.batches import Batch
from jaxqlp._models.calibration.traced.sources import Operands, Sources, operand_sources
from jaxqlp._models.frameworks.containers import named_leaves, with_leaves
from jaxqlp._models.parameters.selection import Where, chosen, is_matrix, why_no_matrix
from jaxqlp._models.tracing.interpreter import trace
from jaxqlp._models.weights.factored import factored
from jaxqlp._models.weights.kinds import is_compressed


class Model(NamedTuple):
    """A function of a batch, with its parameters and the matrices to follow."""

    apply: Callable
    params: Any
    arrays: dict[str, Array]  # by path
    owners: dict[str, Hashable]  # for each selected array's path; equal if tied
    compressed: list[str]  # the selected paths that hold no array
    is_asked: bool  # whether `where` selected them

    @classmethod
    def of(cls, apply: Callable, params: Any, where: Where) -> "Model":
        """Select among the matrices of `params`."""
        leaves = named_leaves(params)
        weights = [
            path for path, x in leaves.items() if is_matrix(x) or is_compressed(x)
        ]
        if not weights:
            reason = why_no_matrix(list(leaves.values()))
            raise ValueError(f"Nothing can be compressed: {reason}.")
        paths = chosen(weights, where)
        distinct = {id(x): x for x in leaves.values() if is_array(x)}
        moved = {
            i: x if isinstance(x, Array) else jnp.asarray(x)
            for i, x in distinct.items()
        }
        arrays = {path: moved[id(x)] for path, x in leaves.items() if is_array(x)}
        owners: dict = {path: id(leaves[path]) for path in paths if path in arrays}
        compressed = [path for path in paths if path not in arrays]
        return cls(apply, params, arrays, owners, compressed, where is not None)

    def output(self, arrays: dict, batch: Any) -> Any:
        """The output, with other values for the parameters' arrays."""
        return factored(self.apply)(with_leaves(self.params, arrays), batch)

    def names(self, program: "TracedModel") -> dict[str, str]:
        """For each selected path that is read, the first such path with its array."""
        first: dict[Hashable, str] = {}
        paths = [path for path in program.paths_read if path in self.owners]
        return {path: first.setdefault(self.owners[path], path) for path in paths}


class TracedModel(NamedTuple):
    """A traced model. Its inputs are the parameters' arrays, and then the batch's."""

    jaxpr: Any
    rebuild: Callable[[Sequence], Any]  # the model's output, from the jaxpr's results
    paths: list[str]  # of the parameters
    is_read: list[bool]  # for each input
    operands: Operands

    @classmethod
    def of(cls, model: Model, arrays: dict, batch: Batch) -> "TracedModel":
        """Trace the model on these parameters and this batch."""

        def flat(*values: Any) -> Any:
            named = dict(zip(arrays, values, strict=False))
            return model.output(named, batch.with_arrays(values[len(arrays) :]))

        try:
            traced, rebuild = trace(flat, [*arrays.values(), *batch.arrays])
        except Exception as error:
            _explain_unpacking(model, arrays, batch, error)
            raise
        outputs = [True] * len(traced.out_avals)
        live, _ = dce_jaxpr(traced.jaxpr, outputs, instantiate=True)
        jaxpr = ClosedJaxpr(live, traced.consts)
        sources = [Sources(weights=frozenset([path])) for path in arrays]
        sources += [Sources(is_data=True)] * len(batch.arrays)
        operands = operand_sources(jaxpr, sources)
        return cls(jaxpr, rebuild, list(arrays), inputs_read(traced), operands)

    @property
    def paths_read(self) -> list[str]:
        """The parameters that the output depends on."""
        return list(itertools.compress(self.paths, self.is_read))


def inputs_read(traced: Any) -> list[bool]:
    """For each input of a closed jaxpr, whether a result depends on it."""
    return dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals))[1]


def _explain_unpacking(
    model: Model, arrays: dict, batch: Batch, error: Exception
) -> None:
    """Raise if the model fails on the whole batch, but takes one of its members."""
    whole = batch.with_arrays(batch.arrays)
    if not isinstance(whole, Mapping | tuple | list):
        return
    for key in whole if isinstance(whole, Mapping) else range(min(len(whole), 4)):
        try:
            trace(
                lambda *data, key=key: model.output(
                    arrays, batch.with_arrays(data)[key]
                ),
                batch.arrays,
            )
        except Exception:
            continue
        raise TypeError(
            f"apply is given the whole batch, a {type(whole).__name__}, but takes only "
            "a part of it. Wrap it: "
            f"lambda params, batch: apply(params, batch[{key!r}])."
        ) from error
