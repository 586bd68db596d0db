"""Two SVDs to compare with, which find their factors without this library."""

import re
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import gpt2
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

import jaxqlp

BLOCKS = r"/h_\d+/.*kernel$"


def block_weights(params: Any) -> dict[str, Any]:
    """The blocks' matrices by path, dense or compressed."""
    flat = flatten_dict(params, sep="/")
    return {path: W for path, W in flat.items() if re.search(BLOCKS, path)}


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
