"""What `calibrate` sends back from the output, with a loss and without."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxqlp
from tests.helpers import KEY, assert_close, distance, normal
from tests.models import zoo
from tests.models.calibration.plain_form import gram

pytestmark = pytest.mark.usefixtures("standard_promotion")

PARAMS = {"w": normal((16, 16), seed=1) / 4}
AFTER = normal((16, 4), seed=2)


def apply(params, x):
    return jnp.tanh(x @ params["w"])


def fields(seen):
    return seen["w"].statistics["outputs"]


def test_random_signs_estimate_the_effect_on_the_output():
    batches = [normal((2000, 16), seed=seed) for seed in range(4)]
    seen = jaxqlp.calibrate(lambda p, x: x @ p["w"] @ AFTER, PARAMS, batches)
    assert distance(fields(seen)["gradient_gram"] / 8000, AFTER @ AFTER.T) < 0.05


def test_without_a_loss_the_budget_goes_where_it_matters():
    def apply(params, x):
        return x @ params["loud"] * 1e-4 + x @ params["quiet"]

    params = {"loud": 100 * PARAMS["w"], "quiet": PARAMS["w"].T}
    seen = jaxqlp.calibrate(apply, params, [zoo.X])
    small = jaxqlp.compress(KEY, params, budget=0.5, calibration=seen)
    assert (small["loud"].rank, small["quiet"].rank) == (1, 7)


def cross_entropy(y, own):
    return optax.softmax_cross_entropy(y, jax.nn.softmax(own)).mean()


@pytest.mark.parametrize(
    "loss",
    [cross_entropy, lambda y, own: jnp.mean((y - own) ** 2), lambda y, own: own.sum()],
    ids=["cross-entropy", "squared distance", "constant"],
)
def test_a_loss_without_a_gradient_is_named(loss):
    own = np.tanh(np.float64(zoo.X) @ PARAMS["w"]).astype(np.float32)  # rounded anew
    with pytest.warns(UserWarning, match="no gradient at these weights"):
        seen = jaxqlp.calibrate(
            apply, PARAMS, [zoo.X], loss=lambda y, _: loss(y, jnp.asarray(own))
        )
    assert_close(seen, jaxqlp.calibrate(apply, PARAMS, [zoo.X]), 1e-6)


def test_batches_without_a_gradient_add_nothing_to_those_with_one():
    batches = [(zoo.X, np.float32(weight)) for weight in (0, 1e-9, 0)]
    seen = jaxqlp.calibrate(
        lambda p, batch: batch[0] @ p["w"],
        PARAMS,
        batches,
        loss=lambda y, batch: batch[1] * zoo.loss(y, None),
    )
    expected = gram(1e-9 * np.cos(zoo.X @ PARAMS["w"]))
    assert distance(fields(seen)["gradient_gram"], expected) < 1e-5


def test_a_loss_may_be_a_pytree_of_one_scalar():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Named:
        array: jax.Array

    found, expected = (
        jaxqlp.calibrate(apply, PARAMS, [zoo.X], loss=loss)
        for loss in (lambda y, x: Named(zoo.loss(y, x)), zoo.loss)
    )
    assert_close(found, expected, 0)


def forward_only(y):
    def backward(*_):
        raise NotImplementedError("no backward rule")

    identity = jax.custom_vjp(lambda y: y)
    identity.defvjp(lambda y: (y, None), backward)
    return identity(y)


@pytest.mark.parametrize(
    ("after", "cause"),
    [
        (lambda y: lax.while_loop(lambda y: y.max() < 9, jnp.exp, y), "while_loop"),
        (lambda y: jax.pure_callback(np.sin, y, y), "callbacks"),
        (forward_only, "no backward rule"),
        (lambda y: y.argmax(-1), "zero at every weight"),
        (lambda y: jnp.sqrt(y - y), "at 'w' is not finite"),
    ],
    ids=["while_loop", "callback", "no rule", "integers", "not finite"],
)
def test_without_a_backward_pass_only_activations_are_kept(after, cause):
    with pytest.warns(UserWarning, match=f"Only activations.*{cause}"):
        seen = jaxqlp.calibrate(lambda p, x: after(apply(p, x)), PARAMS, [zoo.X] * 2)
    expected = jaxqlp.calibrate(apply, PARAMS, [zoo.X] * 2, gradients=False)
    assert list(fields(seen)) == list(fields(expected)) == ["count", "gram"]
    assert_close(seen, expected, 1e-6)


@pytest.mark.parametrize(
    "after",
    [
        lambda y: jax.ffi.ffi_call("kernel", y)(y),
        lambda y: lax.reduce_window(
            y, np.float32(1), lax.mul, (1, 2, 2), (1, 1, 1), "SAME"
        ),
        lambda y: lax.betainc(y, y, y),
        lambda y: lax.custom_linear_solve(lambda v: 2 * v, y, lambda _, b: b / 2),
    ],
    ids=["ffi_call", "reduce_window", "betainc", "custom_linear_solve"],
)
def test_other_models_with_no_reverse_mode(after):
    def calibrated():
        return jaxqlp.calibrate(lambda p, x: after(apply(p, x)), PARAMS, [zoo.X])

    with pytest.warns(UserWarning, match="Only activations"):
        assert list(fields(jax.eval_shape(calibrated))) == ["count", "gram"]


@pytest.mark.parametrize(
    ("backward", "error", "message"),
    [
        (lambda _, g: (misspelt * g,), NameError, "misspelt"),  # noqa: F821
        (lambda _, g: (g.reshape(7, 11),), TypeError, "reshape"),
        (lambda _, g: (g[0],), ValueError, "shape"),
    ],
    ids=["name", "operation", "result"],
)
def test_a_faulty_backward_pass_is_raised(backward, error, message):
    after = jax.custom_vjp(lambda y: y)
    after.defvjp(lambda y: (y, None), backward)
    with pytest.raises(error, match=message):
        jaxqlp.calibrate(lambda p, x: after(apply(p, x)), PARAMS, [zoo.X])


def test_a_loss_needs_gradients():
    with pytest.raises(ValueError, match="gradients=False"):
        jaxqlp.calibrate(apply, PARAMS, [zoo.X], loss=zoo.loss, gradients=False)
