"""Arithmetic and memory: budgets of flops, `summary`, and what real sizes need."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxqlp
from tests.helpers import KEY, best_rank, distance, normal, with_spectrum
from tests.models import zoo
from tests.models.calibration.plain_form import gram

pytestmark = pytest.mark.usefixtures("standard_promotion")


class Convolutions(nn.Module):
    @nn.compact
    def __call__(self, x):
        for width, stride in (32, 1), (64, 2), (128, 2):
            x = nn.Conv(width, (3, 3), stride, use_bias=False)(x)
        return nn.Dense(256, use_bias=False)(x.mean((1, 2)))


class Tokens(nn.Module):
    @nn.compact
    def __call__(self, ids):
        embed = nn.Embed(512, 128)
        x = nn.Dense(256, use_bias=False)(embed(ids) + nn.Embed(512, 128)(ids))
        return embed.attend(nn.Dense(128, use_bias=False)(x[:, ::8]))


def flops(apply, params, x):
    program = jax.jit(jaxqlp.factored(apply)).lower(params, x).compile()
    return program.cost_analysis()["flops"]


@pytest.mark.parametrize("pivoted", [False, True])
@pytest.mark.parametrize(
    ("module", "x"),
    [
        (Convolutions(), normal((2, 32, 32, 32))),
        (Tokens(), np.arange(512, dtype=np.int32).reshape(4, 128)),
    ],
    ids=["convolutions", "tokens"],
)
def test_a_budget_of_flops_is_xlas_count(module, x, pivoted):
    apply, params, _, _ = zoo.linen(module, None, x)
    seen = jaxqlp.calibrate(apply, params, [x])
    small = jaxqlp.compress(
        KEY, params, budget=0.5, calibration=seen, cost="flops", pivoted=pivoted
    )
    assert abs(flops(apply, small, x) / flops(apply, params, x) / 0.5 - 1) < 0.05


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"rank": 2, "cost": "flops"}, TypeError),
        ({"budget": 0.5, "cost": "flops"}, TypeError),
        ({"budget": 0.5, "cost": "bytes"}, ValueError),
    ],
)
def test_bad_costs(options, error):
    with pytest.raises(error, match="cost"):
        jaxqlp.compress(KEY, normal((16, 16)), **options)


def test_summary_of_the_whole_model():
    def apply(params, x):
        return x @ params["w"]

    params, x = {"w": normal((128, 64))}, normal((10, 128), seed=1)
    base = jaxqlp.quantize(apply, params, x, bits=3)
    small = jaxqlp.compress(KEY, params, rank=4, base=base)
    table, model = jaxqlp.summary(params, small, apply=apply, batch=x).split("\n\n")
    assert table.splitlines()[1].split()[2] == "3-bit+4"
    _, size, work, error = (line.split() for line in model.splitlines())
    packed = 128 * 64 * 3 // 8 + 2 * 64 * 2 + 4 * (128 + 64) * 4
    assert size[:3] == ["bytes", "32,768", f"{packed:,}"]
    held = jax.jit(lambda x: x).lower(small).compile().memory_analysis()
    assert " ".join(size[4:]) == f"in a file; {held.argument_size_in_bytes:,} in memory"
    assert work[:3] == ["flops", "163,840", f"{flops(apply, small, x):,.0f}"]
    expected = distance(x @ small["w"].reconstruct(), x @ params["w"])
    assert error[2] == f"{expected:.3g}"


def flops_row(apply, x):
    W = normal((6, 64, 64)) / 8
    small = jaxqlp.LowRank(W[..., :16], W[:, :16])
    text = jaxqlp.summary(W, small, apply=apply, batch=x)
    [row] = (line.split() for line in text.splitlines() if line.startswith("flops"))
    return [int(x.replace(",", "")) for x in row[1:3]], " ".join(row[4:])


def scanned(W, x, unroll=1):
    return lax.scan(lambda x, W: (x @ W, None), x, W, unroll=unroll)[0]


def nested(W, x):
    return lax.fori_loop(0, 5, lambda _, x: jax.checkpoint(scanned)(W, x), x @ W[0])


def open_ended(W, x):
    return lax.while_loop(lambda x: x[0, 0] > 1e9, lambda x: scanned(W, x), x)


@pytest.mark.parametrize(
    ("apply", "products", "remark"),
    [
        (scanned, 6, ""),
        (lambda W, x: scanned(W, x, unroll=4), 6, ""),
        (lambda W, x: scanned(W, x, unroll=2), 6, ""),
        (nested, 31, ""),
        (open_ended, 6, "with one trip of each while_loop"),
    ],
    ids=["scan", "remainder", "unrolled", "nested", "while_loop"],
)
def test_the_summary_counts_each_trip(apply, products, remark):
    found, text = flops_row(apply, normal((32, 64)))
    expected = 2 * 32 * products * np.array([64 * 64, 2 * 64 * 16])
    assert np.allclose(found, expected, 1e-3) and text == remark


@pytest.mark.parametrize("is_manual", [False, True])
def test_the_summary_counts_trips_for_one_device(is_manual):
    mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))
    apply = scanned
    if is_manual:
        apply = jax.shard_map(
            scanned, mesh=mesh, in_specs=(P(), P("x")), out_specs=P("x")
        )
    x = jax.device_put(normal((32, 64)), NamedSharding(mesh, P("x")))
    expected = 2 * 8 * 6 * np.array([64 * 64, 2 * 64 * 16])
    assert np.allclose(flops_row(apply, x)[0], expected, 1e-3)


def test_the_summary_counts_scanned_convolutions_as_xla_does_unrolled_ones():
    def apply(W, x, unroll=1):
        def layer(x, W):
            kernel = W.reshape(64, 64, 1, 1)
            return jax.nn.relu(lax.conv(x, kernel, (1, 1), "VALID") + x), None

        return lax.scan(layer, x, W, unroll=unroll)[0]

    x = normal((2, 64, 4, 4))
    unrolled = flops(lambda W, x: apply(W, x, True), normal((6, 64, 64)), x)
    assert np.isclose(flops_row(apply, x)[0][0], unrolled, 0.05)


def gated(params, x, other=None):
    return (x @ params["gate"]) * ((x if other is None else other) @ params["up"])


GATED = {"gate": normal((16, 32), seed=1), "up": normal((16, 32), seed=2)}


def input_grams(seen):
    return [seen[path].statistics["inputs"]["gram"] for path in ("gate", "up")]


def test_layers_with_one_input_share_its_statistic():
    gate, up = input_grams(jaxqlp.calibrate(gated, GATED, [zoo.X] * 2))
    assert gate is up and distance(gate, 2 * gram(zoo.X)) < 1e-5


def test_a_reordered_layer_shares_nothing():
    def apply(params, x):
        return gated(params | {"up": params["up"][::-1]}, x)

    gate, up = input_grams(jaxqlp.calibrate(apply, GATED, [zoo.X]))
    assert distance(up, gram(zoo.X[..., ::-1])) < 1e-5 < distance(up, gate)


def test_sharing_ends_when_a_batch_gives_layers_different_inputs():
    batches = [(zoo.X,), (zoo.X, 2 * zoo.X), (zoo.X,)]
    seen = jaxqlp.calibrate(lambda p, batch: gated(p, *batch), GATED, batches)
    for found, factor in zip(input_grams(seen), (3, 6), strict=True):
        assert distance(found, factor * gram(zoo.X)) < 1e-5


def test_later_batches_compile_nothing(caplog):
    def batches():
        yield zoo.X
        with jax.log_compiles():
            yield from [zoo.X] * 2

    jaxqlp.calibrate(gated, jax.device_put(GATED, jax.devices()[1]), batches())
    assert not caplog.records


@pytest.mark.parametrize("shape", [(400, 300), (300, 400)])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_a_low_rank_fit_is_sampled_and_near_the_best(shape, dtype):
    W, n = normal(shape, dtype, seed=1), shape[1]
    x, g = (with_spectrum(0.97 ** np.arange(k), (500, k), dtype, k) for k in shape)
    seen = jaxqlp.calibrate(
        lambda W, x: x @ W, W, [x], loss=lambda y, _: jnp.sum(y * g).real
    )

    def compress(seen):
        return jaxqlp.compress(KEY, W, rank=16, calibration=seen, damping=0)

    G = gram(g).conj()
    C, G = map(scipy.linalg.sqrtm, (gram(x), G + 0.1 * np.trace(G) / n * np.eye(n)))
    target, found = C @ W @ G, C @ compress(seen).reconstruct() @ G
    assert distance(found, target) < 1.01 * distance(best_rank(target, 16), target)
    lines = str(jax.make_jaxpr(compress)(seen)).splitlines()
    assert not any("eigh" in line and "[300,300]" in line for line in lines)


def test_an_exact_fit_at_low_rank_stays_exact():
    x = normal((500, 4)) @ normal((4, 300), seed=2)
    for W in normal((300, 300)), normal((300, 400)):
        seen = jaxqlp.calibrate(lambda W, x: x @ W, W, [x])
        small = jaxqlp.compress(KEY, W, rank=4, calibration=seen)
        assert distance(x @ small, x @ W) < 1e-4
