"""The handler by which XLA loads and launches a CUDA kernel, on the stream that it lends."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

from ..._machine import xla
from ..._machine.cuda.launch import CudaLaunch
from ..._machine.launch import Launch, Task, fields_of
from .ffi import Handler, ask, read

_calls: dict[int, tuple[Task, list[int]]] = {}


def publish(key: int, launch: Launch, fields: Sequence[int]) -> None:
    _calls[key] = launch.task, [*fields]


@cache
def _memory_on(device: int) -> Any:
    from ..._machine.cuda.driver_memory import DriverMemory

    return DriverMemory(device)


@cache
def _launch_on(device: int, key: int) -> CudaLaunch:
    if key not in _calls:
        raise RuntimeError("this executable was not lowered in this process")
    return CudaLaunch(_calls[key][0], _memory_on(device))


def _run_stage(frame: int) -> None:
    """XLA runs the initialize stage before every execution, ahead of all the executable's work.

    Loading a module can wait for the whole device, so in the execute stage it could deadlock with
    a collective. The last result of the call is the launches' scratch memory.
    """
    key, device = read(frame, xla.FRAME["attributes"], 0, 1, 0), ask(frame, "get_device")
    launch, lent = _launch_on(device, key), _memory_on(device).lent
    lent.stream = ask(frame, "get_stream")
    if read(frame, xla.FRAME["stage"]) % 2**32 == xla.INITIALIZE:  # the upper half is padding
        launch.load()
        return
    sides = xla.FRAME["arguments"], xla.FRAME["results"]
    *addresses, scratch = (
        read(frame, side + 2, k, xla.DATA) for side in sides for k in range(read(frame, side))
    )
    each, named = iter(addresses), zip(fields_of(launch.trace), _calls[key][1], strict=True)
    launch.start([next(each) if name == "address" else x for (name, _), x in named], scratch)


# One handler takes both stages, since XLA introduces itself only to that of the execute stage.
_HANDLER = Handler(_run_stage)
STAGES = dict.fromkeys(("initialize", "execute"), _HANDLER.capsule)
