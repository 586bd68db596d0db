"""The timed calls. Each imports its library itself, inside its own process."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.harness import Task


def relative_error(A: np.ndarray, left: Any, right: Any) -> float:
    """‖A − left @ right‖_F / ‖A‖_F, over a whole batch."""
    residual = A - np.asarray(left) @ np.asarray(right)
    squares = (np.square(X).sum(dtype=np.float64) for X in (residual, A))
    return float(np.sqrt(next(squares) / next(squares)))


def unpivoted(pivoted_qr: Any) -> tuple[Any, Any]:
    """Q, and R with its columns back in A's order."""
    Q, R, order = pivoted_qr
    return Q, np.asarray(R)[:, np.argsort(order)]


def jax_task(path: Path, function: Callable, split: Callable | None = None) -> Task:
    """Time `function(key, A)` with A on the device; `split` gives its two factors."""
    import jax
    from jax.experimental.sparse import BCSR

    is_sparse = path.suffix == ".npz"
    A = scipy.sparse.load_npz(path) if is_sparse else np.load(path)
    jax.config.update("jax_enable_x64", A.dtype == np.float64)
    convert = BCSR.from_scipy_sparse if is_sparse else jax.numpy.array
    key, on_device = jax.random.key(0), convert(A)
    return Task(
        lambda: jax.block_until_ready(function(key, on_device)),
        split and (lambda result: relative_error(A, *split(result))),
    )


def transformed(function: Callable, under: str) -> Callable:
    """`function(key, A)` under "jit", "vmap", the "grad" of a loss, or nothing."""
    import jax

    def loss(key: Any, A: Any) -> Any:
        leaves = jax.tree.leaves(function(key, A))
        return sum((x**3).sum() for x in leaves if x.dtype == A.dtype)

    return {
        "": function,
        "jit": jax.jit(function),
        "vmap": jax.jit(jax.vmap(function, (None, 0))),
        "grad": jax.jit(jax.grad(loss, argnums=1)),
    }[under]


def ours(path: Path, name: str, mapped: bool = False, **options: Any) -> Task:
    """A randomized factorisation of jaxqlp, called plainly or under `vmap`."""
    import jaxqlp

    def factor(key: Any, A: Any) -> Any:
        return getattr(jaxqlp, name)(key, A, **options)

    function = transformed(factor, "vmap" if mapped else "")
    return jax_task(path, function, lambda f: f.factors("left"))


def our_gradient(path: Path, k: int) -> Task:
    """The gradient of a loss that uses all three factors of `rqlp`."""
    import jaxqlp

    return jax_task(path, transformed(lambda key, A: jaxqlp.rqlp(key, A, k), "grad"))


def our_cpqr(path: Path, k: int | None) -> Task:
    """`jaxqlp.cpqr`."""
    import jaxqlp

    return jax_task(path, lambda _, A: jaxqlp.cpqr(A, k), unpivoted)


def two_products(path: Path, ell: int) -> Task:
    """A Ω and then YᵀA, in the form that XLA runs fastest, with Ω drawn before."""
    import jax

    A = np.load(path, mmap_mode="r")
    jax.config.update("jax_enable_x64", True)
    omega = jax.numpy.ones((*A.shape[:-2], ell, A.shape[-1]), A.dtype)

    @jax.jit
    def products(omega: Any, A: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return jax.numpy.einsum("...ln,...mn->...lm", omega, A) @ A

    return jax_task(path, lambda _, A: products(omega, A))


def textbook_rsvd(key: Any, A: Any, k: int, p: int, power_iters: int) -> tuple:
    """U, S and Vh by the randomized SVD, on `jnp.linalg`."""
    import jax
    import jax.numpy as jnp

    with jax.default_matmul_precision("highest"):
        omega = jax.random.normal(key, (A.shape[-1], k + p), A.dtype)
        V = jnp.linalg.qr(A @ omega)[0]
        for _ in range(power_iters):
            V = jnp.linalg.qr(A @ jnp.linalg.qr((V.mT @ A).mT)[0])[0]
        U, S, Vh = jnp.linalg.svd(V.mT @ A, full_matrices=False)
        return V @ U[..., :k], S[..., :k], Vh[..., :k, :]


def jax_rsvd(path: Path, k: int, p: int, power_iters: int) -> Task:
    """The textbook randomized SVD, jitted."""
    rsvd = transformed(partial(textbook_rsvd, k=k, p=p, power_iters=power_iters), "jit")
    return jax_task(path, rsvd, lambda f: (f[0] * f[1][..., None, :], f[2]))


def torch_svd_lowrank(path: Path, k: int, p: int, power_iters: int) -> Task:
    """`torch.svd_lowrank`, on a GPU if there is one."""
    import torch

    A = np.load(path)
    tensor = torch.from_numpy(A).to("cuda" if torch.cuda.is_available() else "cpu")
    torch.manual_seed(0)

    def call() -> Any:
        factors = torch.svd_lowrank(tensor, q=k + p, niter=power_iters)
        if tensor.is_cuda:
            torch.cuda.synchronize()
        return factors

    def score(factors: Any) -> float:
        U, S, V = (X[..., :k].cpu() for X in factors)
        return relative_error(A, (U * S[..., None, :]).numpy(), V.mT.numpy())

    return Task(call, score)


def sklearn_randomized_svd(path: Path, k: int, p: int, power_iters: int) -> Task:
    """scikit-learn's `randomized_svd`, in a loop over a batch."""
    from sklearn.utils.extmath import randomized_svd

    A = np.load(path)
    A = A.reshape(-1, *A.shape[-2:])
    options = {"n_oversamples": p, "n_iter": power_iters, "flip_sign": False}

    def score(results: Any) -> float:
        U, S, Vh = map(np.stack, zip(*results, strict=True))
        return relative_error(A, U * S[:, None, :], Vh)

    return Task(
        lambda: [randomized_svd(X, k, random_state=0, **options) for X in A], score
    )
