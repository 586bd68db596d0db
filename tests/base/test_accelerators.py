"""What can be known of an accelerator's program without one."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxqlp
from jaxqlp._base.contraction import contract
from tests.helpers import ALL, KEY, distance, eps, lowered_for, normal, widen


def precisions(function, shape):
    lines = lowered_for("cuda", function, shape).splitlines()
    return {"HIGHEST" in line for line in lines if "dot_general" in line}


CALLS = {
    **ALL,
    "pca": partial(jaxqlp.pca, KEY),
    "svds": partial(jaxqlp.svds, KEY),
    "cur": partial(jaxqlp.cur, KEY),
    "methods": lambda A, k: (f := jaxqlp.rqlp(KEY, A, k), f.svd(), f @ A.T),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_product_of_a_factorisation_is_at_full_precision(name):
    assert precisions(lambda A: CALLS[name](A, 8), (700, 600)) == {True}


@pytest.mark.parametrize(
    "use", [lambda W, x: x @ W, lambda W, x: W @ x, lambda W, _: W[jnp.arange(3)]]
)
def test_a_stored_weight_follows_the_models_precision(use):
    def apply(x):
        return use(jaxqlp.LowRank(x[:, :4], x[:4]), x)

    assert precisions(apply, (16, 16)) == {False}
    with jax.default_matmul_precision("highest"):
        assert precisions(apply, (16, 16)) == {True}


@pytest.mark.parametrize(
    ("spec", "x", "y", "narrow"),
    [
        ("ab,bc->ac", (166, 166), (166, 166), False),
        ("sba,csb->sca", (2, 200, 30), (40, 2, 200), False),
        ("b,ab->a", (500,), (130, 500), False),
        ("jm,mn->jn", (20, 3001), (3001, 2999), True),
        ("jn,mn->jm", (3, 70_001), (150, 70_001), True),
    ],
)
def test_an_accelerators_products(spec, x, y, narrow):
    x, y = normal(x), normal(y, seed=1).astype(jnp.bfloat16 if narrow else np.float32)
    # These programs hold no library call, so a CPU can run a GPU's.
    exported = export.export(
        jax.jit(partial(contract, spec)),
        platforms=["cuda"],
        disabled_checks=[export.DisabledSafetyCheck.platform()],
    )(x, y)
    expected = np.einsum(spec, widen(x), y.astype(float))
    assert distance(exported.call(x, y), expected) < 20 * eps(x)


def test_vmap_does_not_need_jaxs_old_table_of_batching_rules():
    script = """
import jax
from jax.interpreters import batching
vars(batching).pop("primitive_batchers", None)
import jaxqlp
f = jaxqlp.lowrank(jax.random.key(0), jax.numpy.ones((2, 150, 20)), 1)
assert abs(f.reconstruct() - 1).max() < 1e-5
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
