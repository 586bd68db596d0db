"""A network's leading Hessian eigenvalues in training, and a penalty on the largest."""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import save_figure, subplots
from flax import linen
from jax import Array
from jax.flatten_util import ravel_pytree
from sklearn.datasets import load_digits

import jaxqlp

TRAINING, RATE, PAIRS = 300, 0.3, 4


def main(arguments: list[str] | None = None) -> None:
    """Train twice, with and without the penalty, and plot both spectra."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=16)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--penalty", type=float, default=0.1)
    parser.add_argument("--output", type=Path, default=Path("output/sharpness.png"))
    options = parser.parse_args(arguments)

    X, y = load_digits(return_X_y=True)
    X, key = jnp.asarray(X / 16, jnp.float32), jax.random.key(0)
    model = linen.Sequential([linen.Dense(options.width), jnp.tanh, linen.Dense(10)])
    initial, unravel = ravel_pytree(model.init(key, X[:1]))

    def loss(theta: Array) -> Array:
        logits = model.apply(unravel(theta), X[:TRAINING])
        errors = optax.softmax_cross_entropy_with_integer_labels(logits, y[:TRAINING])
        return errors.mean()

    def objective(theta: Array, start: Array, penalty: float) -> tuple[Array, Any]:
        _, product = jax.linearize(jax.grad(loss), theta)
        hessian = jaxqlp.Operator(jax.vmap(product, 1, 1), 2 * theta.shape, theta.dtype)
        f = jaxqlp.eigsh(key, hessian, PAIRS, rtol=1e-3, start=start)
        return loss(theta) + penalty * f.values[0], f

    @jax.jit
    def train(penalty: float) -> tuple[Array, Array, Array]:
        def step(state: tuple, _: None) -> tuple:
            gradient, f = jax.grad(objective, has_aux=True)(*state, penalty)
            return (state[0] - RATE * gradient, f.vectors), (f.values, f.converged)

        no_start = jnp.zeros((len(initial), PAIRS), initial.dtype)
        (theta, _), seen = jax.lax.scan(step, (initial, no_start), length=options.steps)
        return model.apply(unravel(theta), X[TRAINING:]).argmax(1), *seen

    figure, axes = subplots(1, 2, size=(9, 4))
    runs = {"plain": 0.0, "penalised": options.penalty}
    for axis, (name, penalty) in zip(axes, runs.items(), strict=True):
        guesses, values, converged = map(np.asarray, train(penalty))
        leading = " ".join(f"{x:.2f}" for x in values[-1])
        accuracy = np.mean(guesses == y[TRAINING:])
        print(f"{name}: {leading} at the end; {accuracy:.1%} of unseen digits right")
        if not converged.all():
            print(f"  {np.sum(~converged)} solves did not converge")
        axis.plot(values, label=[f"λ{j + 1}" for j in range(PAIRS)])
        axis.set(xlabel="step", title=name)
    axes[1].sharey(axes[0])
    axes[0].set(ylabel="eigenvalue of the Hessian", ylim=(0, None))
    axes[1].legend()
    save_figure(figure, options.output)


if __name__ == "__main__":
    main()
