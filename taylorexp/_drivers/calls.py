"""A whole call of a program, on each of the two kinds of route: the engine, and then any remedy."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from .._engines import running
from .._engines.call import Call
from .._engines.choice import choice_for, engine_for
from .._engines.memory import Memory
from .._engines.portable import driver
from .._engines.portable.numpy import in_numpy
from .._engines.portable.operations import Operations
from .._engines.request import HALF_BITS, Array, Outcome, name_of
from .._language.program import CANCELLING_NORM
from .._programs.exponential import EXPONENTIAL
from .._programs.root import SQUARE_ROOT
from .._remedies.structure import root_if_low_rank
from .._remedies.table import remedied
from .._schemes.ladder import DOUBLE
from . import by_eigh


def run(
    call: Call,
    ops: Operations,
    memory: Memory,
    arrays: Sequence[Array],
    kept: list[by_eigh.Part] | None = None,
) -> Outcome:
    """On arrays of one dtype. That is a working dtype, or for a plain call any real one.

    `kept` is as in `by_eigh`.
    """
    xp, a = ops.xp, arrays[0]
    if name_of(a.dtype) in HALF_BITS:
        if found := running.by_kernel(call, memory, arrays):
            return Outcome(found.outputs)
        outputs, _ = run(call, ops, memory, [xp.astype(x, xp.float32) for x in arrays])
        return Outcome([xp.astype(x, a.dtype) for x in outputs])
    if by_eigh.may_apply(call, ops, a) and _may_read(call, ops, memory, arrays):
        by_program = partial(_by_program, call, ops, memory)
        if outcome := by_eigh.by_eigh(call, ops, arrays, by_program, kept):
            return outcome
    return _by_program(call, ops, memory, arrays)


def _may_read(call: Call, ops: Operations, memory: Memory, arrays: Sequence[Array]) -> bool:
    """On a device, only where the portable engine would read at every step of an iteration."""
    if engine_for("auto") != "auto" or ops.traces_derivatives or memory.capturing():
        return False
    if ops.on_host or call.program is EXPONENTIAL:
        return ops.on_host
    call, arrays = call.as_batch(ops.xp, arrays) if call.has_parameters else (call, arrays)
    return not choice_for(call, memory, arrays).launch


def _by_program(call: Call, ops: Operations, memory: Memory, arrays: Sequence[Array]) -> Outcome:
    xp, a = ops.xp, arrays[0]
    if not ops.on_host and _always_takes_last_resort(call, ops, a):
        found = running.by_kernel(call, memory, arrays)
        return Outcome(found.outputs if found else run_in_a_graph(call, ops, arrays, False))
    is_lone_root = call.program is SQUARE_ROOT and not call.is_derivative and a.ndim == 2
    if is_lone_root and ops.on_host and (root := root_if_low_rank(in_numpy(a))) is not None:
        return Outcome([xp.asarray(root, dtype=a.dtype, device=ops.device(a))])
    if not call.has_parameters:
        return remedied(call, ops, arrays, running.run(call, ops, memory, arrays))
    if 0 in a.shape:
        return Outcome([0 * a] * (1 + call.is_derivative))
    call, arrays = call.as_batch(xp, arrays)
    outputs, status = _by_program(call, ops, memory, arrays)
    return Outcome([xp.reshape(x, a.shape) for x in outputs], status)


def _always_takes_last_resort(call: Call, ops: Operations, a: Array) -> bool:
    """Whether a device that may not read under `max_norm` runs it for every matrix.

    That takes over ten times as long. It is done only for small matrices in double precision,
    which has digits to spare, so that a flagged result is often right and must not turn NaN.
    """
    is_checked = (call.request.max_norm or 0) > CANCELLING_NORM and not ops.traces_derivatives
    return is_checked and ops.precision(a) == DOUBLE and 0 < a.shape[-2] <= 16 and 0 not in a.shape


def run_in_a_graph(call: Call, ops: Operations, arrays: Sequence[Array], wide: Any) -> list[Array]:
    """Run the portable engine with no read, and the last resort for any flagged matrix.

    `wide` is the arrays' dtype in double precision, or False if the library has none.
    """
    xp, a = ops.xp, arrays[0]
    precision, can_skip = ops.precision(a), ops.branches(call.request.max_norm is not None)
    may_doubt = call.trace(precision, ops.is_complex(a), int(a.shape[-2])).may_doubt
    is_wanted = may_doubt and (can_skip or _always_takes_last_resort(call, ops, a))
    if not (resort := is_wanted and call.last_resort(precision, wide is not False)):
        return driver.run(ops, call, arrays).outputs
    second, is_wider = resort
    second = second if can_skip else second._replace(request=call.request)

    def again() -> list[Array]:
        given = [xp.astype(x, wide) for x in arrays] if is_wider else arrays
        pairs = zip(driver.run(ops, second, given).outputs, outputs, strict=True)
        return [ops.where(doubts > 0, xp.astype(new, a.dtype), old) for new, old in pairs]

    with ops.guard(a):
        *outputs, doubts = driver.run(ops, call, arrays, gives_doubts=True).outputs
        return ops.either(doubts > 0, again, lambda: outputs)
