"""Describing tensors to a kernel."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from importlib.util import find_spec

import numpy as np
import torch

from ..._engines.memory import DeviceKernel, DeviceMemory, HostMemory, Memory
from ..._engines.request import Array
from ..._engines.threads import thread_limit
from . import private


def pinned(x: Array) -> Array:
    """A copy of a CPU tensor that a CUDA stream can take without the host waiting for it."""
    return torch.empty(x.shape, dtype=x.dtype, device="cpu", pin_memory=True).copy_(x)


class _Tensors(Memory):
    def describe(self, x: Array, shape: tuple[int, ...]) -> tuple[Array, int, Sequence[int]]:
        size = x.itemsize
        if x.is_contiguous():  # the quickest to describe
            row = shape[1] * size
            return x, x.data_ptr(), (shape[1] * row, row, size)
        stack = x if x.ndim <= 3 else x.reshape(shape)
        batch, row, column = (0, *stack.stride())[-3:]
        return stack, stack.data_ptr(), (batch * size, row * size, column * size)

    def locate(self, x: Array) -> tuple[int, Sequence[int]]:
        size = x.itemsize
        return x.data_ptr(), [stride * size for stride in x.stride()]

    def allocate(self, like: Array, shape: tuple[int, ...] | None = None) -> tuple[Array, int]:
        is_alike = not shape and like.is_contiguous()
        out = torch.empty_like(like) if is_alike else like.new_empty(shape or like.shape)
        return out, out.data_ptr()


class _HostTensors(_Tensors, HostMemory):
    @staticmethod
    def thread_limit() -> int:
        return min(torch.get_num_threads(), thread_limit())


class _CudaTensors(_Tensors, DeviceMemory):
    def __init__(self, device: torch.device) -> None:
        self._device = device

    @property
    def multiprocessors(self) -> int:
        return int(torch.cuda.get_device_properties(self._device).multi_processor_count)

    def scratch(self, size: int) -> tuple[Array, int]:
        return (kept := torch.empty(size, dtype=torch.uint8, device=self._device)), kept.data_ptr()

    def upload(self, x: np.ndarray) -> Array:
        return torch.from_numpy(x).to(self._device)

    def download(self, x: Array) -> np.ndarray:
        return x.cpu().numpy()

    def capturing(self) -> bool:
        with torch.cuda.device(self._device):
            return bool(torch.cuda.is_current_stream_capturing())

    def build(self, text: str, name: str) -> DeviceKernel:
        index = self._device.index
        try:
            from ..._engines.kernels.cuda import nvidia
        except ImportError as error:
            if find_spec("cupy") is None:
                raise ImportError("tensors need the package cuda-bindings, or CuPy") from error
            from ..cupy import build_for_stream

            return build_for_stream(text, name, index, partial(torch.cuda.current_stream, index))
        major, minor = torch.cuda.get_device_capability(self._device)
        return nvidia.build(text, name, index, 10 * major + minor, private.stream_getter(index))


HOST_MEMORY = _HostTensors()


@cache
def memory_on(device: torch.device) -> Memory:
    # A ROCm build calls its devices "cuda" too.
    return (
        _CudaTensors(device)
        if device.type == "cuda" and torch.version.cuda
        else Memory(f"torch {device.type}")
    )
