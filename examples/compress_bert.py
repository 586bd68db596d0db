"""Compress a BERT encoder's linear layers, and see what its embeddings lose."""

import argparse
import re
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import bert
import jax
import jax.numpy as jnp
import numpy as np
from common import save_figure, subplots, timed
from hub import licence, read_text
from tqdm import tqdm

import jaxqlp

LINEAR = r"^encoder\..*(query|key|value|dense)\.weight$"
MODEL = "sentence-transformers/all-MiniLM-L6-v2"
TOKENS = 32
LONG = 128  # tokens in a passage, which is longer than any calibrated sentence
BATCH = 64  # sentences


def read_sentences(path: Path | None) -> list[str]:
    """A file's distinct lines, or else sentences of Python's language reference."""
    if path is None:
        text = " ".join(" ".join(topics.values()).split())
        found = re.findall(r"[A-Z][a-z][a-z ,]{40,160}\.", text)
    else:
        found = read_text(path).splitlines()
    sentences = sorted({line.strip() for line in found} - {""})
    if len(sentences) < 2:
        raise ValueError("at least two distinct sentences are needed, one on each line")
    return [sentences[i] for i in np.random.default_rng(0).permutation(len(sentences))]


def other_sentences(path: Path | None) -> list[str]:
    """A file's distinct lines, or else the sentences of Python's licence, if found."""
    if path is not None:
        return read_sentences(path)
    try:
        return re.split(r"(?<=\.)\s+", licence())
    except ValueError:
        return []


def passages(sentences: list[str], length: int) -> list[str]:
    """The same text in pieces of `length` words, which is at least as many tokens."""
    words = " ".join(sentences).split()
    starts = range(0, max(len(words) - length, 0) + 1, length)
    return [" ".join(words[i : i + length]) for i in starts]


@partial(jax.jit, static_argnums=1)
def svd_factors(W: jax.Array, rank: int) -> jaxqlp.LowRank:
    """The truncated SVD, as the yardstick."""
    U, S, Vh = jnp.linalg.svd(W, full_matrices=False)
    return jaxqlp.LowRank(U[:, :rank] * S[:rank], Vh[:rank])


def by_svd(params: dict[str, Any], rank: int) -> dict[str, Any]:
    """Replace the matrices that `compress` would."""
    return params | {
        name: svd_factors(W, rank)
        for name, W in params.items()
        if re.search(LINEAR, name) and rank * sum(W.shape) < W.size
    }


def linear_size(params: dict[str, Any]) -> int:
    """The number of parameters in the linear layers' matrices."""
    chosen = [W for name, W in params.items() if re.search(LINEAR, name)]
    return sum(x.size for x in jax.tree.leaves(chosen))


def worst_excess(params: dict[str, Any], small: dict[str, Any]) -> float:
    """The most by which any layer's error exceeds the truncated SVD's."""

    def excess(W: np.ndarray, new: jaxqlp.LowRank) -> float:
        best = np.linalg.norm(np.linalg.svdvals(W)[new.rank :])
        return np.linalg.norm(W - new.reconstruct()) / best - 1

    shrunk = [name for name, W in small.items() if isinstance(W, jaxqlp.LowRank)]
    return max((excess(np.asarray(params[n]), small[n]) for n in shrunk), default=0)


def main(arguments: list[str] | None = None) -> None:
    """Print similarity, size and times for each method and rank, and plot them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default=MODEL, help="a name or a folder")
    parser.add_argument("--text", type=Path, help="UTF-8, one sentence on each line")
    parser.add_argument("--other-text", type=Path, help="of another kind, to score")
    parser.add_argument("--ranks", type=int, nargs="+", default=[32, 64, 128])
    parser.add_argument("--sentences", type=int, default=512, help="at most, in all")
    parser.add_argument("--damping", type=float, help="as in jaxqlp.compress")
    parser.add_argument("--output", type=Path, default=Path("output/bert.png"))
    options = parser.parse_args(arguments)
    if options.damping is not None and not 0 <= options.damping < np.inf:
        parser.error("--damping must be finite, and zero or positive")
    try:
        params, config, tokenizer = bert.load(options.model)
        sentences = read_sentences(options.text)[: options.sentences]
        others = other_sentences(options.other_text)[: options.sentences // 2]
    except (OSError, ValueError) as error:
        parser.error(str(error))
    calibration, texts = bert.tokenise(tokenizer, sentences[::2], TOKENS), {}
    long = min(LONG, len(params["embeddings.position_embeddings.weight"]))
    for kind, lines in (("like", sentences[1::2]), ("unlike", others)):
        if lines:
            texts[kind] = bert.tokenise(tokenizer, lines, TOKENS)
            texts[f"{kind} long"] = bert.tokenise(
                tokenizer, passages(lines, long), long
            )

    def apply(params: Any, batch: tuple[jax.Array, jax.Array]) -> jax.Array:
        return bert.forward(params, config, *batch)

    starts = range(0, len(calibration[0]), BATCH)
    batches = [tuple(x[i : i + BATCH] for x in calibration) for i in starts]
    calibrate = partial(
        jaxqlp.calibrate, apply, params, batches, where=LINEAR, mask=lambda b: b[1]
    )
    seen, inputs_only = calibrate(), calibrate(gradients=False)
    embed = jax.jit(jaxqlp.factored(apply))
    originals = {kind: embed(params, batch) for kind, batch in texts.items()}
    compress = partial(
        jaxqlp.compress, jax.random.key(0), params, where=LINEAR, progress=False
    )
    informed = partial(compress, damping=options.damping)

    def by_budget(rank: int) -> dict[str, Any]:
        """The size that one rank for all gives, spent where it helps most."""
        size = linear_size(jax.eval_shape(partial(by_svd, rank=rank), params))
        return informed(budget=size / linear_size(params), calibration=seen)

    methods: dict[str, Callable] = {
        "full SVD": partial(by_svd, params),
        "compress": compress,
        "compress, inputs only": partial(informed, calibration=inputs_only),
        "compress, calibrated": partial(informed, calibration=seen),
        "compress, by budget": by_budget,
    }

    counts = ", ".join(f"{len(x)} {kind}" for kind, x in originals.items())
    seconds = timed(partial(embed, params, texts["like"]))[1]
    print(f"{len(calibration[0])} sentences to calibrate; held out: {counts}")
    print("Cosine similarity to the original's embeddings")
    kinds, ones = (
        "".join(f"{x:>12}" for x in row) for row in (texts, [1] * len(texts))
    )
    print(f"{'rank':>27}{'size':>8}{kinds}{'compress':>11}{'inference':>11}")
    print(f"{'original':27}{1:8.1%}{ones}{'':11}{seconds:9.2f} s")
    curves: dict[str, list] = {name: [] for name in methods}
    for rank, name in tqdm(list(product(options.ranks, methods)), leave=False):
        small, making = timed(partial(methods[name], rank=rank))
        running = timed(partial(embed, small, texts["like"]))[1]
        size = linear_size(small) / linear_size(params)
        cosines = [
            float(jnp.mean(jnp.sum(embed(small, batch) * originals[kind], axis=1)))
            for kind, batch in texts.items()
        ]
        curves[name].append((100 * size, cosines[0]))
        scores = "".join(f"{x:12.3f}" for x in cosines)
        tqdm.write(
            f"{name:22}{rank:5}{size:8.1%}{scores}{making:9.2f} s{running:9.2f} s"
        )
        if name == "compress":
            tqdm.write(f"  worst layer: {worst_excess(params, small):.2%} over the SVD")

    figure, axis = subplots(1, 1, size=(6.5, 4.2))
    styles = "s-", "x--", "v:", "o-", "+-."
    for (name, points), style in zip(curves.items(), styles, strict=True):
        axis.plot(*zip(*points, strict=True), style, label=name)
    axis.set_xlabel("size of the linear layers (%)")
    axis.set_ylabel("cosine similarity to the original")
    axis.set_title("Sentence embeddings of held-out text")
    axis.legend()
    save_figure(figure, options.output)


if __name__ == "__main__":
    main()
