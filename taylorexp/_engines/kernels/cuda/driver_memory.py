"""A device's memory through the driver alone, for a library that lends only addresses."""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from cuda.bindings import driver

from ...memory import DeviceKernel, DeviceMemory
from ..launch import contiguous
from . import nvidia
from .nvidia import checked, on_device


class Buffer:
    """A contiguous array on the device. Only a kernel's check needs any."""

    def __init__(self, device: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype, self.size = shape, dtype, math.prod(shape) * dtype.itemsize
        with on_device(device):
            self.address = int(checked(driver.cuMemAlloc(self.size)))
        weakref.finalize(self, _free, device, self.address).atexit = False


def _free(device: int, address: int) -> None:
    with on_device(device):
        driver.cuMemFree(address)


class DriverMemory(DeviceMemory):
    """Before a launch, its thread sets `lent.stream`."""

    def __init__(self, device: int) -> None:
        self._device, self.lent = device, threading.local()

    def locate(self, x: Buffer) -> tuple[int, Sequence[int]]:
        return x.address, contiguous(x.shape, x.dtype.itemsize)

    def describe(self, x: Buffer, shape: tuple[int, ...]) -> tuple[Any, int, Sequence[int]]:
        return x, *self.locate(x)

    def allocate(self, like: Any, shape: tuple[int, ...] | None = None) -> tuple[Buffer, int]:
        made = Buffer(self._device, shape or like.shape, like.dtype)
        return made, made.address

    def scratch(self, size: int) -> tuple[None, int]:
        """For a kernel's check, which comes before XLA lends any memory."""
        self.lent.own, address = self.allocate(np.empty(0, np.uint8), (size,))
        return None, address

    def upload(self, x: np.ndarray) -> Buffer:
        made, x = self.allocate(x)[0], np.ascontiguousarray(x)
        self._copy(made.address, x.ctypes.data, made.size)
        return made

    def download(self, x: Buffer) -> np.ndarray:
        made = np.empty(x.shape, x.dtype)
        self._copy(made.ctypes.data, x.address, x.size)
        self.lent.own = None  # the check's scratch memory, which the stream is now done with
        return made

    def _copy(self, to: int, source: int, size: int) -> None:
        with on_device(self._device):
            checked(driver.cuMemcpyAsync(to, source, size, self.lent.stream))
            checked(driver.cuStreamSynchronize(self.lent.stream))

    @property
    def multiprocessors(self) -> int:
        return self._attribute("MULTIPROCESSOR_COUNT")

    def build(self, text: str, name: str) -> DeviceKernel:
        major, minor = (self._attribute(f"COMPUTE_CAPABILITY_{x}") for x in ("MAJOR", "MINOR"))
        return nvidia.build(text, name, self._device, 10 * major + minor, lambda: self.lent.stream)

    def _attribute(self, name: str) -> int:
        attribute = getattr(driver.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        device = checked(driver.cuDeviceGet(self._device))
        return int(checked(driver.cuDeviceGetAttribute(attribute, device)))
