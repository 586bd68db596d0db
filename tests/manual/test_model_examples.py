"""The model examples run on tiny models, with no download."""

import importlib
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from safetensors.numpy import save_file
from tokenizers import Tokenizer, models, pre_tokenizers

from tests.helpers import normal
from tests.manual.test_examples import numbers


def write_tiny_bert(folder, words, width=32):
    shapes = {
        f"embeddings.{kind}_embeddings": (40, width)
        for kind in ("word", "position", "token_type")
    }
    parts = "self.query", "self.key", "self.value", "output.dense"
    linears = [
        *(f"attention.{part}" for part in parts),
        "intermediate.dense",
        "output.dense",
    ]
    shapes |= {f"encoder.layer.0.{name}": (width, width) for name in linears}
    norms = "embeddings", "encoder.layer.0.attention.output", "encoder.layer.0.output"
    shapes |= {f"{name}.LayerNorm": (width,) for name in norms}
    tensors = {}
    for seed, (name, shape) in enumerate(shapes.items()):
        tensors[f"bert.{name}.weight"] = (
            normal(shape, seed=seed) / 4 if shape[1:] else np.ones(shape, "f4")
        )
        tensors[f"bert.{name}.bias"] = np.zeros(width, "f4")
    save_file(tensors, folder / "model.safetensors")
    (folder / "config.json").write_text(
        json.dumps({"num_hidden_layers": 1, "num_attention_heads": 2})
    )
    write_tokenizer(folder, words)


def write_tokenizer(folder, words):
    tokenizer = Tokenizer(
        models.WordLevel({w: i for i, w in enumerate(words)}, words[0])
    )
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer.save(str(folder / "tokenizer.json"))


def test_compress_bert(run, tmp_path):
    words = list("abcdefgh")
    write_tiny_bert(tmp_path, words)
    rng = np.random.default_rng(0)
    Path("text").write_text(
        "\r\n".join(" ".join(rng.choice(words, 4)) for _ in range(60)), "utf-8-sig"
    )
    text = run("compress_bert", ".", "--text", "text", "--ranks", 8)
    svd, informed = (numbers(text, name)[:3] for name in ("full SVD", "calibrated"))
    assert svd[:2] == informed[:2] == [8, 50] and svd[2] < informed[2] <= 1
    assert "like like long unlike unlike long" in " ".join(text.split())
    for name in ("inputs only", "by budget"):
        _, size, *cosines = numbers(text, name)[:6]
        assert 45 < size <= 50 and svd[2] < cosines[0] and max(cosines) <= 1
    assert numbers(text, "worst layer:")[0] < 2
    with pytest.raises(SystemExit):
        run("compress_bert", "missing")


def write_tiny_gpt2(folder, words, width=16):
    shapes = {"wte": (len(words), width), "wpe": (8, width)}
    linears = "attn.c_attn", "attn.c_proj", "mlp.c_fc", "mlp.c_proj"
    shapes |= {f"h.0.{name}": (width, width) for name in linears}
    shapes |= {"h.0.attn.c_attn": (width, 3 * width)}
    shapes |= dict.fromkeys(("h.0.ln_1", "h.0.ln_2", "ln_f"), (width,))
    tensors = {"transformer.h.0.attn.bias": np.tri(8, dtype="f4")}
    for seed, (name, shape) in enumerate(shapes.items()):
        tensors[f"transformer.{name}.weight"] = normal(shape, seed=seed) / 2
        if not name.startswith("w"):
            tensors[f"transformer.{name}.bias"] = np.zeros(shape[-1], "f4")
    save_file(tensors, folder / "model.safetensors")
    sizes = {"n_embd": width, "n_inner": width, "n_layer": 1, "n_head": 2}
    settings = sizes | {"vocab_size": len(words), "n_positions": 8}
    (folder / "config.json").write_text(json.dumps(settings))
    write_tokenizer(folder, words)


def test_compress_gpt2(run, tmp_path):
    words = list("abcdefgh")
    write_tiny_gpt2(tmp_path, words)
    Path("text").write_text(" ".join(np.random.default_rng(0).choice(words, 200)))
    texts = "--text", "text", "--other-text", "text"
    text = run("compress_gpt2", ".", *texts, "--tokens", 8, "--sizes", 0.8)
    original, *rows = (
        numbers(text, f"{name}  ")[:2]
        for name in ("original", "plain SVD", "whitened SVD", "jaxqlp")
    )
    assert original[0] == 100 and all(70 < size <= 80 for size, _ in rows)
    assert all(0.5 < perplexity / original[1] < 2 for _, perplexity in rows)
    with pytest.raises(SystemExit):
        run("compress_gpt2", ".", *texts, "--tokens", 9)


def test_compress_gpt2_scores_the_whole_context(run, tmp_path):
    words = list("abcdefgh")
    write_tiny_gpt2(tmp_path, words)
    ids = np.random.default_rng(0).choice(8, (2, 200))
    for name, row in zip(("text", "other"), ids, strict=True):
        Path(name).write_text(" ".join(words[i] for i in row))
    options = "--text", "text", "--other-text", "other", "--tokens", 4, "--sizes", 0.8
    text = run("compress_gpt2", ".", *options, "--methods", "jaxqlp, no labels")
    assert "size 0-4 4-8 0-4 4-8 GFLOP" in " ".join(text.split())
    original, found = (numbers(text, f"{x}  ")[1:5] for x in ("original", "no labels"))
    assert np.allclose(np.log(found), np.log(original), atol=np.log(2))

    model, params, _ = importlib.import_module("gpt2").load(".")
    contexts = ids[1, :32].reshape(4, 8)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        logs = np.asarray(jax.nn.log_softmax(model.apply(params, contexts)))
    later = np.take_along_axis(logs[:, 4:7], contexts[:, 5:, None], axis=-1)
    assert abs(original[3] - np.exp(-later.mean())) < 0.06
    with pytest.raises(SystemExit):
        run("compress_gpt2", ".", *options, "--damping", -1)


def test_compress_gpt2_corrects_rounding(run, tmp_path):
    words = list("abcdefgh")
    write_tiny_gpt2(tmp_path, words)
    Path("text").write_text(" ".join(np.random.default_rng(0).choice(words, 200)))
    options = "--text", "text", "--other-text", "text", "--tokens", 8, "--bits", 3
    methods = "--methods", "rounding", "rounding + jaxqlp"
    text = run("compress_gpt2", ".", *options, *methods, "--group", 8, "--rank", 2)
    original, rounded, both = (
        numbers(text, f"{name}  ") for name in ("original", "rounding", "+ jaxqlp")
    )
    factors = 16 * 2 * (3 * 32 + 64) / (6 * 16 * 16)
    assert rounded[4] == 3 + 16 / 8 and abs(both[4] - rounded[4] - factors) < 0.01
    assert 0.5 < both[1] / original[1] < 2
    with pytest.raises(SystemExit):
        run("compress_gpt2", ".", *options, "--group", -1)


def test_kv_cache(run, tmp_path):
    words = list("abcdefgh")
    write_tiny_gpt2(tmp_path, words)
    ids = np.random.default_rng(0).integers(8, size=9)
    Path("text").write_text(" ".join(words[i] for i in ids))
    sizes = "--tokens", 8, "--chunk", 2
    text = run("kv_cache", ".", "--text", "text", *sizes, "--ranks", 1, 8)
    model, params, _ = importlib.import_module("gpt2").load(".")
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        scores = jax.nn.log_softmax(model.apply(params, ids[None, :-1])[0])
    whole = np.exp(-np.mean(np.asarray(scores)[np.arange(8), ids[1:]]))
    for name in ("32 bits", "rank 8"):
        assert numbers(text, name)[1] == pytest.approx(whole, abs=0.01)
    assert numbers(text, "rank 1")[1] != pytest.approx(whole, abs=0.01)
    with pytest.raises(SystemExit):
        run("kv_cache", ".", "--text", "text", *sizes, "--ranks", 9)


def test_optimisers(run):
    text = run("optimisers", "--steps", 20, "--layers", 1, "--rank", 8)
    rows = {name: numbers(text, name) for name in ("AdamW", "Muon", "Dion", "PowerSGD")}
    assert all(loss < 4 for loss, *_ in rows.values())
    # Attention's four and the positions, then the feed-forward's two and the bytes.
    sides = [(64, 64)] * 5 + [(64, 256)] * 3
    saved = 4 * sum(m * n - 8 * (m + n) for m, n in sides) / 1e3
    assert rows["AdamW"][2] - rows["PowerSGD"][2] == pytest.approx(saved, abs=1)
    assert rows["Dion"][1] < rows["AdamW"][1]
    tuned = importlib.import_module("optimisers").tuned
    for best in (0.0025, 0.01, 0.08):
        assert tuned(lambda rate, best=best: abs(np.log(rate / best))) == best
