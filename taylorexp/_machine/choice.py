"""Which engine a call runs on."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from .batches import Batch, line_up, shapes_of
from .launch import MOST_PRODUCTS, DeviceMemory, HostMemory, Launch, Memory, Task
from .program import Program
from .request import (
    ENGINES,
    WORKING_KINDS,
    Array,
    BrokenKernelError,
    NoKernelError,
    Request,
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
    program: Program,
    request: Request,
    memory: Memory,
    a: Array,
    derivative: bool = False,
    spare_bits: int = 0,
    banded: bool = False,
) -> Launch | None:
    """None for the portable engine."""
    engine = engine_for(request.engine)
    given = (True,) * (1 + derivative)
    return _choose(program, request, memory, engine, a.shape, a.dtype, given, spare_bits, banded)


def batch_kernel_for(
    program: Program,
    request: Request,
    memory: Memory,
    operands: Sequence[Any],
    length: int = 1,
    spare_bits: int = 0,
) -> tuple[Launch, Batch] | None:
    if type(memory) is Memory:
        return None
    call = program, request, memory, engine_for(request.engine)
    return _choose_for_batch(call, shapes_of(operands), operands[0].dtype, length, spare_bits)


@lru_cache(maxsize=256)
def _choose_for_batch(call: Any, shapes: Any, dtype: Any, length: int, spare_bits: int) -> Any:
    batch = line_up(call[0], shapes, length)
    shape, given = (batch.outer * batch.inner, batch.n, batch.n), [x is not None for x in shapes]
    launch = (
        _choose(*call, shape, dtype, tuple(given), spare_bits, False)
        if batch.m <= batch.n
        else None
    )
    return launch and (launch, batch)


@lru_cache(maxsize=256)  # choosing takes longer than a small matrix
def _choose(
    program: Program,
    request: Request,
    memory: Memory,
    engine: str,
    shape: Any,
    dtype: Any,
    given: tuple[bool, ...],
    spare_bits: int,
    banded: bool,
) -> Launch | None:
    count, n = math.prod(shape[:-2]), shape[-1]
    if engine == "portable" or count * n == 0:
        return None
    marks = program.marks is not None and not spare_bits
    task = Task(
        program, request, *WORKING_KINDS[name_of(dtype)], given, count, n, marks, spare_bits
    )
    if engine == "fused" and program.takes_engine:
        return _launch_for(task, memory)
    try:
        return _launch_for(task, memory) if memory.gains(task, banded) else None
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
