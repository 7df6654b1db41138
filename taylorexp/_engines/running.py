"""Running a call: by its kernel or else by the portable engine, and again where it marks."""

from __future__ import annotations

from collections.abc import Sequence

from .._backends.registry import numpy_operations
from .._remedies.precision import is_marked, redone_on_host
from .call import Call
from .choice import Choice, choice_for, engine_for, report
from .log import DEBUG, LOG
from .memory import NUMPY_MEMORY, Memory
from .portable import driver
from .portable.operations import Operations
from .request import HALF_BITS, Array, BrokenKernelError, CapturingError, Outcome, name_of


def run(call: Call, ops: Operations, memory: Memory, arrays: Sequence[Array]) -> Outcome:
    """On arrays of one dtype. That is a working dtype, or for a plain call any real one."""
    if name_of(dtype := arrays[0].dtype) in HALF_BITS:
        if found := _by_kernel(call, memory, arrays):
            return found
        outputs, _ = run(call, ops, memory, [ops.xp.astype(x, ops.xp.float32) for x in arrays])
        return Outcome([ops.xp.astype(x, dtype) for x in outputs])
    if (on_host := call.program.on_host) and ops.on_host and 0 not in arrays[0].shape:
        return on_host(lambda own: _with_marked_redone(own, ops, memory, arrays), call, ops, arrays)
    return _with_marked_redone(call, ops, memory, arrays)


def run_in_a_graph(call: Call, ops: Operations, arrays: Sequence[Array]) -> list[Array]:
    """By the portable engine. What is marked is made again if the compiler can skip a branch."""
    if (marked := call.program.marked_output) is None or not ops.branches(
        call.request.max_norm is not None
    ):
        return driver.run(ops, call, arrays).outputs

    def again() -> list[Array]:
        wide = driver.run(ops, call._replace(spare_bits=1), arrays).outputs
        return [ops.where(flags, *pair) for pair in zip(wide, outputs, strict=True)]

    with ops.guard(arrays[0]):
        outputs = driver.run(ops, call._replace(marks=True), arrays).outputs
        return ops.either(flags := is_marked(ops, outputs[marked]), again, lambda: outputs)


def run_on_numpy(call: Call, arrays: Sequence[Array], spare_bits: int) -> list[Array]:
    """With no limit on the norms. With `spare_bits` it is in two words; without, it marks."""
    call = call.with_request(max_norm=None)._replace(marks=not spare_bits, spare_bits=spare_bits)
    found = _by_kernel(call, NUMPY_MEMORY, arrays) or driver.run(numpy_operations(), call, arrays)
    return found.outputs


def redo(
    call: Call, ops: Operations, arrays: Sequence[Array], outputs: list[Array]
) -> Outcome | None:
    """The outputs with every marked matrix made again, or None if there is none."""

    def run(stacks: list[Array], spare_bits: int) -> list[Array]:
        return run_on_numpy(call, [x[None] for x in stacks] if call.length else stacks, spare_bits)

    return redone_on_host(ops, arrays, outputs, call.program.marked_output or 0, run)


def _with_marked_redone(
    call: Call, ops: Operations, memory: Memory, arrays: Sequence[Array]
) -> Outcome:
    is_bounded = call.request.max_norm is not None
    may_read = ops.on_host or not (is_bounded or ops.traces_derivatives or ops.branches(False))
    marks = may_read and call.program.marked_output is not None
    outcome = _by_kernel(call, memory, arrays) or driver.run(
        ops, call._replace(marks=marks), arrays
    )
    if not (marks and outcome.overflowed):
        return outcome
    if (redone := redo(call, ops, arrays, outcome.outputs)) is None:
        return outcome._replace(overflowed=ops.on_host)
    outputs, xp = redone.outputs, ops.xp
    if not (ops.on_host and any(ops.overflowed(x, None) for x in outputs)):
        return Outcome(outputs)
    # Input that is not valid gives NaN.
    is_valid = not is_bounded and all(xp.all(xp.isfinite(x)) for x in arrays)
    return Outcome(
        outputs, redone.overflowed or is_valid or any(xp.any(xp.isinf(x)) for x in outputs)
    )


def _by_kernel(call: Call, memory: Memory, arrays: Sequence[Array]) -> Outcome | None:
    """None where the portable engine is to take over."""
    program, request, a = call.program, call.request, arrays[0]
    choice, outcome = choice_for(call, memory, arrays), None
    if not (choice.launch or call.length) and memory.looks_banded(a):
        choice = choice_for(call, memory, arrays, is_banded=True)
    try:
        outcome = choice.launch and Outcome(*choice.launch.run(arrays))
    except (BrokenKernelError, CapturingError) as error:
        if engine_for(request.engine) == "fused" and program.takes_engine:
            raise
        report(error, memory)
        choice = Choice(None, f"since {error}")
    if LOG.isEnabledFor(DEBUG):
        choice.log(call, a.shape, a.dtype)
    if outcome:
        return outcome
    may_read = request.max_norm is None and not program.ports[0].is_sequence
    if may_read and 0 not in a.shape and memory.capturing():
        raise CapturingError
    return None
