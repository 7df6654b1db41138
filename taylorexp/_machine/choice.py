"""Which engine a call runs on."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from .arrays import driver
from .arrays.operations import Operations
from .launch import HostMemory, Launch, Memory, Task
from .machine import Variant
from .request import (
    ENGINES,
    WORKING_KINDS,
    Array,
    BrokenKernelError,
    CapturingError,
    Function,
    NoKernelError,
    Outcome,
    Request,
    name_of,
)
from .warning import warn

_VARIABLE = "TAYLOREXP_ENGINE"
_ENCODED_VARIABLE = getattr(os.environ, "encodekey", str)(_VARIABLE)
# Missing a name in os.environ takes longer than a 4 × 4 exponential; its own dict is quick.
_VARIABLES = getattr(os.environ, "_data", (_ENCODED_VARIABLE,))


def run(
    function: Function, request: Request, ops: Operations, memory: Memory, inputs: Sequence[Array]
) -> Outcome:
    a, jet = inputs[0], len(inputs)
    kernel = kernel_for(function, request, memory, a, jet)
    if not kernel and memory.looks_banded(a):
        kernel = kernel_for(function, request, memory, a, jet, banded=True)
    if kernel:
        try:
            return Outcome(*kernel.run(inputs))
        except (BrokenKernelError, CapturingError) as error:
            if (os.environ.get(_VARIABLE) if request.engine == "auto" else "fused") == "fused":
                raise
            report(error, memory)
    if request.max_norm is None and 0 not in a.shape and memory.capturing():
        raise CapturingError
    return driver.run(ops, function, request, inputs)


def report(error: Exception, memory: Memory) -> None:
    place = HostMemory if isinstance(memory, HostMemory) else memory  # libraries share the host
    if isinstance(error, BrokenKernelError) and not place.has_warned:
        place.has_warned = True
        warn(f"{error}; using the portable engine, which is slower")


def kernel_for(
    function: Function, request: Request, memory: Memory, a: Array, jet: int, banded: bool = False
) -> Launch | None:
    """None for the portable engine."""
    default = os.environ.get(_VARIABLE) if _ENCODED_VARIABLE in _VARIABLES else None
    return _choose(function, request, memory, default, a.shape, a.dtype, jet, banded)


@lru_cache(maxsize=256)  # choosing takes longer than a small matrix
def _choose(
    function: Function,
    request: Request,
    memory: Memory,
    default: str | None,
    shape: Any,
    dtype: Any,
    jet: int,
    banded: bool,
) -> Launch | None:
    if function.body is None:
        return None
    engine, count, n = _engine(request, default), math.prod(shape[:-2]), shape[-1]
    if engine == "portable" or count * n == 0:
        return None
    variant = Variant(function, *WORKING_KINDS[name_of(dtype)], jet)
    task = Task(request, variant, count, n)
    # A function with no such option must not fail for want of a kernel.
    if engine == "fused" and "engine" in function.options:
        return memory.launch_for(task)
    try:
        return memory.launch_for(task) if memory.gains(task, banded) else None
    except NoKernelError as error:
        report(error, memory)
        return None


def _engine(request: Request, default: str | None) -> str:
    engine = (default or "auto") if request.engine == "auto" else request.engine
    if engine not in ENGINES:
        raise ValueError(f"{_VARIABLE} must be one of {ENGINES}, got {engine!r}")
    return engine


def engine_for(engine: str) -> str:
    return _engine(Request(engine=engine), os.environ.get(_VARIABLE))
