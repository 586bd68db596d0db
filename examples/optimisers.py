"""Train a small transformer on two devices, with AdamW, Muon, Dion and PowerSGD."""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax
from common import save_figure, subplots
from gpt2 import GPT2
from gpt2_text import next_token_loss
from hub import manual, read_text
from jax import P, lax
from tqdm import trange

import jaxqlp

BLOCKS = r"/h_\d+/.*kernel$"
BATCH, TOKENS, WIDTH = 16, 64, 64


def optimisers(steps: int, rank: int) -> dict[str, optax.GradientTransformation]:
    """Each takes a device's own gradients, and begins by averaging them."""
    key, mean = jax.random.key(1), optax.stateless(lambda G, _: lax.pmean(G, "data"))

    def rate(peak: float) -> optax.Schedule:
        return optax.warmup_cosine_decay_schedule(0, peak, steps // 10, steps + 1)

    def blocks_only(params: Any) -> Any:
        matrix = optax.contrib.MuonDimensionNumbers()
        return jax.tree.map_with_path(
            lambda path, _: matrix if path[-1].key == "kernel" else None, params
        )

    adamw = optax.adamw(rate(0.01), weight_decay=0)
    muon = optax.contrib.muon(rate(0.02), muon_weight_dimension_numbers=blocks_only)
    dion = jaxqlp.optax.dion(rate(0.02), key, rank, where=BLOCKS)
    compression = jaxqlp.optax.powersgd(key, rank, axis_name="data", where=BLOCKS)
    return {
        "AdamW": optax.chain(mean, adamw),
        "Muon": optax.chain(mean, muon),
        "Dion": optax.chain(mean, dion),
        "PowerSGD": optax.chain(compression, adamw),
    }


def bytes_sent(program: Any) -> int:
    """The size of everything that a traced program sums over the devices."""
    total = 0
    for equation in program.eqns:
        if equation.primitive.name.startswith("psum"):
            total += sum(x.aval.size * x.aval.dtype.itemsize for x in equation.invars)
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            total += equation.params.get("length", 1) * bytes_sent(inner)
    return total


def train(
    name: str, optimiser: Any, model: GPT2, batches: np.ndarray, held_out: np.ndarray
) -> list[float]:
    """Print the method's row, and return its training losses."""
    mesh = jax.make_mesh((2,), ("data",), (jax.sharding.AxisType.Auto,))
    params = jax.jit(model.init)(jax.random.key(0), held_out[:1])

    def loss(params: Any, ids: jax.Array) -> jax.Array:
        return next_token_loss(model.apply(params, ids), ids)

    # Each device keeps its own copy, along a first axis: PowerSGD's errors differ.
    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=P("data"), out_specs=P("data"))
    def step(copies: Any, ids: jax.Array) -> Any:
        params, state = jax.tree.map(lambda x: x[0], copies)
        value, gradients = jax.value_and_grad(loss)(params, ids)
        updates, state = optimiser.update(gradients, state, params)
        results = (optax.apply_updates(params, updates), state), value
        return jax.tree.map(lambda x: x[None], results)

    state = jax.jit(optimiser.init)(params)
    copies = jax.tree.map(lambda x: jnp.stack([x, x]), (params, state))
    copies, losses = jax.device_put(copies, jax.NamedSharding(mesh, P("data"))), []
    sent = bytes_sent(step.trace(copies, batches[0]).jaxpr)
    for i in trange(len(batches), desc=name, leave=False):
        copies, values = step(copies, batches[i])
        losses.append(float(np.mean(values)))
    score = jax.jit(loss)(jax.tree.map(lambda x: np.asarray(x)[0], copies[0]), held_out)
    kept = sum(x.nbytes for x in jax.tree.leaves(state))
    print(f"{name:10}{score:14.3f}{kept / 1e3:11.0f}{sent / 1e3:10.0f}", flush=True)
    return losses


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
    first, last = np.split(ids, [len(ids) * 9 // 10])
    data = windows(first, options.steps, BATCH), windows(last, 4 * BATCH)

    model = GPT2(256, TOKENS, WIDTH, options.layers, 4, 4 * WIDTH, 1e-5)
    figure, axis = subplots(1, 1, size=(6, 4))
    print(f"{'':10}{'held-out loss':>14}{'state, kB':>11}{'sent, kB':>10}")
    for name, optimiser in optimisers(options.steps, options.rank).items():
        axis.plot(train(name, optimiser, model, *data), label=name, linewidth=1)
    axis.set(xlabel="step", ylabel="training loss, nats for each byte")
    axis.legend()
    save_figure(figure, options.output)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    main()
