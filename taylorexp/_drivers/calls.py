"""A whole call of a program, on each of the two kinds of route: the engine, and then any remedy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._engines import running
from .._engines.call import Call
from .._engines.memory import Memory
from .._engines.portable import driver
from .._engines.portable.operations import Operations
from .._engines.request import HALF_BITS, Array, Outcome, name_of
from .._remedies.table import remedied
from .by_eigh import EIGH_FROM, by_eigh


def run(call: Call, ops: Operations, memory: Memory, arrays: Sequence[Array]) -> Outcome:
    """On arrays of one dtype. That is a working dtype, or for a plain call any real one."""
    xp, a = ops.xp, arrays[0]
    if name_of(a.dtype) in HALF_BITS:
        if found := running.by_kernel(call, memory, arrays):
            return Outcome(found.outputs)
        outputs, _ = run(call, ops, memory, [xp.astype(x, xp.float32) for x in arrays])
        return Outcome([xp.astype(x, a.dtype) for x in outputs])
    if call.program in EIGH_FROM and (outputs := by_eigh(call, ops, arrays)):
        return Outcome(outputs)
    if not call.has_parameters:
        return remedied(call, ops, arrays, running.run(call, ops, memory, arrays))
    if 0 in a.shape:
        return Outcome([0 * a] * (1 + call.is_derivative))
    call, arrays = call.as_batch(xp, arrays)
    outputs, status = run(call, ops, memory, arrays)
    return Outcome([xp.reshape(x, a.shape) for x in outputs], status)


def run_in_a_graph(call: Call, ops: Operations, arrays: Sequence[Array], wide: Any) -> list[Array]:
    """By the portable engine, for a compiler. It has the last resort if it can skip a branch.

    `wide` is the arrays' dtype in double precision, or False if the library has none.
    """
    xp, a = ops.xp, arrays[0]
    precision, is_bounded = ops.precision(a), call.request.max_norm is not None
    may_doubt = call.trace(precision, ops.is_complex(a), int(a.shape[-2])).may_doubt
    resort = (
        may_doubt and ops.branches(is_bounded) and call.last_resort(precision, wide is not False)
    )
    if not resort:
        return driver.run(ops, call, arrays).outputs

    def again() -> list[Array]:
        given = [xp.astype(x, wide) for x in arrays] if resort[1] else arrays
        pairs = zip(driver.run(ops, resort[0], given).outputs, outputs, strict=True)
        return [ops.where(doubts > 0, xp.astype(new, a.dtype), old) for new, old in pairs]

    with ops.guard(a):
        *outputs, doubts = driver.run(ops, call, arrays, gives_doubts=True).outputs
        return ops.either(doubts > 0, again, lambda: outputs)
