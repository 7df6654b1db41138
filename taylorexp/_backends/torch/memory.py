"""Describing tensors to a kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch

from ..._engines.fused.launch import DeviceMemory, HostMemory, Memory
from ..._engines.request import Array, NoKernelError
from ..._engines.threads import thread_limit


class _Tensors(Memory):
    def describe(self, x: Array, shape: tuple[int, ...]) -> tuple[Array, int, Sequence[int]]:
        stack, size = x if x.ndim <= 3 else x.reshape(shape), x.itemsize
        batch, row, column = (0, *stack.stride())[-3:]
        return stack, stack.data_ptr(), (batch * size, row * size, column * size)

    def allocate(self, like: Array) -> tuple[Array, int]:
        out = torch.empty_like(like) if like.is_contiguous() else like.new_empty(like.shape)
        return out, out.data_ptr()


class _HostTensors(_Tensors, HostMemory):
    @staticmethod
    def thread_limit() -> int:
        return min(torch.get_num_threads(), thread_limit())


class _CudaTensors(_Tensors, DeviceMemory):
    def __init__(self, device: torch.device) -> None:
        self._device = device

    def upload(self, x: np.ndarray) -> Array:
        return torch.from_numpy(x).to(self._device)

    def download(self, x: Array) -> np.ndarray:
        return x.cpu().numpy()

    def build(self, text: str, name: str) -> Callable[[int, int, Sequence[Any]], None]:
        try:
            import cupy
        except ImportError as error:
            raise NoKernelError("the CUDA kernel needs the 'cuda12' or 'cuda13' extra") from error
        kernel = cupy.RawKernel(text, name)

        def launch(blocks: int, threads: int, arguments: Sequence[Any]) -> None:
            stream = torch.cuda.current_stream(self._device)
            with cupy.cuda.Device(self._device.index), cupy.cuda.Stream.from_external(stream):
                kernel((blocks,), (threads,), arguments)

        return launch


HOST_MEMORY = _HostTensors()


@cache
def memory_on(device: torch.device) -> Memory:
    return _CudaTensors(device) if device.type == "cuda" else Memory(f"torch {device.type}")
