"""PyTorch tensors, read on the host without importing PyTorch."""

import sys
from typing import Any

import numpy as np

from jaxqlp._base.calls.host_memory import on_device


def is_tensor(x: Any) -> bool:
    """Whether x is a PyTorch tensor. Whoever holds one has imported PyTorch."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(x, torch.Tensor)


def without_torch(name: str, x: Any) -> Any:
    """A tensor as a NumPy array or a sparse matrix, and anything else as it is."""
    if not is_tensor(x):
        return x
    return _sparse_matrix(name, x) if _is_sparse(x) else tensor_entries(name, x)


def tensor_entries(name: str, tensor: Any) -> np.ndarray:
    """A dense tensor's values, which share its memory where they can."""
    if _is_sparse(tensor):
        raise TypeError(
            f"{name} must be dense, but its layout is {tensor.layout}; pass "
            f"{name}.to_dense()."
        )
    if tensor.is_meta:
        raise ValueError(f"{name} is on the meta device, so it has no values to read.")
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.detach()
    # NumPy lacks most of the narrow types, and they are factored in 32 bits anyway.
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    elif tensor.is_complex() and tensor.element_size() < 8:
        tensor = tensor.cfloat()
    return tensor.numpy(force=True)


def _is_sparse(tensor: Any) -> bool:
    return "sparse" in str(tensor.layout)


def _sparse_matrix(name: str, tensor: Any) -> Any:
    """A sparse tensor as a SciPy matrix, or as a BCOO if it has more structure."""
    entries, shape = tensor.detach().to_sparse_coo().coalesce(), tuple(tensor.shape)
    values = tensor_entries(name, entries.values())
    places = tensor_entries(name, entries.indices())
    if len(places) == len(shape) == 2:
        from scipy.sparse import coo_array

        return coo_array((values, tuple(places)), shape)
    from jax.experimental.sparse import BCOO

    arrays: Any = on_device((values, places.T))
    return BCOO(arrays, shape=shape)
