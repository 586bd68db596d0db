"""cuSOLVER's randomized SVD, which no Python package wraps, on PyTorch's tensors."""

import ctypes
import re
from ctypes import byref, c_byte, c_int, c_int64, c_size_t, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

_FLOAT32 = c_int(0)  # CUDA_R_32F
_LEADING_VECTORS = c_byte(ord("S"))


@cache
def _library() -> tuple[Any, c_void_p, c_void_p]:
    """The cuSOLVER that JAX or PyTorch has loaded, a handle and default parameters."""
    maps = Path("/proc/self/maps").read_text()
    loaded = re.search(r"/\S*libcusolver\.so\S*", maps)
    library = ctypes.CDLL(loaded[0] if loaded else "libcusolver.so")
    handle, parameters = c_void_p(), c_void_p()
    _check("cusolverDnCreate", library.cusolverDnCreate(byref(handle)))
    _check("cusolverDnCreateParams", library.cusolverDnCreateParams(byref(parameters)))
    return library, handle, parameters


def _check(name: str, status: int) -> None:
    if status:
        raise RuntimeError(f"{name} gave status {status}")


class Gesvdr:
    """Call it on a float32 matrix for U, S and Vh. It copies A, which is destroyed."""

    def __init__(self, torch: Any, k: int, p: int, iterations: int) -> None:
        self.torch, self.settings, self.bytes_used = torch, (k, p, iterations), 0

    def __call__(self, A: Any) -> tuple[Any, Any, Any]:
        """cuSOLVER stores columns, so it sees Aᵀ, and gives each factor transposed."""
        library, *context = _library()
        (n, m), k, copy = A.shape, self.settings[0], A.clone()
        # NVIDIA's example leaves room for all the vectors, and not only for k.
        S, Ut, Vt = A.new_empty(min(m, n)), A.new_empty(m, m), A.new_empty(n, n)

        def array(X: Any, *stride: int) -> tuple:
            return _FLOAT32, c_void_p(X.data_ptr()), *map(c_int64, stride)

        problem = (
            *(*context, _LEADING_VECTORS, _LEADING_VECTORS),
            *map(c_int64, (m, n, *self.settings)),
            *(*array(copy, m), *array(S), *array(Ut, m), *array(Vt, n), _FLOAT32),
        )
        on_device, on_host = c_size_t(), c_size_t()
        measure = library.cusolverDnXgesvdr_bufferSize
        _check("gesvdr", measure(*problem, byref(on_device), byref(on_host)))
        work = A.new_empty(on_device.value, dtype=self.torch.uint8)
        host_work = ctypes.create_string_buffer(on_host.value)
        info = A.new_zeros(1, dtype=self.torch.int32)
        room = c_void_p(work.data_ptr()), on_device, host_work, on_host
        solve = library.cusolverDnXgesvdr
        _check("gesvdr", solve(*problem, *room, c_void_p(info.data_ptr())))
        _check("gesvdr", int(info))
        self.bytes_used = 4 * (m * n + k * (m + n + 1)) + on_device.value
        return Vt[:k].mT, S[:k], Ut[:k]
