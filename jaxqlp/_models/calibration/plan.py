"""Reading a stored weight as matrices, and choosing the side to keep statistics of."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxqlp._operands.reading.host_arrays import common_dtype


class Use(NamedTuple):
    """The axes of a stored weight, by what one product does with them."""

    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    operation: str  # "dot", "convolution" or "lookup"


class Plan(NamedTuple):
    """What to record about one weight."""

    shape: tuple[int, ...]
    dtype: Any  # of the statistics
    use: Use  # the use that decides the axes
    gram_axes: tuple[int, ...]  # the axes that the Gram matrices are over
    other_axes: tuple[int, ...]  # the other side of the matrix

    @classmethod
    def of(cls, W: Any, uses: Sequence[Use]) -> "Plan":
        """Put the Gram matrix on W's narrower side, so no vocabulary sizes it.

        A lookup or a convolution goes first, since only its outputs can be recorded.
        """
        use = next((use for use in uses if use.operation != "dot"), uses[0])
        plan = cls(W.shape, common_dtype(W.dtype), use, use.outputs, use.inputs)
        if use.operation == "dot" and plan.size(use.inputs) < plan.size(use.outputs):
            return plan._replace(gram_axes=use.inputs, other_axes=use.outputs)
        return plan

    @property
    def stack(self) -> tuple[int, ...]:
        """The axes that count layers."""
        matrix = self.gram_axes + self.other_axes
        return tuple(i for i in range(len(self.shape)) if i not in matrix)

    def size(self, axes: Sequence[int]) -> int:
        """The number of entries along these axes together."""
        return math.prod(self.shape[i] for i in axes)

    def side_of(self, use: Use) -> str | None:
        """Whether `gram_axes` are this use's inputs or outputs, if they are either."""
        if (use.inputs, use.outputs) == (self.other_axes, self.gram_axes):
            return "outputs"
        is_transposed = (use.inputs, use.outputs) == (self.gram_axes, self.other_axes)
        return "inputs" if is_transposed and use.operation == "dot" else None
