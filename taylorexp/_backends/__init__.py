"""All that is particular to one library. Each is imported when such an array first arrives."""

from __future__ import annotations

import sys
from functools import cache
from typing import Any

import array_api_compat as compat
import numpy as np

from .._drivers.backend import Backend
from .._engines.portable.host import HostOperations
from .._engines.portable.operations import Operations
from .._engines.request import Array, not_dense
from .numpy import NUMPY

_JAX = f"{__name__}.jax"


def library_of(x: Any) -> str:
    return "dask" if compat.is_dask_array(x) else backend_of(x).name


def two_libraries(first: str, second: str) -> TypeError:
    return TypeError(f"the arrays come from two libraries, {first} and {second}")


def backend_of(x: Any) -> Backend:
    """NumPy's takes whatever is no other library's array: lists and data frames, for example."""
    if type(x) is np.ndarray:
        return NUMPY
    if (torch := sys.modules.get("torch")) is not None and isinstance(x, torch.Tensor):
        import taylorexp._backends.torch as torch_backend  # far quicker than `from … import`

        return torch_backend.TORCH
    # After PyTorch: its compiler starts again at each import, once a module is found missing.
    if (jax := sys.modules.get(_JAX)) is not None and isinstance(x, jax.jax.Array):
        return jax.JAX  # the search below takes longer than a small matrix
    if hasattr(x, "toarray") or hasattr(x, "todense"):
        conversion = "toarray" if hasattr(x, "toarray") else "todense"
        raise not_dense(f"sparse input ({type(x).__name__})", conversion)
    if isinstance(x, np.ndarray | np.generic) or not compat.is_array_api_obj(x):
        return NUMPY
    if compat.is_dask_array(x):
        raise TypeError("this argument cannot be a Dask array; load it with .compute()")
    if compat.is_cupy_array(x):
        from .cupy import backend_on

        return backend_on(x.device.id)
    if compat.is_jax_array(x):
        from .jax import JAX

        return JAX
    if (mx := sys.modules.get("mlx.core")) is not None and isinstance(x, mx.array):
        from .mlx import MLX

        return MLX
    # The standard cannot say where a device is, so only this name is taken for the host.
    return _standard(compat.array_namespace(x), "cpu" in str(compat.device(x)).lower())


def sparse_sample(a: Any) -> Array | None:
    """For a sparse matrix, an empty dense one of its library, device and dtype."""
    if (torch := sys.modules.get("torch")) is not None and isinstance(a, torch.Tensor):
        is_sparse = a.layout != torch.strided and str(a.layout).startswith("torch.sparse")
        return torch.empty((0, 0), dtype=a.dtype, device=a.device) if is_sparse else None
    if (scipy := sys.modules.get("scipy.sparse")) is not None and scipy.issparse(a):
        return np.empty((0, 0), a.dtype)
    if (cupyx := sys.modules.get("cupyx.scipy.sparse")) is not None and cupyx.issparse(a):
        return a.data.ravel()[:0].reshape(0, 0)
    return None


def is_operator(a: Any) -> bool:
    """Whether `a` multiplies, and is no dense array."""
    if (torch := sys.modules.get("torch")) is not None and isinstance(a, torch.Tensor):
        return False
    if not all(hasattr(a, name) for name in ("shape", "dtype", "__matmul__")):
        return False
    is_array = any(hasattr(a, x) for x in ("__array__", "__array_interface__", "__dlpack__"))
    return not is_array or hasattr(a, "todense") or hasattr(a, "toarray")


@cache
def _standard(xp: Any, on_host: bool) -> Backend:
    name = xp.__name__.removeprefix("array_api_compat.").partition(".")[0]
    return Backend(name, HostOperations(xp) if on_host else Operations(xp))
