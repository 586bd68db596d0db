"""What `calibrate` tells the user when it cannot do all that was asked."""

from collections.abc import Collection, Iterable, Iterator

from jaxqlp._models.calibration.padding.masks import REMEDY
from jaxqlp._models.calibration.pieces.tapes import MOST_PIECES
from jaxqlp._models.calibration.plan import Plan
from jaxqlp._models.calibration.survey import Survey
from jaxqlp._models.calibration.traced.program import Model
from jaxqlp._models.parameters.selection import (
    compressed_already,
    is_named_as_vector,
    some,
)

STATIONARY_LOSS = (
    "The loss has no gradient at these weights, beyond rounding noise. It is constant "
    "or at its minimum, as any distance to the model's own output is. Errors are "
    "weighed by their effect on the output instead, as they are without a loss."
)


class Report:
    """What a calibration has found that the user should know.

    Attributes:
        is_backward: whether gradients are recorded. It is cleared if they cannot be.
        lost: the operations that padding could not be followed through.
        notices: what the user should be told.
    """

    def __init__(self, is_backward: bool) -> None:
        self.is_backward = is_backward
        self.lost: dict[str, None] = {}
        self.notices: list[str] = []

    def give_up_gradients(self, cause: str) -> None:
        """Keep the activations' statistics alone, and say why."""
        self.is_backward = False
        self.notices.append(
            f"Only activations were recorded, since no gradient could be: {cause}. So "
            "budget will give every layer the same rank. Pass gradients=False to "
            "silence this."
        )


def of_survey(
    found: Survey,
    plans: dict[str, Plan],
    multiplied: set[str],
    arrays: dict,
    apart: list[str],
) -> Iterator[str]:
    """The warnings that a survey calls for, before anything is computed."""
    missed = {
        path: reason
        for path, reason in found.left_dense.items()
        if path in multiplied
        and not is_named_as_vector(path)
        and sum(size > 1 for size in arrays[path].shape) > 1
    }
    if missed:
        yield (
            f"These weights reach a product, but stay dense: {_with_reasons(missed)}. "
            "summary(params, small, apply=apply, batch=batch) lists every dense "
            "matrix. Leave them out with where to silence this."
        )
    if mixed := [
        name
        for name, uses in found.uses.items()
        if not all(map(plans[name].side_of, uses))
    ]:
        yield (
            f"The model reads each of {some(mixed)} as a matrix in several ways. Only "
            "one way is recorded, so compressing them may harm their other uses."
        )
    if tables := [name for name in found.split_tables if name in found.uses]:
        yield (
            f"The rows of {some(tables)} are looked up in separate parts. Every lookup "
            "counts as a sample, even one that the model then discards."
        )
    if apart:
        yield counted_apart(
            dict.fromkeys(apart),
            "they differ in their number of samples, run in a while_loop, or number "
            f"over {MOST_PIECES}",
        )


def counted_apart(names: Iterable[str], cause: str) -> str:
    """The warning for pieces that could not be joined."""
    return (
        f"The model multiplies by {some(names)} in pieces that could not be shown to "
        f"be one product: {cause}. Each piece's samples are counted alone, which may "
        "call for a higher rank."
    )


def unsure_padding(names: Iterable[str], lost: Collection[str]) -> str:
    """The warning for samples that are neither real nor padding."""
    cause = "the model mixes real positions with padded ones"
    if lost:
        cause = f"padding cannot be followed through {some(lost)}"
    return f"Samples that may be padding are counted at {some(names)}: {cause}."


def matched_by_shape(shape: tuple, names: Collection[str]) -> str:
    """The warning for a mask that fits no input. Raises if it fits no layer either."""
    if not names:
        raise ValueError(
            f"mask returned the shape {shape}, which fits the samples of no layer. It "
            "needs the leading axes of an input, such as (batch, tokens)."
        )
    return (
        f"The mask's shape {shape} fits no input, so it cannot be followed through the "
        f"model. It was applied by its shape alone at {some(names)}, and padding "
        f"counts at any other weight. {REMEDY}"
    )


def no_samples(names: Iterable[str]) -> str:
    """The warning for weights that the batches never reached."""
    return (
        f"No sample reached {some(names)}, so only their own entries can guide their "
        "compression. Add batches that use them, or leave them out with where."
    )


def no_products(model: Model, left_dense: dict[str, str]) -> str:
    """The error's message for a model with nothing to calibrate."""
    if model.compressed:
        return compressed_already(model.compressed)
    return (
        f"The model multiplies by none of {some(model.owners)}. apply must take its "
        "weights from its first argument, and pass them to a matrix product, an "
        "ungrouped convolution or a lookup with their entries unchanged."
        + (f" Left dense: {_with_reasons(left_dense)}." if left_dense else "")
    )


def first_line(error: Exception) -> str:
    """The first sentence of an error's message."""
    return (str(error).strip() or type(error).__name__).split("\n")[0].split(". ")[0]


def _with_reasons(reasons: dict[str, str]) -> str:
    listed = [f"{path!r}, as {reason}" for path, reason in reasons.items()]
    return "; ".join(listed[:4]) + (f"; and {len(listed) - 4} more" * (len(listed) > 4))
