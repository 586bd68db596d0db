"""A Llama-shaped decoder in plain JAX, with random bfloat16 weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Llama(NamedTuple):
    """Its sizes. Heads are 128 wide."""

    layers: int
    width: int
    hidden: int
    shared_heads: int  # of keys and values
    vocabulary: int

    def shapes(self) -> dict[str, Any]:
        """The parameters' types."""
        d, h, kv = self.width, self.hidden, 128 * self.shared_heads
        layer = {"q": (d, d), "k": (d, kv), "v": (d, kv), "o": (d, d)}
        layer |= {"gate": (d, h), "up": (d, h), "down": (h, d)}
        shapes = {"table": (self.vocabulary, d), "head": (d, self.vocabulary)}
        return jax.tree.map(
            lambda shape: jax.ShapeDtypeStruct(shape, jnp.bfloat16),
            shapes | {"layers": [layer] * self.layers},
            is_leaf=lambda x: isinstance(x, tuple),
        )

    def params(self) -> dict[str, Any]:
        """Random parameters."""
        rng = np.random.default_rng(0)

        def draw(x: Any) -> jax.Array:
            W = rng.standard_normal(x.shape, np.float32) / self.width**0.5
            return jnp.asarray(W.astype(x.dtype))

        return jax.tree.map(draw, self.shapes())


def apply(params: dict, ids: jax.Array, shift: Any = 0) -> jax.Array:
    """The logits. A derivative in `shift` takes a backward pass through every layer."""
    x = params["table"][ids] + shift
    for p in params["layers"]:
        x = _layer(p, x)
    return _normalised(x) @ params["head"]


@jax.checkpoint
def _layer(p: dict, x: jax.Array) -> jax.Array:
    z = _normalised(x)
    q, k, v = ((z @ p[name]).reshape(*x.shape[:2], -1, 128) for name in "qkv")
    mixed = jax.nn.dot_product_attention(q, k, v, is_causal=True)
    x += mixed.reshape(x.shape) @ p["o"]
    z = _normalised(x)
    return x + (jax.nn.silu(z @ p["gate"]) * (z @ p["up"])) @ p["down"]


def loss(logits: jax.Array, ids: jax.Array) -> jax.Array:
    """The mean cross-entropy of the next token."""
    scores = jax.nn.log_softmax(logits[:, :-1].astype(jnp.float32))
    return -jnp.take_along_axis(scores, ids[:, 1:, None], -1).mean()


def _normalised(x: jax.Array) -> jax.Array:
    wide = x.astype(jnp.float32)
    return (wide * jax.lax.rsqrt((wide**2).mean(-1, keepdims=True))).astype(x.dtype)
