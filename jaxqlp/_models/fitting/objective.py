"""What a fit minimises: ‖T (W − Ŵ) R‖_F, for the inputs' T and the outputs' R.

Whatever is known about a layer enters through these two factors. If nothing is, both
are the identity.
"""

from typing import Any, NamedTuple

from jax import Array


class Whitened(NamedTuple):
    """An objective at some damping."""

    target: Any  # T W R, as an array or an operator, or else its `Gram`
    root: Array | None = None  # R, lower triangular; None for the identity
    size: Any = 1.0  # the factor that the target's norm was divided by
    share: Any = 1.0  # of the target's squared norm that a tolerance refers to
    sample: Array | None = None  # an operator target times standard normal columns


class Objective:
    """The error in the weight's own entries."""

    sketch: Array | None = None  # Ωᴴ C Ω, for the Gram matrix C of any activations

    def __init__(self, W: Array) -> None:
        self.W = W

    def whitened(self, damping: Any) -> Whitened:
        """With this share of noise among the inputs."""
        return Whitened(self.W)

    def needed(
        self, rtol: Array, directions: Array, duals: Array, enough: Any
    ) -> Array:
        """The least rank at which W · directions · dualsᴴ meets a tolerance.

        `enough` is the rank at which it does for the damped target, if that is known.
        """
        return enough
