"""One pass over a matrix that arrives in pieces.

The state is the two-sided sketch of Tropp, Yurtsever, Udell and Cevher,
"Practical sketching algorithms for low-rank matrix approximation" (2017). It is
linear in A, so pieces may come in any order.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqlp._algorithms.results.result import FACTOR_LAYOUT, QLP
from jaxqlp._algorithms.sketching.range_finder import gaussian_sketch
from jaxqlp._base.calls.checks import (
    check_key,
    check_sides,
    check_start_row,
    key_first,
    sketch_width,
)
from jaxqlp._base.calls.dispatch import Axes, run
from jaxqlp._base.calls.host_memory import on_device
from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.matmul.layouts import times_block
from jaxqlp._base.transforms.numerics import adjoint
from jaxqlp._base.xla.headroom import with_headroom
from jaxqlp._kernels.curvature import of_single_sketch
from jaxqlp._kernels.qlp import pivoted_qlp
from jaxqlp._kernels.qr import Factors, least_squares, range_basis
from jaxqlp._operands.conversion import as_operand, read_matrix
from jaxqlp._operands.kinds.interface import Operand
from jaxqlp._operands.kinds.sketches import short_gaussian
from jaxqlp._operands.reading.host_arrays import check_two_axes, working_dtype


class Stream(NamedTuple):
    """A sketch of an m×n matrix that starts at zero and is added to.

    It is a pytree of four arrays, so it can be a `scan` carry or be saved.

    Attributes:
        omega: (n, ℓ), random.
        psi: (m, 3ℓ + 4), random.
        Y: A @ omega.
        Z: Aᴴ @ psi.

    Example:
        >>> A = jnp.outer(jnp.arange(90.0), jnp.ones(30))
        >>> s = jaxqlp.Stream.init(jax.random.key(0), A.shape, 2, dtype=A.dtype)
        >>> f = s.add_rows(A[40:], 40).add_rows(A[:40], 0).qlp()
        >>> bool(jnp.allclose(f.reconstruct(), A, atol=1e-3))
        True
    """

    omega: Array
    psi: Array
    Y: Array
    Z: Array

    @classmethod
    @key_first
    def init(
        cls, key: Array, shape: tuple[int, int], k: int, p: int = 5, dtype: Any = float
    ) -> "Stream":
        """Start a stream for a matrix of `shape` = (m, n), with ℓ = min(k + p, m, n).

        Example:
            >>> jaxqlp.Stream.init(jax.random.key(0), (90, 30), 2).Y.shape
            (90, 7)
        """
        key, shape = check_key(key), check_sides(shape)
        return _init(key, *shape, sketch_width(k, p, shape), working_dtype(dtype))

    def add_rows(self, block: Any, start: ArrayLike) -> "Stream":
        """Add an (h, n) block, dense or not, to rows `start` to `start + h`.

        A block that does not fit is an error. If `start` is traced, it instead
        makes the result NaN.

        Example:
            >>> s = jaxqlp.Stream.init(jax.random.key(0), (4, 9), 1)
            >>> f = s.add_rows(jnp.ones((1, 9)), 3).qlp()
            >>> round(float(f.l_values[0]), 3)
            3.0
        """
        block = read_matrix("block", block)
        check_two_axes("block", block.shape, "row")
        piece, (m, n) = _as_piece("block", block, self), (len(self.Y), len(self.Z))
        h, start = piece.shape[0], check_start_row(start)
        if piece.shape != (h, n) or h + (start if isinstance(start, int) else 0) > m:
            raise ValueError(
                f"A block of shape {piece.shape} at start={start} does not fit a "
                f"stream of shape {(m, n)}; it needs {n} columns and start + h <= {m}."
            )
        return _added(self, piece, start)

    def add(self, delta: Any) -> "Stream":
        """Add an (m, n) update: an array, a sparse matrix or an `Operator`.

        Example:
            >>> s = jaxqlp.Stream.init(jax.random.key(0), (4, 9), 1)
            >>> f = s.add(jnp.ones((4, 9))).add(jnp.ones((4, 9))).qlp()
            >>> round(float(f.l_values[0]), 3)
            12.0
        """
        piece, shape = _as_piece("delta", delta, self), (len(self.Y), len(self.Z))
        if piece.shape != shape:
            raise ValueError(
                f"delta has shape {piece.shape}, but the stream's is {shape}. Use "
                "add_rows for some of the rows."
            )
        return _added(self, piece, None)

    def qlp(self) -> QLP:
        """Factor the sum so far, with ℓ columns. The stream can go on.

        Example:
            >>> jaxqlp.Stream.init(jax.random.key(0), (90, 30), 2).qlp().P.shape
            (30, 7)
        """
        axes = Axes(m=Axes.of(self.Y).m, n=Axes.of(self.Z).m)
        return QLP(*run(_qlp, (self,), batch_ndim=0, axes=axes, layout=FACTOR_LAYOUT))


@partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _init(key: Array, m: int, n: int, ell: int, dtype: np.dtype) -> Stream:
    # With this many left probes, the error is about √1.5 times that of two passes.
    psi = short_gaussian(jax.random.fold_in(key, 1), m, 3 * ell + 4, dtype)
    zeros = jnp.zeros((m, ell), dtype), jnp.zeros((n, psi.shape[1]), dtype)
    return Stream(gaussian_sketch(key, n, ell, dtype), psi, *zeros)


def _as_piece(name: str, x: Any, stream: Stream) -> Operand:
    piece = as_operand(x, name)
    if piece.dtype.kind == "c" and not jnp.iscomplexobj(stream.Y):
        raise TypeError(
            f"{name} is {piece.dtype}, but the stream is {stream.Y.dtype}. Pass a "
            "complex dtype to Stream.init."
        )
    return piece


def _added(stream: Stream, piece: Operand, start: Any) -> Stream:
    axes = Axes((), Axes.of(stream.Y).m, Axes.of(stream.Z).m, piece._mesh_axes().mesh)
    omega, psi = on_device(stream[:2])  # a restored stream holds NumPy arrays
    arguments = (stream._replace(omega=omega, psi=psi), piece, start)
    Y, Z = run(_add, arguments, batch_ndim=0, axes=axes, layout=("m.", "n."))
    return Stream(omega, psi, Y, Z)


def _add(stream: Stream, piece: Operand, start: Array | None) -> tuple[Array, Array]:
    omega, psi, Y, Z = stream
    piece, h = piece._ready_to_multiply(), piece.shape[0]
    if start is not None:
        psi = lax.dynamic_slice_in_dim(psi, start, h)
    dY = piece._times_gaussian(omega, lax.Precision.HIGHEST)
    dZ = piece._adjoint_times_gaussian(psi, lax.Precision.HIGHEST)
    if start is None:
        return Y + dY, Z + dZ
    fits = (start >= 0) & (start <= len(Y) - h)
    rows = lax.dynamic_slice_in_dim(Y, start, h) + dY
    Y = lax.dynamic_update_slice_in_dim(Y, rows, start, 0)
    return Y, jnp.where(fits, Z + dZ, jnp.nan)


def _qlp(stream: Stream) -> Factors:
    return with_headroom(_factors, (stream,), degrees=(0, 1, 0))


def _factors(stream: Stream) -> Factors:
    """As `rqlp`, but B = VᴴA comes from ΨᴴV B ≈ ΨᴴA instead of a second pass."""
    if len(stream.omega) == stream.omega.shape[1]:  # Ω is unitary, so Y holds all of A
        return pivoted_qlp(matmul(stream.Y, adjoint(stream.omega)))
    V = range_basis(stream.Y)
    B = least_squares(matmul(adjoint(stream.psi), V), adjoint(stream.Z))
    Q, L, P = pivoted_qlp(B)
    return of_single_sketch((times_block(V, Q), L, P))
