"""Scaling a stack and handing it to a function's own steps, a block at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from .. import rules
from ..request import Array, Function, Outcome, Request
from .operations import Operations
from .pattern import finite_diagonal
from .scaling import Scaling

# Gives one block's part of an array.
PartOf = Callable[[Array], Array]


def run(ops: Operations, function: Function, request: Request, inputs: Sequence[Array]) -> Outcome:
    precision = ops.precision(inputs[0])
    limit = rules.norm_limit(request.max_norm, inputs[0].shape[-1], precision)
    derivative = len(inputs) > 1 or ops.traces_derivatives
    scaling = Scaling(ops, function.ladder(request, precision), limit, function.shifts, derivative)
    scale = scaling.as_needed if request.max_norm is None or ops.on_host else scaling.within_limit
    scale = scaling.by_branches if ops.branches(request.max_norm is not None) else scale
    is_plain = scaling.ladder.entrywise and not derivative and request.max_norm is None

    def work(x: Array, *others: Array) -> Outcome:
        if function.of_numbers and is_plain and (entries := finite_diagonal(ops, x)) is not None:
            values = function.of_numbers(ops.xp, request, entries)
            value = ops.add_diagonal(ops.xp.zeros_like(x), values)
            return Outcome([value], ops.overflowed(values, None))
        jet, validity = function.steps(ops, request, scale(x), *others)
        return Outcome(jet, any(map(ops.overflowed, jet, validity)))

    return blockwise(ops, work, inputs)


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
        jet, overflowed = in_blocks(ops, block, count, bytes_each, stacks)
        return Outcome([xp.reshape(x, shape) for x in jet], overflowed)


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
