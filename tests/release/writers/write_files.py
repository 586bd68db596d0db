"""Writes `files/`: what `save` stores in each format of its manifest.

    PYTHONPATH=<commit c13f479> python tests/release/writers/write_files.py 1
    PYTHONPATH=<the commit that added files/> \\
        python tests/release/writers/write_files.py 2

The files never change. They were written with Python 3.11 and jax 0.10.2.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxqlp

FOLDER = Path(__file__).parents[1] / "files"


def trees(number):
    X = jnp.arange(8.0).reshape(4, 2)
    W = jaxqlp.LowRank(X, X.T)
    statistics = {"inputs": {"gram": X @ X.T, "count": X[1, 0]}}
    use = jaxqlp.WeightUse(statistics, X.ravel(), (4, 2), (0,), (1,), (0,))
    if number == 2:
        return {
            "kinds": {
                "calibration": {"layer/w": use},
                "containers": (None, [], {}, (), {0.5: 1}, {(1, "a"): 2}),
                "leaves": [1j, b"\0\xff", np.int64(2**40), jnp.asarray(0.5)],
                "dtypes": [np.array(["abc"]), np.array([0.1]), np.array([1], ">i2")],
                "state": jax.tree.map(jnp.sum, W),
                "tied": [W, W],
                "function": abs,
            }
        }
    return {
        "leaves": {
            "weights": [None, W.astype(jnp.bfloat16), {7: jax.random.key(3)}],
            "values": [True, 2**70, float("nan"), "é"],
            "wide": [np.array(5_000_000_000), np.array([[0.1, 2], [3, 4]]).T],
            "odd": [np.ones(2, kind) for kind in (">f4", "U2", "M8[s]", "i4,f4")],
        },
        "calibration": {"layer/w": use},
        "state": {"w": jax.tree.map(lambda x: x.sum(0), W)},
    }


if __name__ == "__main__":
    for name, tree in trees(int(sys.argv[1])).items():
        jaxqlp.save(FOLDER / f"{name}_{sys.argv[1]}.npz", tree)
