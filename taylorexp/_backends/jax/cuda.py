"""The handler by which XLA launches a CUDA kernel, on the stream that it lends."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

from ..._machine import xla
from ..._machine.cuda.launch import CudaLaunch
from ..._machine.launch import Launch, Task, fields_of

_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
_calls: dict[int, tuple[Task, list[int]]] = {}


def publish(key: int, launch: Launch, fields: Sequence[int]) -> None:
    _calls[key] = launch.task, [*fields]


@cache
def _memory_on(device: int) -> Any:
    from ..._machine.cuda.driver_memory import DriverMemory

    return DriverMemory(device)


@cache
def _launch_on(device: int, task: Task) -> CudaLaunch:
    return CudaLaunch(task, _memory_on(device))


def _field(address: int, index: int = 0) -> ctypes.c_uint64:
    return ctypes.c_uint64.from_address(address + 8 * index)


def _get(address: int, *indices: int) -> int:
    """Each field is the address at which the next is found."""
    for index in indices:
        address = _field(address, index).value
    return address


def _call_xla(frame: int, name: str, *fields: int) -> tuple[int | None, int]:
    """Any error, and the last field as the function leaves it."""
    struct = (ctypes.c_uint64 * (2 + len(fields)))(16 + 8 * len(fields), 0, *fields)
    function = _FUNCTION(_get(frame, xla.FRAME["api"], xla.API[name]))
    return function(ctypes.addressof(struct)), struct[-1]


def _ask(frame: int, name: str) -> int:
    error, answer = _call_xla(frame, name, _get(frame, xla.FRAME["context"]), 0)
    if error:
        raise RuntimeError(f"XLA refused {name}")
    return answer


def _launch(frame: int) -> None:
    key = _get(frame, xla.FRAME["attributes"], 0, 1, 0)
    if key not in _calls:
        raise RuntimeError("this executable was not lowered in this process")
    (task, fields), sides = _calls[key], (xla.FRAME[x] for x in ("arguments", "results"))
    *addresses, flag = (
        _get(frame, side + 2, k, xla.DATA) for side in sides for k in range(_get(frame, side))
    )
    lent = _memory_on(device := _ask(frame, "get_device")).lent
    lent.stream, lent.flag = _ask(frame, "get_stream"), flag
    launch, each = _launch_on(device, task), iter(addresses)
    named = zip(fields_of(launch.trace), fields, strict=True)
    launch.start([next(each) if name == "address" else field for (name, _), field in named])


@_FUNCTION
def handler(frame: int) -> int | None:
    """The last result of the call is eight bytes for the launches' own use."""
    if _get(frame, xla.FRAME["extension"]):  # it asks for our version
        metadata = _get(frame, xla.FRAME["extension"], xla.METADATA)
        _field(metadata, xla.VERSION).value = xla.OUR_VERSION
        ctypes.c_uint32.from_address(metadata + 8 * xla.TRAITS).value = 0
        return None
    try:
        _launch(frame)
    # Nothing may be raised through XLA's frames.
    except BaseException as error:
        message = ctypes.create_string_buffer(f"taylorexp: {error!r}".encode())
        return _call_xla(frame, "create_error", ctypes.addressof(message), xla.INTERNAL)[0]
    return None
