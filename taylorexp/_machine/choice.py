"""Which engine a call runs on."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

from .arrays import driver
from .arrays.host import numpy_operations
from .arrays.operations import Operations
from .batches import Batch, line_up, shapes_of, with_gaps
from .launch import MOST_PRODUCTS, DeviceMemory, HostMemory, Launch, Memory, Task
from .program import Program
from .redoing import with_marked_redone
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


def run(
    program: Program, request: Request, ops: Operations, memory: Memory, inputs: Sequence[Array]
) -> Outcome:
    """On a stack and any direction, of one shape and working dtype."""
    if program.on_host and ops.on_host and 0 not in inputs[0].shape:
        engine = partial(_run, program, ops, memory)
        return program.on_host(engine, ops, request, inputs)
    return _run(program, ops, memory, request, inputs)


def _run(
    program: Program, ops: Operations, memory: Memory, request: Request, inputs: Sequence[Array]
) -> Outcome:
    a, derivative = inputs[0], len(inputs) > 1
    kernel = kernel_for(program, request, memory, a, derivative)
    if not kernel and memory.looks_banded(a):
        kernel = kernel_for(program, request, memory, a, derivative, banded=True)
    launch = kernel and partial(kernel.run, inputs)
    return _by_either_engine(launch, driver.run, program, request, ops, memory, inputs)


def run_batch(
    program: Program,
    request: Request,
    ops: Operations,
    memory: Memory,
    operands: Sequence[Array | None],
    length: int,
) -> Outcome:
    """On arrays of one working dtype with the axes of a `Batch`, whose runs have this length."""
    arrays, given = [x for x in operands if x is not None], [x is not None for x in operands]
    found = batch_kernel_for(program, request, memory, operands, length)
    launch = found and partial(found[0].run_batch, found[1], arrays)

    def portable(ops: Any, program: Any, request: Any, arrays: Any, **facts: Any) -> Outcome:
        operands = with_gaps(given, (x if x.ndim == 4 else x[None] for x in arrays))
        return driver.run_batch(ops, program, request, operands, length, **facts)

    return _by_either_engine(launch, portable, program, request, ops, memory, arrays)


def _by_either_engine(
    launch: Any,
    portable: Any,
    program: Program,
    request: Request,
    ops: Operations,
    memory: Memory,
    arrays: Sequence[Array],
) -> Outcome:
    wary = program.marks is not None and ops.on_host and 0 not in arrays[0].shape
    outcome = _attempt(launch, program, request, memory, arrays[0])
    outcome = outcome or portable(ops, program, request, arrays, wary=wary)
    if not (wary and (outcome.overflowed or not launch)):
        return outcome
    again = partial(_in_wider_numbers, portable, program, request._replace(max_norm=None))
    is_bounded = request.max_norm is not None
    return with_marked_redone(outcome, ops, arrays, again, program.marks, is_bounded)


def _in_wider_numbers(run: Any, program: Program, request: Request, stacks: Any, spare: int) -> Any:
    return run(
        numpy_operations(), program, request, stacks, wary=not spare, spare_bits=spare
    ).outputs


def _attempt(
    launch: Any, program: Program, request: Request, memory: Memory, a: Array
) -> Outcome | None:
    """None where the portable engine is to take over."""
    if launch:
        try:
            return Outcome(*launch())
        except (BrokenKernelError, CapturingError) as error:
            if engine_for(request.engine) == "fused" and program.takes_engine:
                raise
            report(error, memory)
    may_read = request.max_norm is None and not program.ports[0].is_sequence
    if may_read and 0 not in a.shape and memory.capturing():
        raise CapturingError
    return None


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
    given = (True,) * (1 + derivative)
    return _choose(program, request, memory, engine, a.shape, a.dtype, given, banded)


def batch_kernel_for(
    program: Program, request: Request, memory: Memory, operands: Sequence[Any], length: int = 1
) -> tuple[Launch, Batch] | None:
    if type(memory) is Memory:
        return None
    call = program, request, memory, engine_for(request.engine)
    return _choose_for_batch(call, shapes_of(operands), operands[0].dtype, length)


@lru_cache(maxsize=256)
def _choose_for_batch(call: Any, shapes: Any, dtype: Any, length: int) -> Any:
    batch = line_up(call[0], shapes, length)
    shape, given = (batch.outer * batch.inner, batch.n, batch.n), [x is not None for x in shapes]
    launch = _choose(*call, shape, dtype, tuple(given), False) if batch.m <= batch.n else None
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
    banded: bool,
) -> Launch | None:
    count, n = math.prod(shape[:-2]), shape[-1]
    if engine == "portable" or count * n == 0:
        return None
    task = Task(program, request, *WORKING_KINDS[name_of(dtype)], given, count, n, memory.wary)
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
