"""Which engine a call runs on."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from .arrays import driver
from .arrays.operations import Operations
from .launch import DeviceMemory, HostMemory, Launch, Memory, Task
from .program import Program
from .request import (
    ENGINES,
    WORKING_KINDS,
    Array,
    BrokenKernelError,
    CapturingError,
    NoKernelError,
    Outcome,
    Request,
    name_of,
)
from .warning import warn

_VARIABLE = "TAYLOREXP_ENGINE"
# A longer program would take over ten seconds to compile. Only a high φ_k is one.
_MOST_PRODUCTS = 100


def run(
    program: Program, request: Request, ops: Operations, memory: Memory, inputs: Sequence[Array]
) -> Outcome:
    """On a stack and any direction, of one shape and working dtype."""
    a, derivative = inputs[0], len(inputs) > 1
    kernel = kernel_for(program, request, memory, a, derivative)
    if not kernel and memory.looks_banded(a):
        kernel = kernel_for(program, request, memory, a, derivative, banded=True)
    if kernel:
        try:
            return Outcome(*kernel.run(inputs))
        except (BrokenKernelError, CapturingError) as error:
            if engine_for(request.engine) == "fused" and program.takes_engine:
                raise
            report(error, memory)
    if request.max_norm is None and 0 not in a.shape and memory.capturing():
        raise CapturingError
    return driver.run(ops, program, request, inputs)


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
    banded: bool = False,
) -> Launch | None:
    """None for the portable engine."""
    engine = engine_for(request.engine)
    return _choose(program, request, memory, engine, a.shape, a.dtype, derivative, banded)


@lru_cache(maxsize=256)  # choosing takes longer than a small matrix
def _choose(
    program: Program,
    request: Request,
    memory: Memory,
    engine: str,
    shape: Any,
    dtype: Any,
    derivative: bool,
    banded: bool,
) -> Launch | None:
    count, n = math.prod(shape[:-2]), shape[-1]
    if engine == "portable" or count * n == 0:
        return None
    task = Task(program, request, *WORKING_KINDS[name_of(dtype)], derivative, count, n)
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

        is_long = trace_for(task).counts["matmul"] > _MOST_PRODUCTS
        return None if is_long else CpuLaunch(task, memory)
    if isinstance(memory, DeviceMemory):
        from .cuda.launch import CudaLaunch

        return CudaLaunch(task, memory)
    raise NoKernelError(f"there is no fused kernel for these {memory.name} arrays")
