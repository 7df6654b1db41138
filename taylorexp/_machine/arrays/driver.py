"""Running a program on a library's stacks, a block at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from ..language import Context
from ..program import Program, trace_of
from ..request import Array, Outcome, Request, norm_limit
from .interpreter import Interpreter
from .operations import Operations

# Gives one block's part of an array.
PartOf = Callable[[Array], Array]
# Past these sizes a product repays the three passes that keep it from underflow, and the look
# that finds a matrix diagonal.
_LIFTS_ABOVE, _DIAGONAL_ABOVE = 32, 64


def run(ops: Operations, program: Program, request: Request, inputs: Sequence[Array]) -> Outcome:
    """For outputs that are shaped as the inputs. One input more than it takes is a direction."""

    def work(*blocks: Array) -> Outcome:
        is_plain = len(blocks) == 1 and not ops.traces_derivatives
        quicker = is_plain and program.of_diagonal and _is_diagonal(ops, blocks[0])
        return interpret(
            ops,
            program.of_diagonal if quicker and program.of_diagonal else program,
            request,
            blocks,
        )

    return blockwise(ops, work, inputs)


def interpret(
    ops: Operations,
    program: Program,
    request: Request,
    stacks: Sequence[Array],
    differentiated: bool = True,
) -> Outcome:
    """On stacks with one batch axis, none of them empty.

    If the library follows these operations for a derivative, they are `differentiated` by default.
    """
    first, max_norm = stacks[0], request.max_norm
    precision, n = ops.precision(first), int(first.shape[-2])
    is_bounded = max_norm is not None and not (ops.on_host or ops.branches(True))
    bound = _rounded_up(norm_limit(max_norm, n, precision)) if is_bounded else math.inf
    lifts = ops.on_host and n > _LIFTS_ABOVE
    context = Context(
        precision,
        ops.is_complex(first),
        n,
        bound,
        differentiated and ops.traces_derivatives,
        lifts=lifts,
    )
    trace = trace_of(program, request.options, context, len(stacks) > len(program.operands))
    interpreter = Interpreter(ops, trace, first, norm_limit(max_norm, n, precision), is_bounded)
    outputs, validity = interpreter.run(stacks)
    pairs = (
        (x, None if valid is True else valid) for x, valid in zip(outputs, validity, strict=True)
    )
    return Outcome(outputs, any(ops.overflowed(*pair) for pair in pairs))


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

    def block(part_of: PartOf) -> Outcome:
        return work(*(ops.arrange(part_of(x)) for x in stacks))

    with ops.guard(inputs[0]):
        stacks = [xp.reshape(x, (count, n, n)) for x in inputs]
        bytes_each = len(inputs) * n * n * ops.itemsize(inputs[0])
        outputs, overflowed = in_blocks(ops, block, count, bytes_each, stacks)
        return Outcome([xp.reshape(x, shape) for x in outputs], overflowed)


def in_blocks(
    ops: Operations,
    block: Callable[[PartOf], Outcome],
    count: int,
    bytes_each: int,
    like: list[Array],
) -> Outcome:
    """Along a first axis of this `count`. The results are shaped `like` these."""
    starts = range(1)
    if isinstance(count, int):  # and not a compiler's symbol
        most = max(1, ops.block_bytes // bytes_each)
        starts = range(0, count, math.ceil(count / math.ceil(count / most)))

    def from_start(start: int) -> Outcome:
        if len(starts) == 1:
            return block(lambda x: x)
        return block(lambda x: x[start : min(start + starts.step, count), ...])

    return ops.join(from_start, starts, like)
