"""Arithmetic and memory: budgets of flops, `summary`, and what real sizes need."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxqlp
from tests.helpers import KEY, best_rank, distance, normal, with_spectrum
from tests.models import zoo
from tests.models.plain_form import gram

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
    assert work[:3] == ["flops", "163,840", f"{flops(apply, small, x):,.0f}"]
    expected = distance(x @ small["w"].reconstruct(), x @ params["w"])
    assert error[2] == f"{expected:.3g}"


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
