"""Shrink GPT-2's blocks by low rank, by rounding and by both, and plot perplexity."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gpt2
import jax
import jax.numpy as jnp
import numpy as np
from common import save_figure, subplots, timed
from gpt2_baselines import BLOCKS, at_one_ratio, block_weights, plain_svd, whitened_svd
from gpt2_text import BATCH, KINDS, next_token_loss, read_windows

import jaxqlp

# Each method's line in the plot. The plain SVD has none, as it would flatten the rest.
STYLES = {
    "plain SVD": None,
    "whitened SVD": "x:",
    "jaxqlp": "o-",
    "jaxqlp, no labels": "+-.",
    "rounding": "s--",
    "rounding + jaxqlp": "D-",
}
FACTORED = jaxqlp.LowRank, jaxqlp.FactoredWeight, jaxqlp.CorrectedWeight


def shrunk(
    method: str, model: gpt2.GPT2, params: Any, batches: list, options: Any
) -> Iterator:
    """The parameters at each of a method's sizes, from the smallest."""
    if method.endswith("SVD"):
        is_plain = method == "plain SVD"
        factors = (
            plain_svd(params) if is_plain else whitened_svd(model, params, batches)
        )
        yield from (at_one_ratio(params, factors, x) for x in sorted(options.sizes))
        return
    loss = None if method.endswith("no labels") else next_token_loss
    calibrate = partial(
        jaxqlp.calibrate, model.apply, params, batches, loss=loss, where=BLOCKS
    )
    compress = partial(
        jaxqlp.compress, jax.random.key(0), params, damping=options.damping
    )
    if method.startswith("jaxqlp"):
        seen = calibrate()
        for size in sorted(options.sizes):
            yield compress(budget=size, calibration=seen, pivoted=True)
        return
    rank, group = options.rank or max(model.width // 48, 1), options.group or None
    for bits in sorted(options.bits):
        base = jaxqlp.quantize(
            model.apply, params, batches[0], bits=bits, group=group, where=BLOCKS
        )
        if method == "rounding":
            yield base
        else:
            yield compress(rank=rank, calibration=calibrate(base=base), base=base)


def in_16_bits(params: Any) -> Any:
    """Round the factors to bfloat16, as they would be stored."""

    def rounded(W: Any) -> Any:
        return W.astype(jnp.bfloat16).astype(W.dtype) if isinstance(W, FACTORED) else W

    return jax.tree.map(rounded, params, is_leaf=lambda W: isinstance(W, FACTORED))


def block_bits(params: Any) -> int:
    """What the blocks' matrices take, at 16 bits for each floating-point number."""
    parts = jax.tree.leaves(
        block_weights(params), lambda x: isinstance(x, jaxqlp.Quantized)
    )
    return sum(
        x.bits * x.values.size + 16 * x.scale.size
        if isinstance(x, jaxqlp.Quantized)
        else 16 * x.size
        for x in parts
    )


def parse(
    arguments: list[str] | None,
) -> tuple[argparse.ArgumentParser, argparse.Namespace]:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("model", nargs="?", default="distilbert/distilgpt2", help="a name or a folder")
    add("--sizes", type=float, nargs="+", default=[0.5, 0.6, 0.8], help="fractions")
    add("--methods", nargs="+", choices=list(STYLES), default=list(STYLES))
    add("--bits", type=int, nargs="+", choices=range(2, 9), default=[3, 4])
    add("--group", type=int, default=64, help="to share a scale; 0 for a whole output")
    add("--rank", type=int, default=0, help="that corrects rounding; 16 at width 768")
    add("--text", type=Path, help="to calibrate on two thirds of, and score the rest")
    add("--other-text", type=Path, help="of another kind, only to score")
    add("--windows", type=int, default=32, help="to calibrate on; a quarter to score")
    add("--tokens", type=int, default=256, help="in each window")
    add("--damping", type=float, help="as in jaxqlp.compress")
    add("--output", type=Path, default=Path("output/gpt2.png"))
    options = parser.parse_args(arguments)
    if not all(0 < size <= 1 for size in options.sizes):
        parser.error("each size must be a fraction in (0, 1]")
    if min(options.group, options.rank) < 0:
        parser.error("--group and --rank cannot be negative")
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

    def report(name: str, small: Any, making: str) -> list[float]:
        scores = [
            np.exp(np.mean([loss(small, ids, start) for ids in text]))
            for (_, start), text in texts.items()
        ]
        size = block_bits(small) / block_bits(params)
        program = blocks.lower(small, batches[0]).compile()
        flops = program.cost_analysis()["flops"] / 1e9
        running = timed(partial(program, small, batches[0]), repeats=3)[1]
        print(
            f"{name:19}{size:7.1%}{''.join(f'{x:10.1f}' for x in scores)}{flops:9.1f}"
            f"{16 * size:7.2f}{making:>10}{1000 * running:7.0f} ms",
            flush=True,
        )
        return [16 * size, *scores]

    spans = [(kind, f"{start}-{x[0].shape[1]}") for (kind, start), x in texts.items()]
    kinds, places = (
        "".join(f"{x:>10}" for x in row) for row in zip(*spans, strict=True)
    )
    print(f"Perplexity, and the blocks' cost for {BATCH} x {options.tokens} tokens")
    print("A method's first time includes the work that its sizes share")
    print(f"{'text':26}{kinds}")
    print(
        f"{'positions':22}size{places}{'GFLOP':>9}{'bits':>7}{'making':>10}{'blocks':>10}"
    )
    original = report("original", params, "")
    curves: dict[str, list] = {name: [] for name in options.methods}
    for name, points in curves.items():
        following = partial(next, shrunk(name, model, params, batches, options), None)
        while (made := timed(following, repeats=0))[0] is not None:
            points.append(report(name, in_16_bits(made[0]), f"{made[1]:.1f} s"))
    plot(curves, original, spans, options.output)


def plot(
    curves: dict[str, list], original: list[float], spans: list, path: Path
) -> None:
    """A column for each kind of text, and a row for each span of positions."""
    rows = len(spans) // len(KINDS)
    figure, axes = subplots(rows, len(KINDS), size=(9, 1 + 3 * rows))
    axes = axes.T.ravel()
    for column, (axis, (kind, span)) in enumerate(zip(axes, spans, strict=True), 1):
        for name, points in curves.items():
            if style := STYLES[name]:
                axis.semilogy(*np.array(points)[:, [0, column]].T, style, label=name)
        axis.axhline(original[column], color="grey", linewidth=1, label="original")
        axis.set_title(f"{kind.capitalize()} text, positions {span}")
        axis.set(xlabel="bits for each weight", ylabel="perplexity")
    axes[0].legend()
    save_figure(figure, path)


if __name__ == "__main__":
    main()
