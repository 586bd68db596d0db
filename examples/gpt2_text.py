"""Windows of text to calibrate GPT-2 on, and others to score it by."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from hub import licence, manual, read_text
from tokenizers import Tokenizer

BATCH = 2  # windows; the logits of one take 50 MB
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
        pieces, separator = manual(), "\n"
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
