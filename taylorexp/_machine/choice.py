"""Which engine a call runs on."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from .call import Call
from .launch import MOST_PRODUCTS, Launch, Task
from .memory import DeviceMemory, HostMemory, Memory
from .request import (
    ENGINES,
    HALF_BITS,
    WORKING_KINDS,
    Array,
    BrokenKernelError,
    NoKernelError,
    name_of,
)
from .warning import warn

_VARIABLE = "TAYLOREXP_ENGINE"


def report(error: Exception, memory: Memory) -> None:
    """Warns once of a kernel that should work and does not."""
    place = HostMemory if isinstance(memory, HostMemory) else memory  # libraries share the host
    if isinstance(error, BrokenKernelError) and not place.has_warned:
        place.has_warned = True
        warn(f"{error}; using the portable engine, which is slower")


def engine_for(asked: str) -> str:
    engine = (os.environ.get(_VARIABLE) or asked) if asked == "auto" else asked
    if engine not in ENGINES:
        raise ValueError(f"{_VARIABLE} must be one of {ENGINES}, got {engine!r}")
    return engine


def kernel_for(
    call: Call, memory: Memory, arrays: Sequence[Array], is_banded: bool = False
) -> Launch | None:
    """The launch that serves the call, or None if the portable engine is to."""
    shapes = tuple([x.shape for x in arrays]) if call.length else arrays[0].shape
    if call.length and type(memory) is Memory:  # a compiler's symbols cannot be hashed
        return None
    engine = engine_for(call.request.engine)
    return choose(call, memory, engine, shapes, arrays[0].dtype, is_banded)


@lru_cache(maxsize=256)  # choosing takes longer than a small matrix
def choose(
    call: Call, memory: Memory, engine: str, shapes: Any, dtype: Any, is_banded: bool = False
) -> Launch | None:
    """`kernel_for`, from the shapes of the arrays. A plain call has one shape for them all."""
    batch = call.batch(shapes) if call.length else None
    count, n = (
        (batch.outer * batch.inner, batch.n) if batch else (math.prod(shapes[:-2]), shapes[-1])
    )
    if engine == "portable" or count * n == 0 or (batch and batch.m > n):
        return None
    call = call._replace(marks=call.program.marked_output is not None and not call.spare_bits)
    half = name_of(dtype) if name_of(dtype) in HALF_BITS else ""
    if half and not isinstance(memory, DeviceMemory):
        return None
    task = Task(call, *WORKING_KINDS["float32" if half else name_of(dtype)], count, n, batch, half)
    if engine == "fused" and call.program.takes_engine:
        return _launch_for(task, memory)
    try:
        gains = is_banded or memory.gains(count, n, task.itemsize)
        return _launch_for(task, memory) if gains else None
    except NoKernelError as error:
        report(error, memory)
        return None


def _launch_for(task: Task, memory: Memory) -> Launch | None:
    # Importing these at once would double the time of `import taylorexp`.
    if isinstance(memory, HostMemory):
        from .cpu.launch import CpuLaunch, trace_for

        is_long = trace_for(task).counts["matmul"] > MOST_PRODUCTS
        return None if is_long else CpuLaunch(task, memory)
    if isinstance(memory, DeviceMemory):
        from .cuda.launch import CudaLaunch

        return CudaLaunch(task, memory)
    raise NoKernelError(f"there is no fused kernel for these {memory.name} arrays")
