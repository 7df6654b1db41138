"""Which engine a call runs on."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from .._lazy import BUILDING
from .._warning import warn
from .call import Call
from .kernels.launch import MOST_PRODUCTS, Launch, Task
from .log import LOG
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


class Choice(NamedTuple):
    """The launch that serves a call, or None if the portable engine is to; and why."""

    launch: Launch | None
    reason: str

    def log(self, call: Call, shape: Any, dtype: Any) -> None:
        """Tell the logger of a call that has gone this way."""
        what = (
            f"{'the derivative of ' * call.is_derivative}{call.program} on {dtype} {tuple(shape)}"
        )
        if self.launch:
            LOG.debug("%s: the fused engine, %s; %s", what, self.reason, self.launch.build())
        else:
            LOG.debug("%s: the portable engine, %s", what, self.reason)


def choice_for(
    call: Call, memory: Memory, arrays: Sequence[Array], prefers_kernel: bool = False
) -> Choice:
    if call.length and type(memory) is Memory:  # a compiler's symbols cannot be hashed
        return Choice(None, "since no kernel can take these arrays")
    shapes = tuple([x.shape for x in arrays]) if call.length else arrays[0].shape
    engine = engine_for(call.request.engine)
    return choose(call, memory, engine, shapes, arrays[0].dtype, prefers_kernel)


@lru_cache(maxsize=256)  # choosing takes longer than a small matrix
def choose(
    call: Call, memory: Memory, engine: str, shapes: Any, dtype: Any, prefers_kernel: bool = False
) -> Choice:
    """`choice_for`, from the shapes of the arrays. A plain call has one shape for them all."""
    batch = call.batch(shapes) if call.length else None
    count, n = (
        (batch.outer * batch.inner, batch.n) if batch else (math.prod(shapes[:-2]), shapes[-1])
    )
    half = name_of(dtype) if name_of(dtype) in HALF_BITS else ""
    if engine == "portable":
        return Choice(None, "as asked")
    if count * n == 0 or (batch and batch.m > n) or (half and not isinstance(memory, DeviceMemory)):
        return Choice(None, "since no kernel takes this shape and dtype")
    task = Task(call, *WORKING_KINDS["float32" if half else name_of(dtype)], count, n, batch, half)
    if engine == "fused" and call.program.takes_engine:
        return _by_kernel(task, memory, "as asked")
    try:
        if type(memory) is Memory or prefers_kernel or memory.gains(count, n, task.itemsize):
            return _by_kernel(task, memory, "since it is the better for such matrices")
    except NoKernelError as error:
        report(error, memory)
        return Choice(None, f"since {error}")
    return Choice(None, "since the library's product is the faster at this size")


def _by_kernel(task: Task, memory: Memory, reason: str) -> Choice:
    if not isinstance(memory, (HostMemory, DeviceMemory)):
        raise NoKernelError(f"there is no fused kernel for these {memory.name} arrays")
    with BUILDING:
        # Importing these at once would double the time of `import taylorexp`.
        if isinstance(memory, DeviceMemory):
            from .kernels.cuda.launch import CudaLaunch

            return Choice(CudaLaunch(task, memory), reason)
        from .kernels.cpu.launch import CpuLaunch, trace_for

        if trace_for(task).counts["matmul"] > MOST_PRODUCTS:
            return Choice(None, f"since the program has over {MOST_PRODUCTS} products")
        return Choice(CpuLaunch(task, memory), reason)
