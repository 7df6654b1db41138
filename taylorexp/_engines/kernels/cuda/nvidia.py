"""Compiling and launching through NVIDIA's own Python packages, for a library with no launcher."""

from __future__ import annotations

import threading
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache as remembered
from struct import Struct
from typing import Any

from cuda.bindings import driver, nvrtc

from ...memory import DeviceKernel
from .. import cache

# Jetson Thor, whose code runs on no other device of its major version.
_THOR = 101


def checked(result: tuple[Any, ...]) -> Any:
    """A call gives a status and then its values, and raises nothing."""
    if result[0]:
        raise RuntimeError(result[0].name)
    return result[1] if len(result) == 2 else result[1:]


@remembered
def _primary_context(device: int) -> Any:
    checked(driver.cuInit(0))
    return checked(driver.cuDevicePrimaryCtxRetain(checked(driver.cuDeviceGet(device))))


@contextmanager
def on_device(device: int) -> Iterator[None]:
    """A thread may have no context, as autograd's have not, or another device's."""
    checked(driver.cuCtxPushCurrent(_primary_context(device)))
    try:
        yield
    finally:
        driver.cuCtxPopCurrent()


def _architecture_for(capability: int, known: Sequence[int]) -> str:
    """The nearest that NVRTC knows: a binary of the same major version, or else PTX."""
    usable = [x for x in known if x == capability or (x < capability and x != _THOR)]
    nearest = max(usable, default=capability)
    return f"sm_{nearest}" if nearest // 10 == capability // 10 else f"compute_{nearest}"


def _compile(text: str, architecture: str) -> bytes:
    program = checked(nvrtc.nvrtcCreateProgram(text.encode(), b"taylorexp.cu", 0, [], []))
    try:
        options = [f"-arch={architecture}".encode(), b"-ftz=false"]
        if status := nvrtc.nvrtcCompileProgram(program, len(options), options)[0]:
            log = bytearray(checked(nvrtc.nvrtcGetProgramLogSize(program)))
            checked(nvrtc.nvrtcGetProgramLog(program, log))
            raise RuntimeError(f"{status.name}: " + log.decode(errors="replace").rstrip("\0\n"))
        if architecture.startswith("sm_"):
            size, fetch = nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN
        else:
            size, fetch = nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX
        image = bytearray(checked(size(program)))
        checked(fetch(program, image))
        return bytes(image)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def build(
    text: str, name: str, device: int, capability: int, stream: Callable[[], int]
) -> DeviceKernel:
    """`capability` is the device's compute capability, such as 90 for 9.0."""
    architecture = _architecture_for(capability, checked(nvrtc.nvrtcGetSupportedArchs()))
    key = cache.fingerprint(text, architecture, checked(nvrtc.nvrtcVersion()))
    image = cache.load(key)
    if image is None:
        cache.store(key, image := _compile(text, architecture))
    with on_device(device):
        module = checked(driver.cuModuleLoadData(image))
        function = checked(driver.cuModuleGetFunction(module, name.encode()))

    context, local = _primary_context(device), threading.local()

    def launch(blocks: int, threads: int, arguments: list[int], cooperative: bool) -> None:
        if not hasattr(local, "arguments"):
            local.arguments = _Arguments(len(arguments))
        table = local.arguments.filled(arguments)
        start = driver.cuLaunchCooperativeKernel if cooperative else driver.cuLaunchKernel
        extra = () if cooperative else (0,)
        # As `on_device` does, with no generator to run.
        if is_foreign := driver.cuCtxGetCurrent()[1] != context:
            checked(driver.cuCtxPushCurrent(context))
        try:
            checked(start(function, blocks, 1, 1, threads, 1, 1, 0, stream(), table, *extra))
        finally:
            if is_foreign:
                driver.cuCtxPopCurrent()

    return launch


class _Arguments:
    """Room for a kernel's 64-bit arguments, with the list of their addresses for the driver."""

    def __init__(self, count: int) -> None:
        self._values, self._pack = array("q", [0] * count), Struct(f"{count}q").pack_into
        start = self._values.buffer_info()[0]
        self._addresses = array("q", range(start, start + 8 * count, 8))

    def filled(self, arguments: list[int]) -> int:
        """Return the address of the list."""
        self._pack(self._values, 0, *arguments)
        return self._addresses.buffer_info()[0]
