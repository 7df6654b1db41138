"""Which engine a call runs on."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

from .arrays import driver
from .arrays.operations import Operations
from .batches import Batch, line_up, shapes_of, with_gaps
from .launch import MOST_PRODUCTS, NUMPY_MEMORY, DeviceMemory, HostMemory, Launch, Memory, Task
from .program import Program
from .redoing import redone_in_a_graph, redone_on_host
from .registry import numpy_operations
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
    program: Program,
    ops: Operations,
    memory: Memory,
    request: Request,
    inputs: Sequence[Array],
) -> Outcome:
    return _with_marked_redone(Call(program, request, (True,) * len(inputs)), ops, memory, inputs)


def run_batch(
    program: Program,
    request: Request,
    ops: Operations,
    memory: Memory,
    operands: Sequence[Array | None],
    length: int,
) -> Outcome:
    """On arrays of one working dtype with the axes of a `Batch`, whose runs have this length."""
    call = Call(program, request, tuple([x is not None for x in operands]), length)
    return _with_marked_redone(call, ops, memory, [x for x in operands if x is not None])


class Call(NamedTuple):
    """All of one but its arrays. They are those of a `Batch` if its runs have a `length`."""

    program: Program
    request: Request
    given: tuple[bool, ...]
    length: int = 0

    def interpreted(self, ops: Operations, arrays: Sequence[Array], **facts: Any) -> Outcome:
        program, request, given, length = self
        if not length:
            return driver.run(ops, program, request, arrays, **facts)
        return driver.run_batch(ops, program, request, with_gaps(given, arrays), length, **facts)

    def in_a_graph(self, ops: Operations, arrays: Sequence[Array]) -> list[Array]:
        """The same, with what is marked made again wherever the compiler can branch."""
        if self.program.marks is None or not ops.branches(self.request.max_norm is not None):
            return self.interpreted(ops, arrays).outputs
        with ops.guard(arrays[0]):
            return redone_in_a_graph(
                ops,
                self.program.marks,
                lambda **facts: self.interpreted(ops, arrays, **facts).outputs,
            )

    def launch(self, memory: Memory, arrays: Sequence[Array], spare_bits: int = 0) -> Any:
        """A function that runs the kernel, or None if there is none."""
        program, request, given, length = self
        if length:
            operands = with_gaps(given, arrays)
            found = batch_kernel_for(program, request, memory, operands, length, spare_bits)
            return found and partial(found[0].run_batch, found[1], arrays)
        choose = partial(
            kernel_for, program, request, memory, arrays[0], len(arrays) > 1, spare_bits
        )
        kernel = choose() or (memory.looks_banded(arrays[0]) and choose(banded=True))
        return kernel and partial(kernel.run, arrays)

    def on_numpy(self, arrays: Sequence[Array], spare_bits: int) -> list[Array]:
        """With no limit on the norms: in two words, or with no spare bits in one, and marked."""
        call = self._replace(request=self.request._replace(max_norm=None))
        launch, facts = call.launch(NUMPY_MEMORY, arrays, spare_bits), {"marks": not spare_bits}
        found = _attempt(launch, call, NUMPY_MEMORY, arrays[0])
        return (
            found or call.interpreted(numpy_operations(), arrays, spare_bits=spare_bits, **facts)
        )[0]

    def redo(self, ops: Operations, arrays: Sequence[Array], outputs: list[Array]) -> Any:
        """The outputs with every marked matrix made again, or None if there is none."""

        def run(stacks: list[Array], spare_bits: int) -> list[Array]:
            return self.on_numpy([x[None] for x in stacks] if self.length else stacks, spare_bits)

        return redone_on_host(ops, arrays, outputs, self.program.marks or 0, run)


def _with_marked_redone(call: Call, ops: Operations, memory: Memory, arrays: Any) -> Outcome:
    is_bounded = call.request.max_norm is not None
    may_read = ops.on_host or not (is_bounded or ops.traces_derivatives or ops.branches(False))
    marks = may_read and call.program.marks is not None
    outcome = _attempt(call.launch(memory, arrays), call, memory, arrays[0])
    outcome = outcome or call.interpreted(ops, arrays, marks=marks)
    if not (marks and outcome.overflowed):
        return outcome
    if (redone := call.redo(ops, arrays, outcome.outputs)) is None:
        return outcome._replace(overflowed=ops.on_host)
    outputs, xp = redone.outputs, ops.xp
    if not (ops.on_host and any(ops.overflowed(x, None) for x in outputs)):
        return Outcome(outputs)
    # Input that is not valid gives NaN.
    is_valid = not is_bounded and all(xp.all(xp.isfinite(x)) for x in arrays)
    return Outcome(
        outputs, redone.overflowed or is_valid or any(xp.any(xp.isinf(x)) for x in outputs)
    )


def _attempt(launch: Any, call: Call, memory: Memory, a: Array) -> Outcome | None:
    """None where the portable engine is to take over."""
    program, request, *_ = call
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
