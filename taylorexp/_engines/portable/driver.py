"""Scaling a stack and handing it on, a block at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._schemes.ladder import Ladder
from .. import rules
from ..request import Array, Outcome
from .operations import Operations
from .scaling import Scaling


class Method(NamedTuple):
    """A function computed by scaling.

    `finish` takes the scaled block, then the same block of each further input. It gives one
    result for each input, and for each which of its matrices had valid input (None: all).
    """

    ladder: Ladder
    finish: Callable[..., tuple[list[Array], list[Array | None]]]
    shifts: bool = False


def run(ops: Operations, method: Method, max_norm: float | None, *inputs: Array) -> Outcome:
    """For stacks of one shape and working dtype."""
    xp, shape = ops.xp, inputs[0].shape
    if 0 in shape:
        return Outcome([0 * x for x in inputs])
    flat = (math.prod(shape[:-2]), *shape[-2:])
    with ops.guard(inputs[0]):
        jet, overflowed = _run_flat(ops, method, max_norm, [xp.reshape(x, flat) for x in inputs])
        return Outcome([xp.reshape(x, shape) for x in jet], overflowed)


def _run_flat(
    ops: Operations, method: Method, max_norm: float | None, inputs: Sequence[Array]
) -> Outcome:
    a, n = inputs[0], inputs[0].shape[-1]
    limit = rules.norm_limit(max_norm, n, ops.precision(a))
    derivative = len(inputs) > 1 or ops.traces_derivatives
    scaling = Scaling(ops, method.ladder, limit, method.shifts, derivative)
    scale = scaling.as_needed if max_norm is None or ops.on_host else scaling.within_limit

    def work(x: Array, *others: Array) -> Outcome:
        jet, validity = method.finish(ops, scale(x), *others)
        pairs = zip(jet, validity, strict=True)
        return Outcome(jet, ops.always_eager and any(_overflowed(ops, *pair) for pair in pairs))

    return blockwise(ops, work, inputs)


def _starts(ops: Operations, inputs: Sequence[Array]) -> range:
    count, n, _ = inputs[0].shape
    most = max(1, ops.block_bytes(n) // (len(inputs) * n * n * ops.itemsize(inputs[0])))
    return range(0, count, math.ceil(count / math.ceil(count / most)))


def _part(x: Array, starts: range, start: int) -> Array:
    return x if len(starts) == 1 else x[start : min(start + starts.step, starts.stop), ...]


def blockwise(ops: Operations, work: Callable[..., Outcome], inputs: Sequence[Array]) -> Outcome:
    """`work` takes a block of each flat stack, and gives a result of that shape for each."""
    xp, a, starts = ops.xp, inputs[0], _starts(ops, inputs)

    def block(start: int) -> Outcome:
        return work(*(ops.arrange(_part(x, starts, start)) for x in inputs))

    if not ops.on_host:
        if len(starts) == 1:
            return block(0)
        jets = [block(start).jet for start in starts]
        return Outcome([xp.concat(parts) for parts in zip(*jets, strict=True)])

    jet = [xp.empty(a.shape, dtype=a.dtype, device=ops.device(a)) for _ in inputs]
    overflows = []

    def fill(start: int) -> None:
        outcome = block(start)
        overflows.append(outcome.overflowed)
        for whole, piece in zip(jet, outcome.jet, strict=True):
            whole[start : start + piece.shape[0], ...] = piece

    ops.for_each(fill, starts, a.shape[-1])
    return Outcome(jet, any(overflows))


def _overflowed(ops: Operations, result: Array, valid: Array | None) -> bool:
    finite = ops.xp.isfinite(result)
    if valid is not None:
        finite = finite | ~valid[:, None, None]
    return not ops.xp.all(finite)
