"""Running a call: by its kernel, or else by the portable engine."""

from __future__ import annotations

from collections.abc import Sequence

from .call import Call
from .choice import Choice, choice_for, engine_for, report
from .log import DEBUG, LOG
from .memory import NUMPY_MEMORY, Memory
from .portable import driver
from .portable.numpy import NUMPY_OPERATIONS
from .portable.operations import Operations
from .request import Array, BrokenKernelError, CapturingError, Run


def run(call: Call, ops: Operations, memory: Memory, arrays: Sequence[Array]) -> Run:
    """On arrays of one working dtype."""
    return by_kernel(call, memory, arrays) or driver.run(ops, call, arrays)


def run_on_numpy(call: Call, arrays: Sequence[Array]) -> Run:
    """With no limit on the norms."""
    return run(call.with_request(max_norm=None), NUMPY_OPERATIONS, NUMPY_MEMORY, arrays)


def by_kernel(call: Call, memory: Memory, arrays: Sequence[Array]) -> Run | None:
    """None where the portable engine is to take over."""
    program, request, a = call.program, call.request, arrays[0]
    choice, found = choice_for(call, memory, arrays), None
    if not (choice.launch or call.length) and memory.looks_banded(a):
        choice = choice_for(call, memory, arrays, prefers_kernel=True)
    try:
        found = choice.launch and choice.launch.run(arrays)
    except (BrokenKernelError, CapturingError) as error:
        if engine_for(request.engine) == "fused" and program.takes_engine:
            raise
        report(error, memory)
        choice = Choice(None, f"since {error}")
    if LOG.isEnabledFor(DEBUG):
        choice.log(call, a.shape, a.dtype)
    if found:
        return found
    may_read = request.max_norm is None and not program.ports[0].is_sequence
    if may_read and 0 not in a.shape and memory.capturing():
        raise CapturingError
    return None
