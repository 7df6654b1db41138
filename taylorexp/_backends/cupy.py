"""CuPy. The public function has already made the input's device the current one."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache, lru_cache, partial
from typing import Any

import array_api_compat.cupy as xp
import cupy
import numpy as np

from .._drivers.backend import Backend
from .._engines.memory import DeviceKernel, DeviceMemory
from .._engines.portable.operations import Operations
from .._engines.request import Array
from .._schemes.table import Row, terms
from .._sparse.linear_maps import LinearMap
from .._sparse.scipy_sparse import CompressedRows
from .held_setting import HeldSetting, Undo

# CuPy has no public switch for what CUPY_TF32 turns on. Without these names, this import fails.
_get_compute_type, _set_compute_type = cupy._core.get_compute_type, cupy._core.set_compute_type
_DEFAULT = cupy._core._routines_linalg.COMPUTE_TYPE_DEFAULT
_TF32 = cupy._core._routines_linalg.COMPUTE_TYPE_TF32


def _turn_off_tf32() -> Undo | None:
    if _get_compute_type(np.float32) != _TF32:
        return None
    _set_compute_type(np.float32, _DEFAULT)
    return partial(_set_compute_type, np.float32, _TF32)


_NO_TF32 = HeldSetting(_turn_off_tf32)
# CuPy does not say when a graph is gone, so these last as long as the process.
_pools_of_graphs: list[Any] = []


class CuPyBackend(Backend):
    def result_dtype(self, arrays: Any) -> Any:
        dtype = cupy.result_type(*(x.dtype for x in arrays))
        return np.dtype(np.float64) if dtype.kind in "biu" else dtype

    def takes_half(self, x: Array) -> bool:
        return bool(x.dtype == np.float16)

    def real_dtype(self, dtype: Any) -> Any:
        return np.finfo(dtype).dtype

    def sparse_matrix(self, a: Any, dtype: Any) -> LinearMap:
        return CompressedRows(self.ops, sys.modules["cupyx.scipy.sparse"].csr_matrix, a, dtype)


class CuPyOperations(Operations):
    def guard(self, like: Array) -> AbstractContextManager[Any]:
        return _NO_TF32

    def read_all(self, x: Array) -> np.ndarray:
        return x.get()

    def weighted_sums(self, rows: Sequence[Row], members: list[Array]) -> Sequence[Array]:
        sums = _weigher(tuple(rows))(*members[: len(rows[0])])
        return sums if len(rows) > 1 else [sums]

    def power_of_two(self, exponent: Array) -> Array:
        # CuPy's exp2 is pow, which need not be exact.
        return cupy.ldexp(exponent.dtype.type(1), exponent.astype(np.int32))

    def clip(self, x: Array, low: float, high: float) -> Array:
        return x.clip(low, high)

    def add_diagonal(self, x: Array, values: Array | float) -> Array:
        diagonal = x.diagonal(0, -2, -1)  # a view that can be written
        diagonal += values
        return x

    def product(self, left: Array, right: Array) -> Array:
        if left.shape[-1] > self.tiny and cupy.cuda.get_current_stream().is_capturing():
            # CuPy refuses to call cuBLAS while a graph is being captured.
            outer = (left[..., k : k + 1] * right[..., k : k + 1, :] for k in range(left.shape[-1]))
            return sum(outer, next(outer))
        return super().product(left, right)


@lru_cache(maxsize=256)
def _weigher(rows: tuple[Row, ...]) -> Any:
    """One launch for all the sums of a step, which reads each member once."""
    sums = (" + ".join(f"T({w!r}) * x{index}" for index, w in terms(row)) for row in rows)
    return cupy.ElementwiseKernel(
        ", ".join(f"T x{k}" for k in range(len(rows[0]))),
        ", ".join(f"T y{k}" for k in range(len(rows))),
        "".join(f"y{k} = {total};" for k, total in enumerate(sums)),
        "taylorexp_sums",
    )


class CuPyMemory(DeviceMemory):
    def describe(self, x: Array, shape: tuple[int, ...]) -> tuple[Array, int, Sequence[int]]:
        stack = x.reshape(shape)
        return stack, stack.data.ptr, stack.strides

    def locate(self, x: Array) -> tuple[int, Sequence[int]]:
        return x.data.ptr, x.strides

    def allocate(self, like: Array, shape: tuple[int, ...] | None = None) -> tuple[Array, int]:
        out = cupy.empty(shape or like.shape, like.dtype)
        return out, out.data.ptr

    def scratch(self, size: int) -> tuple[Any, int]:
        return (kept := cupy.cuda.alloc(size)), kept.ptr

    @property
    def multiprocessors(self) -> int:
        runtime = cupy.cuda.runtime
        attribute = runtime.cudaDevAttrMultiProcessorCount
        return int(runtime.deviceGetAttribute(attribute, runtime.getDevice()))

    upload, download = staticmethod(cupy.asarray), staticmethod(cupy.asnumpy)

    def capturing(self) -> bool:
        return bool(cupy.cuda.get_current_stream().is_capturing())

    def build(self, text: str, name: str) -> DeviceKernel:
        # A cooperative RawKernel would be linked to the device runtime, which ours do not need.
        function = cupy.RawKernel(text, name).kernel
        return lambda blocks, threads, arguments, cooperative: function(
            (blocks,), (threads,), tuple(arguments), enable_cooperative_groups=cooperative
        )


def build_for_stream(text: str, name: str, device: int, stream: Callable[[], Any]) -> Any:
    """For another library's arrays."""
    with cupy.cuda.Device(device):
        kernel = CuPyMemory().build(text, name)

    def launch(*arguments: Any) -> None:
        with cupy.cuda.Device(device), cupy.cuda.Stream.from_external(stream()):
            kernel(*arguments)

    return launch


@contextmanager
def working_on(a: Array) -> Iterator[None]:
    """A graph writes to its temporaries whenever it is replayed, so nobody else may have them."""
    with a.device:
        shared = cupy.cuda.get_allocator() == cupy.get_default_memory_pool().malloc
        if not (shared and cupy.cuda.get_current_stream().is_capturing()):
            yield
            return
        _pools_of_graphs.append(pool := cupy.cuda.MemoryPool())
        with cupy.cuda.using_allocator(pool.malloc):
            yield


@cache
def backend_on(device: int) -> Backend:
    return CuPyBackend("cupy", CuPyOperations(xp), CuPyMemory())
