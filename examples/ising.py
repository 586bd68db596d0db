"""The square Ising model by tensor renormalisation, beside Onsager's exact solution.

Each step splits a tensor in two with `lowrank`. Differentiating ln Z through all the
steps gives the energy, and differentiating again the heat capacity. The matrices on
the way have repeated singular values, and at low temperature they are of low rank.
"""

import argparse
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import save_figure, subplots
from jax import Array
from scipy.special import ellipe, ellipk
from tqdm import tqdm

import jaxqlp

CRITICAL_BETA = np.log(1 + 2**0.5) / 2


def site_tensor(beta: Array, bond: int) -> Array:
    """One spin, with half of each of its four bonds, padded with zeros."""
    c, s = jnp.sqrt(jnp.cosh(beta)), jnp.sqrt(jnp.sinh(beta))
    half = jnp.pad(jnp.array([[c, s], [c, -s]]), [(0, 0), (0, bond - 2)])
    return jnp.einsum("su,sl,sd,sr->uldr", half, half, half, half)


def log_z(beta: Array, key: Array, bond: int, steps: int) -> Array:
    """The logarithm of the partition function per site, on 2^steps sites."""

    def step(T: Array, key: Array) -> tuple[Array, Array]:
        norm = jnp.linalg.norm(T)
        pairs = jnp.stack([T, T.transpose(1, 2, 3, 0)]).reshape(2, bond**2, bond**2)
        left, right = jaxqlp.lowrank(key, pairs / norm, bond).factors()
        ul, ld = left.reshape(2, bond, bond, bond)
        dr, ru = right.reshape(2, bond, bond, bond)
        return jnp.einsum("awx,xyb,yzc,dzw->abcd", dr, ld, ul, ru), jnp.log(norm)

    T, logs = jax.lax.scan(step, site_tensor(beta, bond), jax.random.split(key, steps))
    logs = jnp.append(logs, jnp.log(jnp.einsum("ulul", T)))
    return jnp.sum(logs * 0.5 ** jnp.arange(steps + 1))


@partial(jax.jit, static_argnums=(2, 3))
def derivatives(beta: Array, key: Array, bond: int, steps: int) -> tuple[Array, Array]:
    """The first and second derivatives of `log_z` in β."""
    return jax.jvp(
        jax.grad(partial(log_z, key=key, bond=bond, steps=steps)), (beta,), (1.0,)
    )


def onsager(beta: np.ndarray) -> np.ndarray:
    """The same two for the infinite lattice, from complete elliptic integrals."""
    m = (2 * np.sinh(2 * beta) / np.cosh(2 * beta) ** 2) ** 2
    t, coth = 2 * np.tanh(2 * beta) ** 2 - 1, 1 / np.tanh(2 * beta)
    K, E = 2 / np.pi * ellipk(m), 2 / np.pi * ellipe(m)
    first = coth * (1 + t * K)
    return np.array([first, coth**2 * (2 * K - 2 * E - (1 - t) * (1 + t * K))])


def main(arguments: list[str] | None = None) -> None:
    """Print and plot both derivatives, and their errors."""
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [0.1, 0.2, 0.3, 0.36, 0.4, 0.42, 0.46, 0.5, 0.52, 0.6, 0.7, 0.8, 0.9, 1.0]
    parser.add_argument("--betas", type=float, nargs="+", default=usual)
    parser.add_argument("--bond", type=int, default=16, help="the rank of each split")
    parser.add_argument("--steps", type=int, default=24)
    parser.add_argument("--output", type=Path, default=Path("output/ising.png"))
    options = parser.parse_args(arguments)
    if min(options.betas) <= 0 or options.bond < 2 or options.steps < 1:
        parser.error("--betas and --steps must be positive, and --bond at least 2")

    betas, settings = np.sort(options.betas), (options.bond, options.steps)
    with jax.enable_x64(True):
        key = jax.random.key(0)
        found = np.array([derivatives(beta, key, *settings) for beta in tqdm(betas)]).T
    errors = abs(found / onsager(betas) - 1)
    print("beta   first     error    second    error")
    for beta, (first, second), error in zip(betas, found.T, errors.T, strict=True):
        print(f"{beta:.2f}  {first:.6f}  {error[0]:.1e}  {second:.6f}  {error[1]:.1e}")

    figure, axes = subplots(1, 3, size=(12, 3.6))
    dense = np.linspace(betas[0], betas[-1], 400)
    names = "∂ ln Z / ∂β", "∂² ln Z / ∂β²"
    for axis, name, exact, ours in zip(
        axes, names, onsager(dense), found, strict=False
    ):
        axis.plot(dense, exact, "k", linewidth=1, label="Onsager")
        axis.plot(betas, ours, "o", label="through lowrank")
        axis.set_title(f"{name}, per site")
    axes[2].semilogy(betas, errors.T, "o-", label=names)
    axes[2].set_title("relative error")
    for axis in axes:
        axis.axvline(CRITICAL_BETA, color="grey", linestyle=":")
        axis.set_xlabel("β")
        axis.legend()
    save_figure(figure, options.output)


if __name__ == "__main__":
    main()
