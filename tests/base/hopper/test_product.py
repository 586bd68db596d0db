"""The tensor-core product against NumPy in double.

On a Hopper GPU these run the kernel. Elsewhere they run Pallas's interpreter, which
finds races and reads out of range, but does not truncate as a tensor core does.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxqlp._base.xla.labels import Labels
from tests.helpers import normal, quick

if jax.__version_info__ < (0, 11, 2):
    pytest.skip("the kernel needs jax 0.11.2", allow_module_level=True)

from jax.experimental.pallas import mosaic_gpu as plgpu

from jaxqlp._base.hopper import product as kernel
from jaxqlp._base.hopper import tensor_cores

# The interpreter multiplies in NumPy, which warns of the NaNs that it is given.
pytestmark = pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")

EPS = 2.0**-23
PLAIN, ADJOINT = "mn,nj->mj", "jm,mn->jn"
# Both leave a ragged last tile. Only the first suits the copy engine.
ALIGNED, ODD = (136, 160), (131, 141)
ROUTES = [(spec, shape) for spec in (PLAIN, ADJOINT) for shape in (ALIGNED, ODD)]
on_every_route = pytest.mark.parametrize(("spec", "shape"), ROUTES, ids=str)


def is_on_hopper():
    return getattr(jax.devices()[0], "compute_capability", None) == "9.0"


@cache
def compiled(spec, precision, interpret=None):
    labels = Labels.of(spec)
    return jax.jit(lambda x, y: kernel.product(x, y, labels, precision, interpret))


def multiply(spec, x, y, precision=lax.Precision.HIGHEST):
    if is_on_hopper():
        return np.asarray(compiled(spec, precision)(x, y))
    if jax.__version_info__ < (0, 12, 2):
        pytest.skip("interpreting the kernel needs jax 0.12.2")
    from jax._src.pallas.mosaic_gpu.interpret.gpu_callbacks import get_races

    interpret = plgpu.InterpretGPUParams(detect_races=True)
    result = np.asarray(compiled(spec, precision, interpret)(x, y))
    assert not get_races().races_found
    return result


def error(result, spec, x, y):
    """The worst entry's, relative to it and to the norm of its terms."""
    x, y = x.astype(np.float64), y.astype(np.float64)
    exact = np.einsum(spec, x, y)
    assert (result.shape, result.dtype) == (exact.shape, np.float32)
    scale = np.abs(exact) + np.sqrt(np.einsum(spec, x**2, y**2))
    return np.max(np.abs(result - exact) / scale)


def assert_accurate(spec, x, y):
    assert error(multiply(spec, x, y), spec, x, y) <= 8 * EPS


def operands(spec, A, X):
    """In the order of the specification, from the factors of A X."""
    return (A, X) if spec == PLAIN else (X.T, A.T)


def factors(spec, shape, width=13):
    """Those of A X, where the array of this shape is A or its transpose."""
    rows, terms = shape if spec == PLAIN else shape[::-1]
    return normal((rows, terms)), normal((terms, width), seed=1)


def of_sizes(spec, sizes):
    return [[sizes[c] for c in side] for side in Labels.of(spec)[:2]]


@pytest.mark.parametrize(
    ("spec", "shape"),
    [
        quick(PLAIN, ALIGNED),
        *ROUTES[1:],
        (PLAIN, (128, 128)),
        (PLAIN, (129, 320)),  # aligned rows, but no whole number of patches
        (PLAIN, (136, 608)),  # split sums, with steps beyond the last term
        (ADJOINT, (601, 257)),
    ],
    ids=str,
)
def test_any_shape(spec, shape):
    assert_accurate(spec, *operands(spec, *factors(spec, shape)))


@pytest.mark.parametrize("spec", [PLAIN, ADJOINT])
@pytest.mark.parametrize("terms", [320, 321])
def test_no_race_when_shared_memory_is_used_again(spec, terms):
    """A wide block keeps the sum whole, and so longer than the pipeline."""
    A, X = normal((128, terms)), normal((terms, 64), seed=1)
    assert_accurate(spec, *operands(spec, A, X))


@pytest.mark.parametrize("width", [8, 21, 133, 166, 300])
def test_any_width(width):
    assert_accurate(PLAIN, *factors(PLAIN, (130, 301), width))


@on_every_route
def test_bfloat16(spec, shape):
    A, X = factors(spec, shape)
    assert_accurate(spec, *operands(spec, A.astype(jnp.bfloat16), X))


@on_every_route
def test_graded_rows_and_columns(spec, shape):
    A, X = factors(spec, shape)
    A *= np.logspace(15, -15, len(A), dtype="f")[:, None]
    X *= np.logspace(-8, 8, X.shape[1], dtype="f")
    grades = np.logspace(0, -6, len(X), dtype="f")
    assert_accurate(spec, *operands(spec, A * grades, X / grades[:, None]))


@pytest.mark.parametrize(
    ("a", "x"), [(1e-30, 2.0**64), (1e-30, 1), (1, 1e-30), (1e30, 1e-30), (1e30, 1e5)]
)
def test_extreme_scales(a, x):
    A, X = (Z + np.sign(Z) for Z in factors(PLAIN, ODD))
    assert_accurate(PLAIN, A * np.float32(a), X * np.float32(x))


@pytest.mark.parametrize("largest_in", ["A", "X"])
def test_the_largest_floats_do_not_overflow(largest_in):
    A, X = factors(PLAIN, ALIGNED)
    large, small = (A, X) if largest_in == "A" else (X, A)
    large[:] = np.finfo("f").max * np.sign(large) * (1 - np.abs(large) / 1000)
    large[0, 0] = np.finfo("f").max
    small /= 1000
    assert_accurate(PLAIN, A, X)


@on_every_route
@pytest.mark.parametrize("dtype_name", ["float32", "bfloat16"])
def test_what_is_not_finite_stays_in_its_rows(spec, shape, dtype_name):
    A, X = factors(spec, shape)
    A = A.astype(jnp.dtype(dtype_name))
    # In the corners, and where the last tiles overlap the ones before.
    spoilt = [0, 64, 120, len(A) - 1]
    A[spoilt, [0, -1, -20, -1]] = np.nan, np.inf, -np.inf, np.nan
    Y = multiply(spec, *operands(spec, A, X))
    Y = Y if spec == PLAIN else Y.T
    assert not np.isfinite(Y[spoilt]).any()
    Y, A = (np.delete(Z, spoilt, axis=0) for Z in (Y, A))
    assert error(Y, PLAIN, A, X) <= 8 * EPS


@pytest.mark.parametrize("bits", [0x7FFFFFFF, 0x7F800001, 0xFFFFFFFF, 0x7F800000])
def test_no_pattern_of_bits_hides_what_is_not_finite(bits):
    A, X = factors(PLAIN, ALIGNED)
    A.view(np.uint32)[3, 5] = X.view(np.uint32)[7, 2] = bits
    expected = np.ones((len(A), X.shape[1]), bool)
    expected[3] = expected[:, 2] = False
    np.testing.assert_array_equal(np.isfinite(multiply(PLAIN, A, X)), expected)


@pytest.mark.parametrize("processors", [1, 132], ids=["in one run", "split"])
def test_equal_terms_lose_nothing(processors, monkeypatch):
    monkeypatch.setattr(tensor_cores, "_PROCESSORS", processors)
    compiled.cache_clear()
    A = np.tile(normal((128, 1)), 4096)
    assert_accurate(PLAIN, A, np.tile(normal((1, 64), seed=1), (4096, 1)))


@pytest.mark.parametrize("precision", [lax.Precision.DEFAULT, lax.Precision.HIGH])
@pytest.mark.parametrize("dtype_name", ["float32", "bfloat16"])
def test_lower_precision_takes_fewer_parts_and_beats_tf32(precision, dtype_name):
    A, X = map(np.abs, factors(PLAIN, ALIGNED))
    A = A.astype(jnp.dtype(dtype_name))
    assert 4 * EPS < error(multiply(PLAIN, A, X, precision), PLAIN, A, X) <= 2**-13


LAYOUTS = [
    "jn,mn->jm",
    "mn,mj->nj",
    "nj,mn->jm",
    "bmn,bnj->bmj",  # mapped over both
    "jmb,bmn->bjn",
    "bmn,nj->bmj",  # over A
    "jm,bmn->jbn",
    "mn,bnj->mbj",  # over the block
    "bjm,mn->bjn",
    "bmn,bmj->nj",  # the transpose of a map over A
    "cbmn,bnj->bcmj",
]


@pytest.mark.parametrize("spec", LAYOUTS)
def test_any_order_of_axes(spec):
    x, y = of_sizes(spec, {"m": 128, "n": 130, "j": 9, "b": 2, "c": 2})
    assert_accurate(spec, normal(x), normal(y, seed=1))


@pytest.mark.parametrize("spec", ["bmn,bnj->bmj", "bjm,bmn->bjn"])
def test_stacks_through_the_copy_engine(spec):
    x, y = of_sizes(spec, {"m": 136, "n": 160, "j": 9, "b": 2})
    assert_accurate(spec, normal(x), normal(y, seed=1))


@pytest.mark.parametrize(
    ("spec", "shape", "dtype_name", "width"),
    [
        (PLAIN, (4096, 4096), "float32", 166),
        (ADJOINT, (4096, 4096), "bfloat16", 21),
        (PLAIN, (6144, 6001), "bfloat16", 646),
        (ADJOINT, (6144, 6001), "float32", 133),
    ],
    ids=str,
)
def test_mosaic_accepts_it(spec, shape, dtype_name, width):
    """The interpreter checks neither layouts nor alignment."""
    x, y = of_sizes(spec, {"m": shape[0], "n": shape[1], "j": width})
    dtypes = (jnp.dtype(dtype_name), np.float32)[:: 1 if spec == PLAIN else -1]
    product = jax.jit(kernel.product, static_argnums=(2, 3))
    avals = map(jax.ShapeDtypeStruct, (x, y), dtypes)
    traced = product.trace(*avals, Labels.of(spec), lax.Precision.HIGHEST)
    assert (
        traced.lower(lowering_platforms=("cuda",)).as_text().count("@mosaic_gpu") == 1
    )


def suits(spec, dtypes=("float32", "float32"), **sizes):
    sizes = {"m": 6144, "n": 6001, "j": 133, "b": 2, "c": 2} | sizes
    avals = map(jax.ShapeDtypeStruct, of_sizes(spec, sizes), map(jnp.dtype, dtypes))
    return kernel.suits(Labels.of(spec), *avals)


@pytest.mark.quick
def test_it_suits_a_large_operand_and_a_thin_block():
    assert all(map(suits, [PLAIN, ADJOINT, *LAYOUTS]))
    assert suits(PLAIN, ("bfloat16", "float32"))
    assert suits(ADJOINT, ("float32", "bfloat16"))
    assert suits(PLAIN, m=4096, n=4096, j=646)
    assert suits(ADJOINT, m=10**6, n=128, j=21)


@pytest.mark.parametrize(
    ("spec", "changes"),
    [
        ("mj,nj->mn", {}),  # the outer product of a gradient
        ("mn,n->m", {}),
        ("mn,mn->", {}),
        ("m,j->mj", {}),
        ("mbn,bnj->bmj", {}),  # A would have to be moved
        ("mnb,nj->mbj", {}),
        (PLAIN, {"j": 7}),
        (PLAIN, {"j": 2000}),
        (PLAIN, {"m": 1000, "n": 1000}),
        (PLAIN, {"m": 127, "n": 10**6, "j": 8}),
        (PLAIN, {"m": 128, "n": 2**25, "j": 8}),
        (PLAIN, {"dtypes": ("float16", "float32")}),
        (PLAIN, {"dtypes": ("int8", "float32")}),
        (PLAIN, {"dtypes": ("float32", "bfloat16")}),
    ],
    ids=str,
)
def test_it_declines_the_rest(spec, changes):
    assert not suits(spec, **changes)


@pytest.mark.parametrize("width", [21, 133, 166, 646])
@pytest.mark.parametrize(
    "shape", [(4096, 4096), (6144, 6001), (32768, 32768), (2600, 10**6)], ids=str
)
def test_splits_fill_the_gpu_in_little_memory(shape, width):
    tiling = tensor_cores.Tiling(1, *shape, width, False).filling_the_gpu()
    blocks = math.prod(tiling.grid)
    assert blocks / (132 * math.ceil(blocks / 132)) >= 0.6
    assert 4 * tiling.splits * width <= shape[1]
