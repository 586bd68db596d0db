"""A TPU's solvers stop at 1e-6. A CPU can run them, from a program for a TPU."""

import jax
import numpy as np
import pytest
from jax import export

import jaxqlp
from jaxqlp._kernels.jacobi import polished_svd
from tests.helpers import (
    KEY,
    assert_orthonormal,
    assert_well_formed,
    distance,
    eps,
    normal,
    product,
    widen,
    with_spectrum,
)


def as_on_a_tpu(function, A):
    unchecked = [export.DisabledSafetyCheck.platform()]
    program = export.export(
        jax.jit(function), platforms=["tpu"], disabled_checks=unchecked
    )
    return program(A).call(A)


def assert_is_svd(triple, A):
    U, S, Vh = triple
    assert_orthonormal(U)
    assert_orthonormal(np.conj(Vh).T)
    assert distance((widen(U) * widen(S)) @ widen(Vh), A) < 100 * eps(U)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_gram_route_and_its_svd(dtype):
    def factor(A):
        f = jaxqlp.lowrank(KEY, A, 128)
        return tuple(f), f.svd()

    factors, triple = as_on_a_tpu(factor, normal((400, 256), dtype))
    assert_well_formed(f := jaxqlp.QLP(*factors))
    assert_is_svd(triple, product(f))


@pytest.mark.parametrize(("size", "dtype"), [(21, np.float64), (12, np.complex128)])
def test_polishing_parts_close_values_at_any_rank(size, dtype):
    j, polish = np.arange(size), jax.jit(polished_svd)
    for values in (1 + j, 1 + 1e-7 * j, j**0, 0.01**j, 1.0 * (j < 3), 0 * j):
        M = with_spectrum(values, (size, size), dtype)
        rough = np.linalg.svd(M + 1e-6 * normal(M.shape, dtype))[2]
        triple = polish(M, rough)
        assert_is_svd(triple, M)
        assert distance(triple[1], np.sort(values)[::-1]) < 100 * eps(M)
