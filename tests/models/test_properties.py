"""Random compositions of the operations that `factored` and `calibrate` follow."""

import os
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqlp
from tests.helpers import assert_close, normal, optimised_jit
from tests.models import rewrites
from tests.models.calibration.plain_form import assert_plain_statistics

pytestmark = pytest.mark.usefixtures("standard_promotion")

SEEDS = range(int(os.environ.get("JAXQLP_SEARCH", "0")) or 12)


def program(seed):
    """A way to write x @ W, W's shape and dtype, and whether it has a gradient."""
    rng = random.Random(seed)
    steps = rng.choices(rewrites.SPLITS, k=rng.randint(0, 2))
    is_whole = not steps
    steps += rng.choices(rewrites.MOVES, k=rng.randint(0, 3))
    steps += rng.choices(rewrites.CALLS, k=rng.randint(0, 2))
    rng.shuffle(steps)
    steps.sort(key=lambda x: x is rewrites.sorted_samples)  # one order for all pieces
    products, dtype = rewrites.PRODUCTS, rng.choice([np.float32] * 3 + [np.complex64])
    if (chance := rng.random()) < 0.4:
        # In JAX's own scan and cond, a custom rule's values must vary alike.
        is_checked = rng.random() < 0.5 and rewrites.with_custom_vjp not in steps
        wrap = rewrites.sharded(rng.choice(rewrites.LAYOUTS), is_checked)
        first = 1 + max(
            (i for i, x in enumerate(steps) if x is rewrites.with_custom_jvp),
            default=-1,
        )
        last = min(
            (i for i, x in enumerate(steps) if x is rewrites.backwards_in_time),
            default=len(steps),
        )
        steps.insert(rng.randint(first, last) if first <= last else len(steps), wrap)
    else:
        products = [*products, rewrites.convolved]
        products += [rewrites.ragged] * (dtype == np.float32)
        steps += [rewrites.resharded] * (chance > 0.9)
    product = rng.choice(products)
    is_whole &= chance >= 0.4 and product is not rewrites.batched_row_blocks
    has_gradient = not (is_whole and rng.random() < 0.5)
    steps += [rewrites.once_in_a_while_loop] * (not has_gradient)
    print(product.__name__, [step.__name__ for step in steps])
    for step in steps:
        product = step(product)
    return product, rng.choice([(32, 48), (48, 32)]), dtype, has_gradient


@pytest.mark.parametrize("seed", SEEDS)
def test_the_statistics_are_those_of_the_plain_form(seed):
    product, shape, dtype, has_gradient = program(seed)
    assert_plain_statistics(product, shape, dtype, seed % 3 > 0, has_gradient)


@pytest.mark.parametrize("seed", SEEDS)
def test_factored_is_the_dense_function(seed):
    product, (m, n), dtype, has_gradient = program(seed)
    x = normal((4, 4, m), dtype)
    left, right = normal((m, 3), dtype, seed=1), normal((3, n), dtype, seed=2)
    small = jaxqlp.LowRank(left, right)
    if seed % 2:
        signs = np.where(np.isin(np.arange(n), [1, 7, 20]), 1, -1).astype(dtype)
        small = jaxqlp.FactoredWeight(left, right[:, 3:], signs, "rc")
    assert jaxqlp.fallbacks(product, small, x) == {}

    def results(function):
        def loss(small, x):
            return jnp.sum(abs(function(small, x)) ** 2)

        def run(small, x):
            gradient = jax.grad(loss, (0, 1))(small, x) if has_gradient else None
            return function(small, x), gradient

        return optimised_jit(run)(small, x)

    found = results(jaxqlp.factored(product))
    expected = results(lambda small, x: x @ small.reconstruct())
    assert_close(found, expected, 1e-4)
    assert jax.eval_shape(jaxqlp.factored(product), small, x) == jax.eval_shape(
        product, small.reconstruct(), x
    )
