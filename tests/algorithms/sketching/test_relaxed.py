"""The guarantees, with early products rounded as an accelerator rounds them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from skimage import data

import jaxqlp
from jaxqlp._algorithms.sketching import relaxed
from jaxqlp._base.xla.trials import trying
from jaxqlp._operands.kinds import dense
from tests.algorithms import test_hard_inputs as hard
from tests.algorithms import test_truncation_gradients as remainders
from tests.algorithms.lowrank import test_lowrank as spectra
from tests.algorithms.pca import test_pca_accuracy as components
from tests.base.transforms import test_sharding as sharding
from tests.helpers import (
    KEY,
    assert_exact,
    branch_of,
    distance,
    eps,
    low_rank_matrices,
    normal,
    product,
    widen,
    with_spectrum,
)

SHAPE, K = (560, 520), 32  # large enough to take a single iteration
J = np.arange(1, 521)
ROUNDINGS = {
    # A tensor core drops the digits, which is worse than rounding them.
    "TF32": ("cuda", lambda x: (x.view(jnp.int32) & -(2**13)).view(jnp.float32)),
    "bfloat16": ("tpu", lambda x: lax.reduce_precision(x, 8, 7)),
}
taken = []  # for each product with A, whether it was rough, while a test is counting


@pytest.fixture(scope="module", params=ROUNDINGS, autouse=True)
def _rounding(request):
    platform, round_real = ROUNDINGS[request.param]

    def rounded(x):
        if jnp.iscomplexobj(x):
            return lax.complex(round_real(x.real), round_real(x.imag))
        return round_real(x.astype(jnp.float32))

    def simulated(multiply):
        def times(A, X, precision, *rest):
            is_rough = precision != lax.Precision.HIGHEST
            if taken:
                jax.debug.callback(lambda: taken.append(is_rough))
            operands = map(rounded, (A, X)) if is_rough else (A, X)
            return multiply(*operands, precision, *rest)

        return times

    with branch_of(platform) as patch, trying(["relaxed"]):
        patch.setattr(relaxed, "is_bound_by_arithmetic", lambda *_: True)
        for name in ("times_block", "block_times"):
            patch.setattr(dense, name, simulated(getattr(dense, name)))
        yield


@pytest.fixture
def precisions():
    """Gives a call's products with A, as "r" if rough and "E" if exact."""

    def of(call, *arguments):
        taken[:] = [None]
        jax.block_until_ready(call(*arguments))
        jax.effects_barrier()
        return "".join(
            sorted(("r" if rough else "E" for rough in taken[1:]), reverse=True)
        )

    jax.clear_caches()
    yield of
    taken.clear()
    jax.clear_caches()


def test_three_of_four_products_are_rough_unless_the_spectrum_needs_more(precisions):
    def factor(A):
        return jaxqlp.lowrank(KEY, A, K)

    assert precisions(factor, with_spectrum(1 / J, SHAPE)) == "rrrE"
    assert precisions(factor, with_spectrum(np.where(J > K, 0.02, 1), SHAPE)) == "rrEE"
    for A in (with_spectrum(values, SHAPE) for values in (J**-2.0, J <= K)):
        with trying([]):
            by_default = precisions(factor, A)
        assert precisions(factor, A) == "r" + by_default  # only the first is wasted


def test_fixed_iterations_end_with_an_exact_one(precisions):
    A = with_spectrum(1 / J, SHAPE)
    assert precisions(lambda: jaxqlp.lowrank(KEY, A, K, power_iters=2)) == "rrrEEE"
    assert precisions(lambda: jaxqlp.pca(KEY, A, K)).count("r") == 7
    assert precisions(lambda: jaxqlp.rqlp(KEY, A, K, power_iters=2)) == "EEEEEE"


@pytest.mark.parametrize(("k", "n"), [(10, 512), (40, 513)])
def test_photographs_and_slow_spectra(k, n):
    spectra.test_lowrank_is_within_two_percent_of_the_svd(k, n)
    spectra.test_singular_values_are_as_good_as_documented(k, n)


@pytest.mark.parametrize(("k", "n"), [(40, 513), (109, 512)])
def test_plateaus_and_steep_spectra(k, n):
    spectra.test_long_plateaus_and_steep_spectra(k, n)


def with_one_large_part(size):
    """Whose rounding is spread out, in one column, in one row, or in equal rows."""
    photograph = np.pad(data.camera() / 255, [(0, 48), (0, 8)], "reflect")
    column, row = np.ones(520), np.ones((560, 1))
    column[7] = row[7] = 1 + 20 * size
    yield from (photograph + size, photograph * column, photograph * row)
    yield photograph + size * normal(520)
    yield with_spectrum(np.r_[np.full(K, 1 + size), 0.9 ** J[:-K]], SHAPE)


def test_offsets_and_units_across_every_threshold():
    for size in np.geomspace(0.1, 3000, 14):
        for seed, A in enumerate(map(np.float32, with_one_large_part(size))):
            best = np.linalg.norm(np.linalg.svdvals(widen(A))[K:])
            f = jaxqlp.lowrank(jax.random.key(seed), A, K)
            assert np.linalg.norm(A - product(f)) <= 1.02 * best, (size, seed)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("options", [{}, {"p": 0, "power_iters": 2}])
def test_exact_rank_is_reproduced(dtype, options):
    full = [with_spectrum(values[:K], SHAPE, dtype) for values in (J > 0, 1 / J)]
    for A in [*low_rank_matrices(SHAPE, dtype), *full, 1e-30 * full[0], 1e30 * full[0]]:
        assert_exact(jaxqlp.lowrank(KEY, A, K, **options), A)


def test_any_scale_gives_as_good_a_result():
    """The rounding differs, so the factors agree only to its size."""
    A, best = with_spectrum(1 / J, SHAPE), np.linalg.norm(1 / J[K:])
    unscaled = product(jaxqlp.lowrank(KEY, A, K))
    for scale in (1e-33, 1e-10, 3, 2.0**125):
        found = product(jaxqlp.lowrank(KEY, scale * A, K)) / scale
        assert np.linalg.norm(A - found) <= 1.02 * best
        assert distance(found, unscaled) < 2**-7


def test_bad_entries():
    hard.test_bad_entries_stay_in_their_own_matrix("lowrank")


def test_each_member_of_a_batch_has_its_own_precision():
    slow, exact = with_spectrum(1 / J, SHAPE), with_spectrum(np.ones(K), SHAPE)
    batch = np.stack([slow, exact, np.nan * slow])
    first, second, third = product(jaxqlp.lowrank(KEY, batch, K))
    assert distance(first, product(jaxqlp.lowrank(KEY, slow, K))) < 1e-4
    assert distance(second, exact) < 100 * eps(exact)
    assert np.isnan(third).all()


def test_narrow_and_sparse_input():
    A = with_spectrum(1 / J, SHAPE).astype(jnp.bfloat16)
    X = A.astype(np.float32)
    holders = jnp.asarray(A), BCOO.fromdense(X), jaxqlp.centered(X + 5)
    for held, entries in zip(holders, (X, X, X - X.mean(0)), strict=True):
        error = np.linalg.norm(entries - product(jaxqlp.lowrank(KEY, held, K)))
        assert error <= 1.02 * np.linalg.norm(np.linalg.svdvals(entries)[K:])


@pytest.mark.parametrize("name", ["photograph", "slow", "flat"])
def test_principal_components(name):
    components.test_components_and_variances(name, 50)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("lowrank", remainders.LARGE),
        ("lowrank, fixed", SHAPE),
        ("pca", remainders.SMALL),
    ],
)
def test_gradients_from_full_rank_to_exact_low_rank(name, shape):
    remainders.test_forward_and_reverse_mode(name, shape, np.float32, 5, "dense")


def test_second_derivatives():
    remainders.test_second_derivatives("lowrank", remainders.SMALL, np.float32)


def test_rough_products_hardly_change_a_gradient():
    W = normal(SHAPE, seed=1)

    @jax.jit
    def gradient(A):
        return jax.grad(lambda A: jnp.vdot(W, jaxqlp.lowrank(KEY, A, K).reconstruct()))(
            A
        )

    A = with_spectrum(np.where(J > K, 0.2 * (J / K) ** -0.25, 1), SHAPE)
    rough = gradient(A)
    with trying([]):
        assert 1e-5 < distance(rough, gradient(A)) < 0.01


def test_inside_shard_map():
    sharding.test_inside_shard_map()
