"""Running a program on a library's stacks, a block at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from ..batches import line_up, shapes_of
from ..language import Context
from ..program import Program, trace_of
from ..request import Array, Outcome, Request, norm_limit
from ..trace import Port
from .control import Run
from .operations import Operations

# Past these sizes a product repays the three passes that keep it from underflow, and the look
# that finds a matrix diagonal.
_LIFTS_ABOVE, _DIAGONAL_ABOVE = 32, 64


def run(
    ops: Operations, program: Program, request: Request, inputs: Sequence[Array], **facts: Any
) -> Outcome:
    """For outputs that are shaped as the inputs. One input more than it takes is a direction."""

    def work(*blocks: Array) -> Outcome:
        is_plain = len(blocks) == 1 and not ops.traces_derivatives
        quicker = is_plain and program.of_diagonal and _is_diagonal(ops, blocks[0])
        return interpret(
            ops,
            program.of_diagonal if quicker and program.of_diagonal else program,
            request,
            blocks,
            **facts,
        )

    return blockwise(ops, work, inputs)


def interpret(
    ops: Operations,
    program: Program,
    request: Request,
    operands: Sequence[Any],
    differentiated: bool = True,
    **facts: Any,
) -> Outcome:
    """On stacks with one batch axis, none of them empty. A sequence is a list of such stacks.

    If the library follows these operations for a derivative, they are `differentiated` by default.
    """
    given = [x for x in operands if x is not None]
    stacks = (x[0] if isinstance(x, list) else x for x in given)
    first, max_norm = next(x for x in stacks if x.shape[1] == x.shape[2]), request.max_norm
    precision, n = ops.precision(first), int(first.shape[-2])
    is_bounded = max_norm is not None and not (ops.on_host or ops.branches(True))
    bound = _rounded_up(norm_limit(max_norm, n, precision)) if is_bounded else math.inf
    differentiated, lifts = (
        differentiated and ops.traces_derivatives,
        ops.on_host and n > _LIFTS_ABOVE,
    )
    context = Context(
        precision, ops.is_complex(first), n, bound, differentiated, lifts=lifts
    )._replace(**facts)
    trace = trace_of(program, request.options, context, tuple(x is not None for x in operands))
    run = Run(ops, trace, first, norm_limit(max_norm, n, precision), is_bounded)
    outputs, validity = run(given)
    overflows = (
        ops.overflowed(x, None if valid is True else valid)
        for x, valid in zip(outputs, validity, strict=True)
        if valid is not False and not isinstance(x, tuple)
    )
    return Outcome(outputs, run.may_have_marked or any(overflows))


def run_batch(
    ops: Operations,
    program: Program,
    request: Request,
    arrays: Sequence[Array | None],
    length: int,
    **facts: Any,
) -> Outcome:
    """For any program. The arrays, and the outputs, have the axes of a `Batch`."""
    xp, first = ops.xp, next(x for x in arrays if x is not None)
    batch = line_up(program, shapes_of(arrays), length)

    def flat(x: Array, outer: int) -> Array:
        x = xp.broadcast_to(x, (outer, batch.inner, *x.shape[2:]))
        return ops.arrange_steps(xp.reshape(x, (-1, *x.shape[2:])))

    def of_part(x: Array, port: Port, start: int, stop: int) -> Any:
        if not port.is_sequence:
            return flat(x[start:stop, ...] if x.shape[0] > 1 else x, stop - start)
        return [
            flat(y, y.shape[0]) for y in (x[k :: batch.length, ...] for k in range(batch.length))
        ]

    def in_order(stacks: Sequence[Array]) -> Array:
        """Stack k has step k of each run."""
        runs = [xp.reshape(x, (-1, batch.inner, *x.shape[1:])) for x in stacks]
        whole = runs[-1].shape[0]
        steps = xp.reshape(
            xp.stack([x[:whole, ...] for x in runs], axis=1), (-1, *runs[0].shape[1:])
        )
        rest = [x[whole:, ...] for x in runs if x.shape[0] > whole]
        return xp.concat([steps, *rest]) if rest else steps

    def block(start: int, stop: int) -> Outcome:
        pairs = zip(arrays, program.ports_for(arrays), strict=True)
        parts = [x if x is None else of_part(x, port, start, stop) for x, port in pairs]
        outputs, overflowed = interpret(ops, program, request, parts, **facts)
        joined = (
            in_order(x) if isinstance(x, tuple) else xp.reshape(x, (-1, batch.inner, *x.shape[1:]))
            for x in outputs
        )
        return Outcome([*joined], overflowed)

    with ops.guard(first):
        if batch.steps:  # its sequences are as large as all the work on them
            return block(0, batch.outer)
        bytes_each = 2 * batch.inner * batch.n**2 * ops.itemsize(first)
        return _in_blocks(ops, block, batch.outer, bytes_each, batch.n)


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


def blockwise(ops: Operations, work: Callable[..., Outcome], inputs: Sequence[Array]) -> Outcome:
    """`work` takes a flat block of each stack, and gives a result of that shape for each."""
    xp, shape = ops.xp, inputs[0].shape
    if 0 in shape:
        return Outcome([0 * x for x in inputs])
    count, n = math.prod(shape[:-2]), shape[-1]

    def block(start: int, stop: int) -> Outcome:
        is_whole = stop is count
        return work(
            *(ops.arrange(x if is_whole and not start else x[start:stop, ...]) for x in stacks)
        )

    with ops.guard(inputs[0]):
        stacks = [xp.reshape(x, (count, n, n)) for x in inputs]
        bytes_each = len(inputs) * n * n * ops.itemsize(inputs[0])
        outputs, overflowed = _in_blocks(ops, block, count, bytes_each, n)
        return Outcome([xp.reshape(x, shape) for x in outputs], overflowed)


def _in_blocks(
    ops: Operations, block: Callable[[int, int], Outcome], count: int, bytes_each: int, n: int
) -> Outcome:
    """`block(start, stop)` does that part of a first axis of this `count`."""
    if not isinstance(count, int):  # but a compiler's symbol
        return block(0, count)
    length = math.ceil(count / math.ceil(count / max(1, ops.block_bytes // bytes_each)))
    parts = [(k, count if k + length >= count else k + length) for k in range(0, count, length)]
    return ops.join(block, parts, n)
