"""Train a small transformer on two devices, with AdamW, Muon, Dion and PowerSGD."""

import argparse
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax
from common import save_figure, subplots
from gpt2 import FeedForward
from gpt2_text import next_token_loss
from hub import manual, read_text
from jax import P, lax
from tqdm import tqdm

import jaxqlp

BATCH, TOKENS, WIDTH = 16, 64, 64
# What --tune finds at the default settings.
RATES = {"AdamW": 0.01, "Muon": 0.02, "Dion": 0.02, "PowerSGD": 0.01}


class Transformer(nn.Module):
    """A language model of bytes, from Flax's own layers, with a tied output layer."""

    layers: int

    @nn.compact
    def __call__(self, ids: jax.Array) -> jax.Array:
        """Map (batch, tokens) to logits."""
        words, mask = nn.Embed(256, WIDTH), nn.make_causal_mask(ids)
        x = words(ids) + nn.Embed(TOKENS, WIDTH)(jnp.arange(ids.shape[1]))
        for _ in range(self.layers):
            x += nn.MultiHeadDotProductAttention(4)(nn.LayerNorm()(x), mask=mask)
            x += FeedForward(4 * WIDTH)(nn.LayerNorm()(x))
        return words.attend(nn.LayerNorm()(x))


def muon_axes(path: tuple, x: jax.Array) -> Any:
    """Optax's Muon has to be told what the other two read by themselves."""
    if path[-1].key != "kernel":
        return None
    inputs = 2 if path[-2].key == "out" else 1
    axes = tuple(range(x.ndim))
    return optax.contrib.MuonDimensionNumbers(axes[:inputs], axes[inputs:])


def optimiser(
    name: str, peak: Any, steps: int, rank: int, adam_peak: float
) -> optax.GradientTransformation:
    """It takes a device's own gradients, and begins by averaging them."""
    key, mean = jax.random.key(1), optax.stateless(lambda G, _: lax.pmean(G, "data"))
    shape = optax.warmup_cosine_decay_schedule(0, 1, steps // 10, steps + 1)
    rate, adam_rate = (lambda i: peak * shape(i)), (lambda i: adam_peak * shape(i))
    if name == "Muon":
        rule = optax.contrib.muon(
            rate,
            adam_learning_rate=adam_rate,
            muon_weight_dimension_numbers=partial(jax.tree.map_with_path, muon_axes),
        )
    elif name == "Dion":
        rule = jaxqlp.optax.dion(rate, key, rank, adam_learning_rate=adam_rate)
    else:
        rule = optax.adamw(rate, weight_decay=0)
    if name == "PowerSGD":
        mean = jaxqlp.optax.powersgd(key, rank, axis_name="data")
    return optax.chain(mean, rule)


def bytes_sent(program: Any) -> int:
    """The size of everything that a traced program sums over the devices."""
    total = 0
    for equation in program.eqns:
        if equation.primitive.name.startswith("psum"):
            total += sum(x.aval.size * x.aval.dtype.itemsize for x in equation.invars)
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            total += equation.params.get("length", 1) * bytes_sent(inner)
    return total


class Training:
    """One method's runs on the same batches, which share a compiled step."""

    def __init__(self, make: Callable, model: nn.Module, batches: np.ndarray) -> None:
        mesh = jax.make_mesh((2,), ("data",), (jax.sharding.AxisType.Auto,))
        params = jax.jit(model.init)(jax.random.key(0), batches[0])
        state = jax.jit(make(0.0).init)(params)

        def loss(params: Any, ids: jax.Array) -> jax.Array:
            return next_token_loss(model.apply(params, ids), ids)

        # Each device keeps its own copy, along a first axis: PowerSGD's errors differ.
        @jax.jit
        @jax.shard_map(
            mesh=mesh, in_specs=(P("data"), P("data"), P()), out_specs=P("data")
        )
        def step(copies: Any, ids: jax.Array, peak: jax.Array) -> Any:
            params, state = jax.tree.map(lambda x: x[0], copies)
            value, gradients = jax.value_and_grad(loss)(params, ids)
            updates, state = make(peak).update(gradients, state, params)
            results = (optax.apply_updates(params, updates), state), value
            return jax.tree.map(lambda x: x[None], results)

        copies = jax.tree.map(lambda x: jnp.stack([x, x]), (params, state))
        self.start = jax.device_put(copies, jax.NamedSharding(mesh, P("data")))
        self.step, self.loss, self.batches = step, jax.jit(loss), batches
        self.kept = sum(x.nbytes for x in jax.tree.leaves(state))
        self.sent = bytes_sent(step.trace(self.start, batches[0], 0.0).jaxpr)
        self.run = cache(self._run)

    def _run(self, peak: float) -> tuple[Any, list[float]]:
        """The trained parameters, and the training losses."""
        copies, losses = self.start, []
        for ids in tqdm(self.batches, desc=f"rate {peak:g}", leave=False):
            copies, values = self.step(copies, ids, peak)
            losses.append(float(np.mean(values)))
        return jax.tree.map(lambda x: np.asarray(x)[0], copies[0]), losses

    def score(self, ids: np.ndarray, peak: float) -> float:
        """The loss on these windows after a run, or infinity if it diverged."""
        return float(np.nan_to_num(self.loss(self.run(peak)[0], ids), nan=np.inf))


def tuned(score: Callable[[float], float]) -> float:
    """From 0.01, double or halve the rate until both of its neighbours are worse."""
    scores, rate = {}, 0.01
    while True:
        for x in (rate, rate / 2, rate * 2):
            if x not in scores:
                scores[x] = score(x)
                print(f"  at rate {x:g}, the validation loss is {scores[x]:.3f}")
        if (best := min(scores, key=scores.__getitem__)) == rate:
            return rate
        rate = best


def windows(ids: np.ndarray, *shape: int) -> np.ndarray:
    """Runs of bytes from random places."""
    starts = np.random.default_rng(0).integers(len(ids) - TOKENS, size=(*shape, 1))
    return ids[starts + np.arange(TOKENS)].astype(np.int32)


def main(arguments: list[str] | None = None) -> None:
    """Print a row for each method, and plot the losses."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--text", type=Path, help="Python's own manual by default")
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--rank", type=int, default=16)
    parser.add_argument("--layers", type=int, default=2)
    parser.add_argument("--tune", action="store_true", help="search for each rate")
    parser.add_argument("--output", type=Path, default=Path("output/optimisers.png"))
    options = parser.parse_args(arguments)
    if min(options.steps, options.layers) < 1 or not 1 <= options.rank <= WIDTH:
        parser.error(f"--steps and --layers must be positive, and --rank 1 to {WIDTH}")
    if jax.device_count() < 2:
        parser.error("this needs two devices; set JAX_PLATFORMS=cpu to use the CPU's")
    try:
        text = read_text(options.text) if options.text else "\n".join(manual())
    except (OSError, ValueError) as error:
        parser.error(str(error))
    ids = np.frombuffer(text.encode(), np.uint8)
    if len(ids) < 20 * TOKENS:
        parser.error(f"the text must have at least {20 * TOKENS} bytes")
    first, middle, last = np.split(ids, [len(ids) * 8 // 10, len(ids) * 9 // 10])
    batches = windows(first, options.steps, BATCH)
    validation, held_out = (windows(x, 16 * BATCH) for x in (middle, last))

    model, rates = Transformer(options.layers), dict(RATES)
    figure, axis = subplots(1, 1, size=(6, 4))
    print(f"{'':10}{'held-out loss':>14}{'state, kB':>11}{'sent, kB':>10}{'rate':>9}")
    for name in rates:  # Muon and Dion give their other leaves AdamW's rate
        sizes = {"steps": options.steps, "rank": options.rank}
        make = partial(optimiser, name, adam_peak=rates["AdamW"], **sizes)
        training = Training(make, model, batches)
        if options.tune:
            rates[name] = tuned(partial(training.score, validation))
        print(
            f"{name:10}{training.score(held_out, rates[name]):14.3f}"
            f"{training.kept / 1e3:11.0f}{training.sent / 1e3:10.0f}{rates[name]:9g}",
            flush=True,
        )
        axis.plot(training.run(rates[name])[1], label=name, linewidth=1)
    axis.set(xlabel="step", ylabel="training loss, nats for each byte")
    axis.legend()
    save_figure(figure, options.output)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    main()
