"""The benchmark's inputs, made once and kept as .npy files for the workers."""

import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

CACHE = Path(os.environ.get("JAXQLP_BENCHMARK_CACHE", "output/matrices"))


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function where it cannot leave threads, caches or a device claimed."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def matrix(name: str, shape: tuple[int, ...] = (), dtype: str = "float32") -> Path:
    """The file of a gallery matrix, or of one that `_make` names."""
    path = CACHE / f"{'-'.join([name, *map(str, shape), dtype])}.npy"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        if dtype == "float32" and name in ("pds", "eds"):
            np.save(path, np.load(matrix(name, shape, "float64")).astype(dtype))
        else:
            in_fresh_process(_write, path, name, shape, dtype)
    return path


def weight(model: Path | None) -> Path:
    """The file of a feed-forward weight: a BERT folder's, or else distilgpt2's."""
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    if model is None:
        file = hf_hub_download("distilbert/distilgpt2", "model.safetensors")
    else:
        file = str(model / "model.safetensors")
    endings = ("h.2.mlp.c_fc.weight", "layer.0.intermediate.dense.weight")
    with safe_open(file, "numpy") as tensors:
        name = next(name for name in tensors.keys() if name.endswith(endings))  # noqa: SIM118
        CACHE.mkdir(parents=True, exist_ok=True)
        np.save(CACHE / "weight.npy", tensors.get_tensor(name).astype(np.float32))
    return CACHE / "weight.npy"


def sparse_matrix(m: int, n: int, entries: int) -> Path:
    """The file of a CSR matrix with random entries, whose columns decay in size."""
    path = CACHE / f"sparse-{m}-{n}-{entries}.npz"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng(1)
        rows, columns = (rng.integers(s, size=entries, dtype=np.int32) for s in (m, n))
        values = rng.standard_normal(entries) * 100 / (1 + rng.permutation(n))[columns]
        A = scipy.sparse.csr_array((values.astype(np.float32), (rows, columns)), (m, n))
        scipy.sparse.save_npz(path, A, compressed=False)
    return path


def cached(make: Callable, *arguments: Any, suffix: str = ".npy") -> Path:
    """The file of `make(*arguments)`; ".npz" if that is sparse."""
    path = CACHE / ("-".join([make.__name__, *map(str, arguments)]) + suffix)
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        save = scipy.sparse.save_npz if suffix == ".npz" else np.save
        save(path, make(*arguments))
    return path


def best_error(path: Path, k: int) -> float:
    """The relative Frobenius error of the truncated SVD."""
    values = np.linalg.svdvals(np.load(path).astype(np.float64))
    return float(np.linalg.norm(values[..., k:]) / np.linalg.norm(values))


def _write(path: Path, name: str, shape: tuple[int, ...], dtype: str) -> None:
    np.save(path, np.ascontiguousarray(_make(name, shape), dtype))


def _make(name: str, shape: tuple[int, ...]) -> Any:
    import jax
    from skimage import color, data

    from jaxqlp import gallery

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    key = jax.random.key(1)
    if name in ("pds", "eds"):
        return getattr(gallery, name)(key, shape[0])
    if name in ("heat", "phillips"):
        return getattr(gallery, name)(shape[0])
    if name == "photograph":
        return color.rgb2gray(data.retina())
    if name == "tiles":  # of the photograph, at random places
        count, m, n = shape
        photograph, rng = _make("photograph", ()), np.random.default_rng(1)
        corners = rng.integers(200, [1200 - m, 1200 - n], (count, 2))
        return [photograph[i : i + m, j : j + n] for i, j in corners]
    if name == "mixed":  # of every five tiles, one is blank and one has rank 3
        tiles = np.array(_make("tiles", shape))
        U, S, Vh = np.linalg.svd(tiles[1::5], full_matrices=False)
        tiles[::5], tiles[1::5] = 0, (U[..., :3] * S[:, None, :3]) @ Vh[:, :3]
        return tiles
    if name == "normal":
        return np.random.default_rng(1).standard_normal(shape, np.float32)
    values = np.arange(1, min(shape[-2:]) + 1) ** {"slow": -1.0, "slower": -0.5}[name]
    keys = jax.random.split(key, int(np.prod(shape[:-2])))
    return np.reshape(
        [gallery.with_spectrum(k, values, shape[-2:]) for k in keys], shape
    )
