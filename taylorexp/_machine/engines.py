"""Running a program: by its kernel or else by the portable engine, and again where it marks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from .arrays import driver
from .arrays.operations import Operations
from .batches import with_gaps
from .choice import batch_kernel_for, engine_for, kernel_for, report
from .launch import NUMPY_MEMORY, Memory
from .program import Program
from .redoing import redone_in_a_graph, redone_on_host
from .registry import numpy_operations
from .request import Array, BrokenKernelError, CapturingError, Outcome, Request


def run(
    program: Program, request: Request, ops: Operations, memory: Memory, inputs: Sequence[Array]
) -> Outcome:
    """On a stack and any direction, of one shape and working dtype."""

    def engine(request: Request, inputs: Sequence[Array]) -> Outcome:
        return _with_marked_redone(
            Call(program, request, (True,) * len(inputs)), ops, memory, inputs
        )

    if program.on_host and ops.on_host and 0 not in inputs[0].shape:
        return program.on_host(engine, ops, request, inputs)
    return engine(request, inputs)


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
    """A call without its arrays. They are those of a `Batch` if its runs have a `length`."""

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
        """With no limit on the norms. With `spare_bits` it is in two words; without, it marks."""
        call = self._replace(request=self.request._replace(max_norm=None))
        launch = call.launch(NUMPY_MEMORY, arrays, spare_bits)
        if found := _attempt(launch, call, NUMPY_MEMORY, arrays[0]):
            return found.outputs
        facts = {"marks": not spare_bits, "spare_bits": spare_bits}
        return call.interpreted(numpy_operations(), arrays, **facts).outputs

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
