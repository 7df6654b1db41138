"""The handler by which XLA loads and launches a CUDA kernel, on the stream that it lends."""

from __future__ import annotations

from functools import cache
from typing import Any

from ..._engines.kernels import xla
from ..._engines.kernels.cuda.launch import CudaLaunch
from ..._engines.kernels.launch import fields_of
from . import description
from .ffi import Handler, ask, read

# By device and key: the launch, and its fields but for their addresses.
_launches: dict[tuple[int, int], tuple[CudaLaunch, list[int]]] = {}


@cache
def _memory_on(device: int) -> Any:
    from ..._engines.kernels.cuda.driver_memory import DriverMemory

    return DriverMemory(device)


def _run_stage(frame: int) -> None:
    """XLA runs the initialize stage before every execution, ahead of all the executable's work.

    Loading a module can wait for the whole device, so in the execute stage it could deadlock with
    a collective. The last result of the call is the launches' scratch memory.
    """
    key, device = read(frame, xla.FRAME["attributes"], 0, 1, 0), ask(frame, "get_device")
    if (device, key) not in _launches:
        text = description.in_frame(frame)
        launch = CudaLaunch(description.task_of(text), _memory_on(device))
        _launches[device, key] = launch, description.fields_for(launch, text)
    (launch, fields), lent = _launches[device, key], _memory_on(device).lent
    lent.stream = ask(frame, "get_stream")
    if read(frame, xla.FRAME["stage"]) % 2**32 == xla.INITIALIZE:  # the upper half is padding
        launch.load()
        return
    sides = xla.FRAME["arguments"], xla.FRAME["results"]
    *addresses, scratch = (
        read(frame, side + 2, k, xla.DATA) for side in sides for k in range(read(frame, side))
    )
    each, named = iter(addresses), zip(fields_of(launch.trace), fields, strict=True)
    launch.start([next(each) if name == "address" else x for (name, _), x in named], scratch)


# One handler takes both stages, since XLA introduces itself only to that of the execute stage.
_HANDLER = Handler(_run_stage)
STAGES = dict.fromkeys(("initialize", "execute"), _HANDLER.capsule)
