"""Compress GPT-2's blocks in three calls, and plot perplexity against size."""

import argparse
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import flax.linen as nn
import gpt2
import jax
import jax.numpy as jnp
import numpy as np
from common import save_figure, subplots, timed
from flax.traverse_util import flatten_dict, unflatten_dict
from hub import licence, prose, read_text
from tokenizers import Tokenizer

import jaxqlp

BLOCKS = r"/h_\d+/.*kernel$"
BATCH = 2  # windows; the logits of one take 50 MB
METHODS = "plain SVD", "whitened SVD", "jaxqlp", "jaxqlp, no labels"
KINDS = "like", "unlike"


def windows(ids: list[int], count: int, length: int) -> list[np.ndarray]:
    """Batches of the first `count` consecutive windows, or of as many as there are."""
    count = min(count, len(ids) // length) // BATCH * BATCH
    if count < BATCH:
        raise ValueError(f"a text is too short for {BATCH} windows of {length} tokens")
    return list(np.array(ids[: count * length], np.int32).reshape(-1, BATCH, length))


def contexts(ids: list[int], count: int, length: int) -> list[np.ndarray]:
    """Up to `count` long windows, one to a batch. A shorter text makes a single one."""
    length = min(length, len(ids))
    count = min(count, len(ids) // length)
    return list(np.array(ids[: count * length], np.int32).reshape(-1, 1, length))


def read_windows(
    tokenizer: Tokenizer, positions: int, options: argparse.Namespace
) -> tuple[list, dict]:
    """Batches to calibrate on, and batches to score by kind of text and first position.

    Windows as long as the calibration's are scored whole, and windows that fill the
    model's context from there on.
    """
    if options.text:
        pieces, separator = read_text(options.text).split(" "), " "
    else:
        pieces, separator = prose("\n\n".join(topics.values())), "\n"
    cut, scored = 2 * len(pieces) // 3, max(options.windows // 4, BATCH)
    other = read_text(options.other_text) if options.other_text else licence()
    first, *held_out = (
        tokenizer.encode(text).ids
        for text in (separator.join(pieces[:cut]), separator.join(pieces[cut:]), other)
    )
    texts = {}
    for kind, ids in zip(KINDS, held_out, strict=True):
        texts[kind, 0] = windows(ids, scored, options.tokens)
        if positions > options.tokens + 1:
            texts[kind, options.tokens] = contexts(ids, scored // 2, positions)
    return windows(first, options.windows, options.tokens), texts


def next_token_loss(logits: jax.Array, ids: jax.Array, start: int = 0) -> jax.Array:
    """The mean cross-entropy of the predictions from one position on."""
    chosen = jnp.take_along_axis(logits[:, :-1], ids[:, 1:, None], axis=-1)[..., 0]
    return jnp.mean((jax.nn.logsumexp(logits, axis=-1)[:, :-1] - chosen)[:, start:])


def block_weights(params: Any) -> dict[str, Any]:
    """The blocks' matrices by path, dense or compressed."""
    flat = flatten_dict(params, sep="/")
    return {path: W for path, W in flat.items() if re.search(BLOCKS, path)}


def block_size(params: Any) -> int:
    """How many numbers the blocks' matrices take."""
    return sum(x.size for x in jax.tree.leaves(block_weights(params)))


def at_one_ratio(params: Any, factors: dict[str, tuple], size: float) -> Any:
    """Cut each matrix to the same fraction of its size, as published methods do."""
    flat = flatten_dict(params, sep="/")
    for path, (left, right) in factors.items():
        rank = max(int(size * flat[path].size / sum(flat[path].shape)), 1)
        flat[path] = jaxqlp.LowRank(*map(jnp.asarray, (left[:, :rank], right[:rank])))
    return unflatten_dict(flat, sep="/")


def plain_svd(params: Any) -> dict[str, tuple]:
    """The factors of each matrix's SVD."""
    factors = {}
    for path, W in block_weights(params).items():
        U, S, Vh = map(np.asarray, jnp.linalg.svd(W, full_matrices=False))
        factors[path] = U * S, Vh
    return factors


def input_grams(model: gpt2.GPT2, params: Any, batches: list) -> dict[str, np.ndarray]:
    """XᵀX for the inputs X of each dense layer, recorded without this library."""

    @jax.jit
    def grams(params: Any, ids: jax.Array) -> dict[str, jax.Array]:
        found = {}

        def record(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
            if isinstance(context.module, nn.Dense):
                X = args[0].reshape(-1, args[0].shape[-1])
                found["/".join(["params", *context.module.path, "kernel"])] = X.T @ X
            return call(*args, **kwargs)

        with nn.intercept_methods(record):
            model.apply(params, ids, logits=False)
        return found

    total: dict[str, Any] = {}
    for ids in batches:
        for path, gram in grams(params, ids).items():
            total[path] = total.get(path, 0) + np.asarray(gram)
    return total


def whitened_svd(model: gpt2.GPT2, params: Any, batches: list) -> dict[str, tuple]:
    """The factors that minimise ‖X W − X Ŵ‖, as SVD-LLM's first stage does.

    They project on the right singular vectors of X W, which are found in float64.
    """
    factors, grams = {}, input_grams(model, params, batches)
    for path, weight in block_weights(params).items():
        W = np.asarray(weight, np.float64)
        Q, R = np.linalg.qr(W.T)  # keeps the eigenproblem as small as W's short side
        V = Q @ np.linalg.eigh(R @ grams.pop(path) @ R.T)[1][:, ::-1]
        factors[path] = np.float32(W @ V), np.float32(V.T)
    return factors


def prepare(
    method: str, model: gpt2.GPT2, params: Any, batches: list, damping: float | None
) -> Callable:
    """Do the work that all sizes share, and return a function of the size."""
    if method == "plain SVD":
        return partial(at_one_ratio, params, plain_svd(params))
    if method == "whitened SVD":
        return partial(at_one_ratio, params, whitened_svd(model, params, batches))
    loss = next_token_loss if method == "jaxqlp" else None
    seen = jaxqlp.calibrate(model.apply, params, batches, loss=loss, where=BLOCKS)
    return lambda size: jaxqlp.compress(
        jax.random.key(0),
        params,
        budget=size,
        calibration=seen,
        damping=damping,
        pivoted=True,
    )


def parse(
    arguments: list[str] | None,
) -> tuple[argparse.ArgumentParser, argparse.Namespace]:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("model", nargs="?", default="distilbert/distilgpt2", help="a name or a folder")
    add("--sizes", type=float, nargs="+", default=[0.5, 0.6, 0.8], help="fractions")
    add("--methods", nargs="+", choices=METHODS, default=METHODS)
    add("--text", type=Path, help="to calibrate on two thirds of, and score the rest")
    add("--other-text", type=Path, help="of another kind, only to score")
    add("--windows", type=int, default=32, help="to calibrate on; a quarter to score")
    add("--tokens", type=int, default=256, help="in each window")
    add("--damping", type=float, help="as in jaxqlp.compress")
    add("--output", type=Path, default=Path("output/gpt2.png"))
    options = parser.parse_args(arguments)
    if not all(0 < size <= 1 for size in options.sizes):
        parser.error("each size must be a fraction in (0, 1]")
    if options.damping is not None and not 0 <= options.damping < np.inf:
        parser.error("--damping must be finite, and zero or positive")
    return parser, options


def main(arguments: list[str] | None = None) -> None:
    """Print perplexities, flops and times for each method and size, and plot them."""
    parser, options = parse(arguments)
    try:
        model, params, tokenizer = gpt2.load(options.model)
        if not 2 <= options.tokens <= model.positions:
            raise ValueError(f"--tokens must be between 2 and {model.positions}")
        batches, texts = read_windows(tokenizer, model.positions, options)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    apply = jaxqlp.factored(model.apply)
    blocks = jax.jit(partial(apply, logits=False))

    @partial(jax.jit, static_argnums=2)
    def loss(params: Any, ids: jax.Array, start: int) -> jax.Array:
        return next_token_loss(apply(params, ids), ids, start)

    def report(name: str, params: Any, size: float, making: str) -> list[float]:
        scores = [
            np.exp(np.mean([loss(params, ids, start) for ids in text]))
            for (_, start), text in texts.items()
        ]
        program = blocks.lower(params, batches[0]).compile()
        flops = program.cost_analysis()["flops"] / 1e9
        running = timed(partial(program, params, batches[0]), repeats=3)[1]
        print(
            f"{name:19}{size:7.1%}{''.join(f'{x:10.1f}' for x in scores)}{flops:9.1f}"
            f"{making:>11}{1000 * running:8.0f} ms"
        )
        return [100 * size, *scores]

    spans = [(kind, f"{start}-{x[0].shape[1]}") for (kind, start), x in texts.items()]
    kinds, places = (
        "".join(f"{x:>10}" for x in row) for row in zip(*spans, strict=True)
    )
    print(f"Perplexity, and the blocks' cost for {BATCH} x {options.tokens} tokens")
    print(f"{'text':26}{kinds}")
    print(f"{'positions':22}size{places}{'GFLOP':>9}{'compress':>11}{'blocks':>11}")
    original = report("original", params, 1, "")
    curves: dict[str, list] = {name: [] for name in options.methods}
    for name, points in curves.items():
        preparing = partial(prepare, name, model, params, batches, options.damping)
        shrink, seconds = timed(preparing, repeats=0)
        print(f"Preparing {name} for all sizes took {seconds:.1f} s")
        for size in sorted(options.sizes):
            small, seconds = timed(partial(shrink, size), repeats=0)
            kept = block_size(small) / block_size(params)
            points.append(report(name, small, kept, f"{seconds:.1f} s"))
    plot(curves, original, spans, options.output)


def plot(
    curves: dict[str, list], original: list[float], spans: list, path: Path
) -> None:
    """A column for each kind of text, and a row for each span of positions."""
    rows = len(spans) // len(KINDS)
    figure, axes = subplots(rows, len(KINDS), size=(9, 1 + 3 * rows))
    axes = axes.T.ravel()
    for column, (axis, (kind, span)) in enumerate(zip(axes, spans, strict=True), 1):
        for (name, points), style in zip(
            curves.items(), ("s:", "x--", "o-", "+-."), strict=False
        ):
            axis.semilogy(*np.array(points)[:, [0, column]].T, style, label=name)
        axis.axhline(original[column], color="grey", linewidth=1, label="original")
        axis.set_title(f"Text {kind} the calibration's, positions {span}")
        axis.set(xlabel="size of the blocks' matrices (%)", ylabel="perplexity")
    axes[0].legend()
    save_figure(figure, path)


if __name__ == "__main__":
    main()
