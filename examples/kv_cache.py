"""Decode with GPT-2 on a low-rank cache of keys and values, beside a rounded one."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import flax.linen as nn
import gpt2
import jax
import jax.numpy as jnp
import numpy as np
from common import save_figure, subplots
from hub import licence, manual, read_text
from jax import Array, lax
from tqdm import tqdm

import jaxqlp


class Cache(NamedTuple):
    """A way to hold one layer's keys and values, (2, tokens, width)."""

    empty: Any
    append: Callable[[Any, Array, Array], Any]
    read: Callable[[Any], Array]
    size: float  # in bytes


def low_rank(shape: tuple[int, ...], rank: int) -> Cache:
    """Factors in float32, which grow by `add_rows`."""
    *batch, m, n = shape
    empty = jaxqlp.LowRank(jnp.zeros((*batch, m, rank)), jnp.zeros((*batch, rank, n)))
    empty = empty.truncate(rank)
    size = sum(x.nbytes for x in empty)
    return Cache(empty, jaxqlp.QLP.add_rows, jaxqlp.QLP.reconstruct, size)


def rounded(shape: tuple[int, ...], heads: int, bits: int) -> Cache:
    """Integers, with a 16-bit scale for each token and head; simulated in floats."""

    def append(cache: Array, block: Array, start: Array) -> Array:
        if bits < 32:
            groups = block.reshape(*block.shape[:2], heads, -1)
            step = abs(groups).max(axis=-1, keepdims=True) / (2 ** (bits - 1) - 1)
            step = jnp.maximum(step, 1e-4).astype(jnp.float16).astype(block.dtype)
            block = (jnp.round(groups / step) * step).reshape(block.shape)
        return lax.dynamic_update_slice_in_dim(cache, block, start, 1)

    size = shape[0] * shape[1] * (shape[2] * bits / 8 + 2 * heads * (bits < 32))
    return Cache(jnp.zeros(shape), append, lambda cache: cache, size)


def decode(
    model: gpt2.GPT2, cache: Cache, params: Any, held: Any, ids: Array, start: Array
) -> tuple[Any, Array]:
    """The caches after some more tokens, and the loss of predicting each one's next.

    These tokens see each other exactly, and the earlier ones through the cache.
    """
    count, norm = len(ids) - 1, nn.LayerNorm(model.epsilon).apply
    places, words = start + jnp.arange(count), params["wte"]["embedding"]

    def dense(weights: dict, x: Array) -> Array:
        return x @ weights["kernel"] + weights["bias"]

    def layer(x: Array, own: tuple) -> tuple[Array, Any]:
        weights, held = own
        joined = dense(weights["attn"]["c_attn"], norm({"params": weights["ln_1"]}, x))
        parts = joined.reshape(count, 3, -1).swapaxes(0, 1)
        seen = lax.dynamic_update_slice_in_dim(cache.read(held), parts[1:], start, 1)
        q, k, v = (y.reshape(len(y), model.heads, -1) for y in (parts[0], *seen))
        is_past = jnp.arange(len(k)) <= places[:, None]
        mixed = jax.nn.dot_product_attention(q, k, v, mask=is_past[None])
        x += dense(weights["attn"]["c_proj"], mixed.reshape(x.shape))
        feed = partial(gpt2.FeedForward(model.hidden).apply, {"params": weights["mlp"]})
        x += feed(norm({"params": weights["ln_2"]}, x))
        return x, cache.append(held, parts[1:], start)

    x = words[ids[:-1]] + params["wpe"]["embedding"][places]
    x, held = lax.scan(layer, x, (params["layers"], held))
    logits = norm({"params": params["ln_f"]}, x) @ words.T
    return held, -jax.nn.log_softmax(logits)[jnp.arange(count), ids[1:]]


def perplexity(
    name: str, model: gpt2.GPT2, params: Any, cache: Cache, texts: list, chunk: int
) -> float:
    """Over texts that each begin with an empty cache."""
    step, losses = jax.jit(partial(decode, model, cache)), []
    empty = jax.tree.map(lambda x: jnp.stack([x] * model.layers), cache.empty)
    chunks = [(ids, i) for ids in texts for i in range(0, len(ids) - 1, chunk)]
    held = empty
    for ids, i in tqdm(chunks, desc=name, leave=False):
        held, found = step(params, held if i else empty, ids[i : i + chunk + 1], i)
        losses.append(np.asarray(found))
    return float(np.exp(np.mean(losses)))


def read_texts(tokenizer: Any, path: Path | None, length: int) -> list[np.ndarray]:
    """The start of the user's text, or of Python's manual and of its licence."""
    texts = [read_text(path)] if path else ["\n".join(manual()), licence()]
    found = [np.int32(tokenizer.encode(text).ids[: length + 1]) for text in texts]
    if min(map(len, found)) <= length:
        raise ValueError(f"a text must have more than {length} tokens")
    return found


def main(arguments: list[str] | None = None) -> None:
    """Print each cache's bytes and perplexity, and plot them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="distilbert/distilgpt2")
    parser.add_argument(
        "--text", type=Path, help="Python's manual and licence by default"
    )
    parser.add_argument("--tokens", type=int, default=512)
    parser.add_argument("--chunk", type=int, default=16, help="tokens for each update")
    parser.add_argument("--ranks", type=int, nargs="+", default=[16, 32, 64, 128])
    parser.add_argument("--output", type=Path, default=Path("output/kv_cache.png"))
    options = parser.parse_args(arguments)
    if not 0 < options.chunk <= options.tokens or options.tokens % options.chunk:
        parser.error("--tokens must be a positive multiple of --chunk")
    try:
        model, variables, tokenizer = gpt2.load(options.model)
        if options.tokens > model.positions:
            raise ValueError(f"--tokens must be at most {model.positions}")
        if (
            not 1
            <= min(options.ranks)
            <= max(options.ranks)
            <= min(options.tokens, model.width)
        ):
            raise ValueError(f"--ranks must be 1 to {min(options.tokens, model.width)}")
        texts = read_texts(tokenizer, options.text, options.tokens)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    params, shape = variables["params"], (2, options.tokens, model.width)
    layers = [params.pop(f"h_{i}") for i in range(model.layers)]
    params["layers"] = jax.tree.map(lambda *x: jnp.stack(x), *layers)

    kinds = {
        "rounded": {f"{b} bits": rounded(shape, model.heads, b) for b in (32, 8, 4)},
        "low rank": {f"rank {r}": low_rank(shape, r) for r in options.ranks},
    }
    figure, axis = subplots(1, 1, size=(6, 4))
    print(f"{'cache':10}{'MB':>8}{'perplexity':>12}")
    for kind, caches in kinds.items():
        points = []
        for name, cache in caches.items():
            score = perplexity(name, model, params, cache, texts, options.chunk)
            points.append((model.layers * cache.size / 1e6, score))
            print(f"{name:10}{points[-1][0]:8.2f}{score:12.2f}", flush=True)
            axis.annotate(name, points[-1], (4, 4), textcoords="offset points")
        axis.loglog(*zip(*points, strict=True), "o-", label=kind)
    axis.set(xlabel="the cache's megabytes", ylabel="perplexity")
    axis.margins(0.12)
    axis.legend()
    save_figure(figure, options.output)


if __name__ == "__main__":
    main()
