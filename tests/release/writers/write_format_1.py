"""Writes `format_1/` and `signatures.json`. Run it on commit 0728e49 only:

    git worktree add ../format-1 0728e49
    PYTHONPATH=../format-1:. python tests/release/writers/write_format_1.py

The files stand for what users stored with that release, so they never change. A new
format gets a script and a folder of its own. These were written with Python 3.11,
jax 0.10.2, Flax 0.12.8, Optax 0.2.9 and Orbax's `StandardCheckpointer`.

Each pytree is there as a pickle and as an Orbax checkpoint. `values.npz` has their
leaves by path, and what that release computed next from the stream and the optimiser.
"""

import inspect
import json
import pickle
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp

import jaxqlp
from tests.optional import nnx

HERE = Path(__file__).parents[1]
KEY = jax.random.key(0)
A = np.float32(np.cos(np.outer(np.arange(12), [1, 2, 3])) @ np.tri(3, 8, 4))
GRADIENTS = {"w": A, "bias": A[0]}


def optimiser():
    return jaxqlp.optax.galore(0.1, KEY, rank=3, update_proj_gap=2)


def linear():
    layer = nnx.Linear(12, 8, rngs=nnx.Rngs(0))
    layer.kernel[...], layer.bias[...] = A, A[1]
    return jaxqlp.nnx.compress(KEY, layer, rank=3)


def pytrees():
    first_step = optimiser().update(GRADIENTS, optimiser().init(GRADIENTS), GRADIENTS)
    stream = jaxqlp.Stream.init(KEY, A.shape, 3, 1, dtype=A.dtype)
    return {
        "QLP": jaxqlp.rqlp(KEY, A, 3, 1),
        "CPQR": jaxqlp.cpqr(A, 3),
        "AdaptiveQLP": jaxqlp.adaptive_rqlp(KEY, A, 1e-3, 4),
        "LowRank": jaxqlp.compress(KEY, A, rank=3),
        "LowRankLinear": linear(),
        "Stream": stream.add_rows(A[:5], 0),
        "GaLoreState": first_step[1],
    }


def leaves_by_path(name, tree):
    tree = nnx.state(tree) if hasattr(tree, "iter_modules") else tree
    pairs = jax.tree.leaves_with_path(tree)
    return {name + jax.tree_util.keystr(path): np.asarray(x) for path, x in pairs}


MODULES = "jaxqlp", "jaxqlp.gallery", "jaxqlp.nnx", "jaxqlp.optax", "jaxqlp.sklearn"


def signatures(modules=MODULES):
    """Each public name's parameters as [name, kind, default]; None if not callable."""

    def parameters(x):
        if not callable(x):
            return None
        return [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(x).parameters.values()
        ]

    found = {}
    for module in map(import_module, modules):
        for name in module.__all__:
            path, x = f"{module.__name__}.{name}", getattr(module, name)
            found[path] = parameters(x)
            for member in vars(x) if inspect.isclass(x) else ():
                is_operator = member.endswith(("matmul__", "call__", "getitem__"))
                if is_operator or not member.startswith("_"):
                    found[f"{path}.{member}"] = parameters(getattr(x, member))
    return found


def main():
    folder, trees, values = HERE / "format_1", pytrees(), {}
    for name, tree in trees.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(tree))
        values |= leaves_by_path(name, tree)
    step, _ = optimiser().update(GRADIENTS, trees["GaLoreState"], GRADIENTS)
    values |= leaves_by_path("step", step)
    values |= leaves_by_path("finished", trees["Stream"].add_rows(A[5:], 5))

    # Orbax refused that release's placeholder for a parameter that is not projected.
    weights = {"w": A}
    trees["GaLoreState"] = optimiser().update(
        weights, optimiser().init(weights), weights
    )[1]
    values |= leaves_by_path("projected only", trees["GaLoreState"])
    np.savez(folder / "values.npz", **values)
    trees["LowRankLinear"] = nnx.state(trees["LowRankLinear"])
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save((folder / "orbax").resolve(), trees)

    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in signatures().items()]
    (HERE / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
