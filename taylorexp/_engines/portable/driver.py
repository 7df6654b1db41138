"""Running a program on a library's stacks, a chunk at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._language.status import Status
from ..._language.trace import CONSTANTS, Port
from ..call import Call
from ..request import Array, Run, norm_limit
from .control import Control
from .operations import Operations

# Past these sizes a product repays the three passes that keep it from underflow, and the look
# that finds a matrix diagonal.
_LIFTS_ABOVE, _DIAGONAL_ABOVE = 32, 64


def run(ops: Operations, call: Call, arrays: Sequence[Array], gives_doubts: bool = False) -> Run:
    """If it `gives_doubts`, the last output is the doubt of each matrix, in the library's array."""

    def plain(*chunks: Array) -> Run:
        if (quicker := call.program.of_diagonal) and not chunks[1:] and _is_diagonal(ops, *chunks):
            return run_chunk(ops, call._replace(program=quicker), chunks)
        return run_chunk(ops, call, chunks, gives_doubts=gives_doubts)

    if call.length:
        return _run_batch(ops, call, arrays, gives_doubts)
    return in_chunks(ops, plain, arrays)


def run_chunk(
    ops: Operations,
    call: Call,
    stacks: Sequence[Any],
    differentiated: bool = True,
    gives_doubts: bool = False,
) -> Run:
    """On stacks with one batch axis, none of them empty. A sequence is a list of such stacks.

    If the library follows these operations for a derivative, they are `differentiated` by default.
    """
    firsts = (x[0] if isinstance(x, list) else x for x in stacks)
    first, max_norm = next(x for x in firsts if x.shape[1] == x.shape[2]), call.request.max_norm
    precision, n = ops.precision(first), int(first.shape[-2])
    limit = norm_limit(max_norm, n, precision)
    is_bounded = max_norm is not None and not (ops.on_host or ops.branches(True))
    trace = call.trace(
        precision,
        ops.is_complex(first),
        n,
        bound=_rounded_up(limit) if is_bounded else math.inf,
        differentiated=differentiated and ops.traces_derivatives,
        lifts=ops.on_host and n > _LIFTS_ABOVE,
    )
    control = Control(ops, trace, first, limit, is_bounded)
    outputs, (valid, doubt) = control.run(stacks)
    if gives_doubts:
        return Run([*outputs, control.expanded(trace.body.results[-1], doubt)])
    # A fold has no bound of its own to tell whether its caller was promised no read.
    is_blind = is_bounded or trace.counts["fold"] or ops.traces_derivatives or ops.branches(False)
    may_read = ops.on_host or not is_blind
    return Run(outputs, _statuses(ops, outputs, first.shape[0], valid, doubt) if may_read else None)


def _statuses(
    ops: Operations, outputs: list[Any], count: int, valid: Any, doubt: Any
) -> np.ndarray | None:
    """A device is read only if a check has run, and never to find an overflow."""

    def read(x: Any) -> Any:
        return x if type(x) in CONSTANTS else ops.read_all(x[:, 0, 0])

    doubt, stacks = read(doubt), [x for x in outputs if not isinstance(x, tuple)]
    if not (stacks := [x for x in stacks if ops.overflow(x, None)]) and not np.any(doubt):
        return None
    statuses = np.zeros(count, np.uint8)
    for x in stacks:
        statuses[~read(ops.all_finite(x))] = Status.OVERFLOW
    if ops.on_host:
        statuses = np.where(read(valid), statuses, Status.INVALID)
    return np.where(doubt > 0, doubt, statuses).astype(np.uint8)


def _run_batch(ops: Operations, call: Call, arrays: Sequence[Array], gives_doubts: bool) -> Run:
    xp, batch = ops.xp, call.batch([x.shape for x in arrays])

    def flat(x: Array, outer: int) -> Array:
        x = xp.broadcast_to(x, (outer, batch.inner, *x.shape[2:]))
        return ops.arrange_steps(xp.reshape(x, (-1, *x.shape[2:])))

    def part_of(x: Array, port: Port, start: int, stop: int) -> Any:
        if not port.is_sequence:
            return flat(x[start:stop, ...] if x.shape[0] > 1 else x, stop - start)
        steps = (x[k :: batch.length, ...] for k in range(batch.length))
        return [flat(y, y.shape[0]) for y in steps]

    def with_two_axes(x: Any) -> Array:
        """Stack k of a sequence has step k of each run."""
        if not isinstance(x, tuple):
            return xp.reshape(x, (-1, batch.inner, *x.shape[1:]))
        stacks = [*map(with_two_axes, x)]
        whole = stacks[-1].shape[0]
        steps = xp.stack([y[:whole, ...] for y in stacks], axis=1)
        steps = xp.reshape(steps, (-1, *stacks[0].shape[1:]))
        rest = [y[whole:, ...] for y in stacks if y.shape[0] > whole]
        return xp.concat([steps, *rest]) if rest else steps

    def chunk(start: int, stop: int) -> Run:
        parts = [part_of(*pair, start, stop) for pair in zip(arrays, call.ports, strict=True)]
        outputs, statuses = run_chunk(ops, call, parts, gives_doubts=gives_doubts)
        return Run([*map(with_two_axes, outputs)], statuses)

    with ops.guard(arrays[0]):
        if batch.steps:  # its sequences are as large as all the work on them
            return chunk(0, batch.outer)
        bytes_each = 2 * batch.inner * batch.n**2 * ops.itemsize(arrays[0])
        return _join_chunks(ops, chunk, batch.outer, bytes_each, batch.n)


def _rounded_up(bound: float) -> float:
    """To six bits, so that bounds which are taken from the data share their traces."""
    fraction, exponent = math.frexp(min(bound, 2.0**1023))
    return (
        math.ldexp(math.ceil(64 * fraction) / 64, exponent)
        if bound < 2.0**1023
        else 1.99 * 2.0**1023
    )


def _is_diagonal(ops: Operations, x: Array) -> bool:
    if x.shape[-1] <= _DIAGONAL_ABOVE or not ops.on_host or ops.may_hold(x[:, 0, 1:] != 0):
        return False
    return bool(ops.xp.count_nonzero(x != 0) == ops.xp.count_nonzero(ops.diagonal(x)))


def in_chunks(ops: Operations, work: Callable[..., Run], inputs: Sequence[Array]) -> Run:
    """`work` takes a flat chunk of each stack, and gives stacks of the same length."""
    xp, shape = ops.xp, inputs[0].shape
    if 0 in shape:
        return Run([0 * x for x in inputs])
    count, n = math.prod(shape[:-2]), shape[-1]

    def chunk(start: int, stop: int) -> Run:
        is_whole = stop is count
        return work(
            *(ops.arrange(x if is_whole and not start else x[start:stop, ...]) for x in stacks)
        )

    with ops.guard(inputs[0]):
        stacks = [xp.reshape(x, (count, n, n)) for x in inputs]
        bytes_each = len(inputs) * n * n * ops.itemsize(inputs[0])
        outputs, statuses = _join_chunks(ops, chunk, count, bytes_each, n)
        return Run([xp.reshape(x, (*shape[:-2], *x.shape[1:])) for x in outputs], statuses)


def _join_chunks(
    ops: Operations, chunk: Callable[[int, int], Run], count: int, bytes_each: int, n: int
) -> Run:
    """`chunk(start, stop)` does that part of a first axis of this `count`."""
    if not isinstance(count, int):  # but a compiler's symbol
        return chunk(0, count)
    length = math.ceil(count / math.ceil(count / max(1, ops.chunk_bytes // bytes_each)))
    parts = [(k, count if k + length >= count else k + length) for k in range(0, count, length)]
    return ops.join(chunk, parts, n)
