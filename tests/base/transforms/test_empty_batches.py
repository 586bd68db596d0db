"""A batch of no matrices gives a batch of no results."""

import jax
import numpy as np
import pytest

import jaxqlp
from tests.base.round_trips import ROUND_TRIPS
from tests.helpers import KEY


@pytest.mark.parametrize("name", ROUND_TRIPS)
def test_every_entry_point(name):
    A = np.zeros((0, 200, 150), "f4")
    assert jax.jit(ROUND_TRIPS[name])(A).shape == A.shape


def test_under_vmap_with_a_gradient():
    loss = jax.value_and_grad(lambda A: jaxqlp.rqlp(KEY, A, 3).L.sum())
    values, gradients = jax.vmap(loss)(np.zeros((0, 200, 150), "f4"))
    assert (values.shape, gradients.shape) == ((0,), (0, 200, 150))


def test_plain_calls_on_the_host_with_two_batch_axes():
    A = np.zeros((2, 0, 20, 15))
    assert jaxqlp.cpqr(A, rtol=0.1).rank.shape == (2, 0)
    assert jaxqlp.lowrank(KEY, A, 9).P.shape == (2, 0, 15, 9)  # by a Gram matrix
    fit = jaxqlp.pca(KEY, A, 3, weights=np.ones(20))
    assert fit.transform(A).shape == (2, 0, 20, 3)
