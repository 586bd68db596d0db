"""Subspace iteration that adds one block of columns at a time.

Each half-step of the iteration keeps a basis of its own and extends it. After w
columns they are therefore the bases of the plain iteration on those w columns of
the sketch, which gives the loop the plain iteration's derivative.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqlp._base.matmul.contraction import matmul
from jaxqlp._base.transforms.numerics import adjoint, indices, scale_by, take
from jaxqlp._kernels.cholesky_qr import cholesky_qr, without_range
from jaxqlp._kernels.qr import known_qr
from jaxqlp._operands.kinds.sketches import short_gaussian
from jaxqlp._operands.products import Products

T = TypeVar("T")


class Growth(NamedTuple):
    """The loop's state. With V and W the last bases, AᴴV = W T."""

    width: Array  # of the widest member under vmap; the others add zero blocks
    left: Array  # steps × capacity × m: Qᴴ of each half-step, zero beyond the width
    right: Array  # steps × capacity × n
    T: Array


class Grower:
    """Grows bases of A in blocks of b, with work that follows the width so far."""

    def __init__(
        self, A: Products, key: Array, b: int, capacity: int, power_iters: int
    ) -> None:
        self.A, self.key, self.b, self.steps = A, key, b, power_iters + 1
        self.capacity = b * -(-capacity // b)
        # Shapes are static, so anything that depends on the width is compiled for a
        # few widths, and runs at the least that is enough.
        doubling = (b * 2**i for i in range(self.capacity.bit_length()))
        self.tiers = [w for w in doubling if 48 <= w < self.capacity] + [self.capacity]

    def start(self, like: Array) -> Growth:
        """The state with no columns."""

        def empty(length: int) -> Array:
            return jnp.zeros_like(like, shape=(self.steps, self.capacity, length))

        T = jnp.zeros_like(like, shape=(self.capacity, self.capacity))
        m, n = self.A.shape
        return Growth(jnp.int32(0), empty(m), empty(n), T)

    def extend(self, state: Growth, active: Array) -> tuple[Growth, Array, Array]:
        """Add a block, of zeros unless `active`. Also return its Vⱼ and AᴴVⱼ."""
        width, (m, n) = state.width, self.A.shape
        count = jnp.where(active, jnp.minimum(self.b, min(m, n) - width), 0)

        def iterate(i: Array, carry: tuple) -> tuple:
            left, right, W, _, _ = carry
            left, V = self._append(left, i, width, lax.stop_gradient(self.A @ W), count)
            X = lax.stop_gradient(self.A.adjoint_times(V))
            right, W = self._append(right, i, width, X, count)
            return left, right, W, V, X

        V, X = (jnp.zeros_like(state.T, shape=(size, self.b)) for size in (m, n))
        carry = state.left, state.right, X + self._sketch(width), V, X
        left, right, _, V, X = lax.fori_loop(0, self.steps, iterate, carry)

        def coordinates(w: int) -> Array:
            column = matmul(right[-1, :w], X)
            return jnp.pad(column, ((0, self.capacity - w), (0, 0)))

        column = self.at_width(width + self.b, coordinates)
        T = lax.dynamic_update_slice_in_dim(state.T, column, width, axis=1)
        return Growth(width + self.b, left, right, T), V, X

    def factors(self, state: Growth, w: int) -> tuple[Array, Array, Array]:
        """V, T and W, cut to w columns, as differentiable functions of A.

        The products with A only carry tangents: the compiler drops their values. Each
        half-step's triangle follows from the next one's, as VᴴA W = (AᴴV)ᴴ W.
        """
        blocks = jax.vmap(self._sketch, out_axes=1)(self.b * indices(w // self.b))
        W = blocks.reshape(-1, w)
        is_used = jnp.any(state.left[0, :w] != 0, axis=1)
        bases = [scale_by(W, is_used[None])]
        for left, right in zip(state.left, state.right, strict=True):
            bases += adjoint(left[:w]), adjoint(right[:w])
        triangles = [state.T[:w, :w]]
        for after, before in zip(bases[:1:-1], bases[-3::-1], strict=True):
            triangles.append(
                matmul(adjoint(triangles[-1]), matmul(adjoint(after), before))
            )
        for i in range(self.steps):
            V, _ = known_qr(self.A @ W, bases[2 * i + 1], triangles.pop())
            W, T = known_qr(self.A.adjoint_times(V), bases[2 * i + 2], triangles.pop())
        return V, T, W

    def at_width(self, width: Array, function: Callable[[int], T]) -> T:
        """Call `function` with the least static width that is at least `width`."""
        tier = jnp.sum(jnp.array(self.tiers, jnp.int32) < width)
        return lax.switch(tier, [partial(function, w) for w in self.tiers])

    def _sketch(self, start: Array) -> Array:
        key = jax.random.fold_in(self.key, start)
        return short_gaussian(key, self.A.shape[1], self.b, self.A.dtype)

    def _append(
        self, bases: Array, i: Array, width: Array, X: Array, count: Array
    ) -> tuple[Array, Array]:
        def project_out(rows: Array) -> tuple[Array, Array]:
            def against_first(w: int) -> tuple[Array, Array]:
                return without_range(take(bases[:, :w], i), rows)

            return self.at_width(width, against_first)

        block, _ = cholesky_qr(X, project_out=project_out, needed=count)
        corner = (i.astype(width.dtype), width, jnp.zeros_like(width))
        return lax.dynamic_update_slice(bases, adjoint(block)[None], corner), block
