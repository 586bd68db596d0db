"""Checks that all four tools read a tree's leaves as the given matrices."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np

import jaxqlp
from jaxqlp.optax import dion, galore, powersgd
from tests.helpers import KEY, normal


def named(tree, is_leaf=None):
    pairs = jax.tree.leaves_with_path(tree, is_leaf)
    name = lambda path: jax.tree_util.keystr(path, simple=True, separator="/")  # noqa: E731
    return {name(path).removesuffix("/value"): x for path, x in pairs}


def filled(tree, seed=0):
    leaves, structure = jax.tree.flatten(tree)
    values = (normal(x.shape, seed=100 * seed + i) for i, x in enumerate(leaves))
    return structure.unflatten(map(jnp.asarray, values))


def matrices(x, axes):
    """(layers, inputs, outputs), for the last axes given as "i" and "o"."""
    letters = axes.rjust(x.ndim, "l")
    groups = [[i for i, y in enumerate(letters) if y == kind] for kind in "lio"]
    sizes = [math.prod(x.shape[i] for i in group) for group in groups]
    return np.transpose(x, [i for group in groups for i in group]).reshape(sizes)


def expected_axes(params, patterns):
    return {
        name: axes
        for name in named(params)
        for pattern, axes in patterns.items()
        if re.search(pattern, name)
    }


def assert_shapes_agree(params, patterns):
    """By the sizes of what each tool keeps at rank 1, which compiles nothing."""

    def kept(params):
        bases = (
            dion(1.0, KEY, 1).init(params)[0].basis,
            powersgd(KEY, 1).init(params)[1],
        )
        projectors = galore(1.0, KEY, 1).init(params)[0].projector
        return bases, projectors, jaxqlp.compress(KEY, params, rank=1)

    bases, projectors, small = jax.eval_shape(kept, params)
    wanted, leaves = expected_axes(params, patterns), named(params)
    is_factored = lambda x: isinstance(x, jaxqlp.LowRank | jaxqlp.FactoredWeight)  # noqa: E731
    factors = {k: x for k, x in named(small, is_factored).items() if is_factored(x)}
    projectors = {k: x for k, x in named(projectors).items() if x.size > 1}
    for found in (*map(named, bases), projectors, factors):
        assert wanted and found.keys() == wanted.keys()
    for name, axes in wanted.items():
        layers, m, n = matrices(np.empty(leaves[name].shape), axes).shape
        for basis in bases:
            assert named(basis)[name].size == layers * (n if axes[-1] == "o" else m)
        assert projectors[name].size == layers * max(m, n)
        assert sum(x.size for x in jax.tree.leaves(factors[name])) == layers * (m + n)


def assert_dion_agrees(updates, patterns, rank):
    """At a rate of one, each layer's update has that rank and the paper's norm."""
    for name, axes in expected_axes(updates, patterns).items():
        for U in matrices(np.asarray(named(updates)[name]), axes):
            assert np.linalg.matrix_rank(U, rtol=1e-4) == rank
            norm = (rank * U.shape[1] / U.shape[0]) ** 0.5
            np.testing.assert_allclose(np.linalg.norm(U), norm, rtol=1e-5)
