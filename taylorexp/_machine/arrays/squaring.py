"""Undoing the halvings, each matrix as often as it needs."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

from .. import rules
from ..request import Array
from .operations import ANY_NUMBER, Operations
from .scaling import Scaled

# Arrays with the stack's axis first, and a rule that takes them from X to 2X.
State = list[Array]
Doubling = Callable[[Operations, State], State]

# A run of doublings this long is worth a look at whether they still change anything.
_LONG_RUN = 16


class Doublings(NamedTuple):
    """The part of `Scaled` that says how often to double."""

    squarings: Array
    most_squarings: int
    counts: list[int] | None


def ones_for(ops: Operations, f: Array) -> Array:
    """The result is held as diag(ones) + F, so that adding I never rounds small entries away."""
    diagonal = ops.diagonal(f)
    return ops.xp.ones_like(ops.xp.real(diagonal) if ops.is_complex(f) else diagonal)


def square(ops: Operations, state: State) -> State:
    """Of the ones, F, and any derivative of F. It changes no value that `state` stands for."""
    state[:2] = ones, f = _released(ops, *state[:2])
    weight = ones[:, None, :] + ones[:, :, None]
    tangents = _doubled_tangents(ops, f, weight, state[2:])
    return [ones, ops.multiply(f, f, weight * f), *tangents]


def lifted_square(ops: Operations, state: State) -> State:
    """The same on the host, for large matrices, and it uses F up.

    It makes as few passes as it can, since each drags the data between the cores of the product.
    """
    xp, (ones, f, *tangents) = ops.xp, state
    if ones_left := int(xp.count_nonzero(ones)):
        ones, f = _released(ops, ones, f)
        ones_left = int(xp.count_nonzero(ones))

    def weight(factor: float) -> Array:
        if ones_left in (0, math.prod(ones.shape)):
            return 2 * factor if ones_left else 0.0
        return (part := ones * factor)[:, None, :] + part[:, :, None]

    tangents = _doubled_tangents(ops, f, weight(1.0), tangents) if tangents else []
    if (lift := _lift_for(ops, f)) != 1:
        f *= lift
    product = ops.multiply(f, f)
    if ones_left:
        product += weight(lift) * f
    if lift != 1:
        product *= 1 / (lift * lift)
    return [ones, product, *tangents]


def _lift_for(ops: Operations, f: Array) -> float:
    """As large a factor as may be, if some rows show that terms of the square could underflow.

    Some processors are slow on those.
    """
    half, rows = ops.precision(f).max_exponent // 2 - 2, f[:, :: max(1, f.shape[-1] // 8), :]
    if not ops.may_hold(ops.least_size(rows) < 2.0**-half):
        return 1.0
    size = ops.bound_on_vectors(f)
    return 2.0 ** min(half - math.frexp(size)[1], half) if size < 2.0**half else 1.0


def _released(ops: Operations, ones: Array, f: Array) -> tuple[Array, Array]:
    released = rules.released_ones(ops, ops.diagonal(f), ones)
    return ones - released, ops.add_diagonal(f, released)


def _doubled_tangents(ops: Operations, f: Array, weight: Array, tangents: State) -> State:
    # Halving here, rather than scaling the direction by 2^-s first, cannot underflow.
    halves = (0.5 * df for df in tangents)
    return [ops.multiply(half, f, ops.multiply(f, half, weight * half)) for half in halves]


def repeat_doubling(
    ops: Operations, scaled: Scaled | Doublings, double: Doubling, state: State
) -> State:
    squarings, most = scaled.squarings, scaled.most_squarings
    if squarings is None or not most:
        return ops.repeat(most, lambda _, state: double(ops, state), state)
    if scaled.counts is not None:
        return _in_sorted_order(ops, double, state, squarings, scaled.counts)

    def masked(done: Any, state: State) -> State:
        doubled, active = double(ops, state), (squarings > done)[:, None, None]
        return [
            new if new is old else ops.xp.where(active, new, old)
            for new, old in zip(doubled, state, strict=True)
        ]

    if most == ANY_NUMBER:
        return ops.repeat_for_all(squarings, masked, state)
    return ops.repeat(most, masked, state)


def _in_sorted_order(
    ops: Operations, double: Doubling, state: State, squarings: Array, counts: list[int]
) -> State:
    """Sets each matrix aside when it is done, so that none pays for another."""
    xp, levels = ops.xp, [level for level, count in enumerate(counts) if count]
    state = _until_settled(ops, double, state, levels[0])
    if len(levels) == 1:
        return state
    order = xp.argsort(xp.astype(squarings, xp.int16), stable=True)
    state = [ops.take(array, order) for array in state]
    finished = []
    for done, goal in pairwise(levels):
        finished.append([array[: counts[done], ...] for array in state])
        rest = [array[counts[done] :, ...] for array in state]
        state = _until_settled(ops, double, rest, goal - done)
    return [ops.unsort(parts, order) for parts in zip(*finished, state, strict=True)]


def _until_settled(ops: Operations, double: Doubling, state: State, times: int) -> State:
    """Stops early once every matrix has overflowed or died away, as huge ones soon do."""

    def run(ops: Operations, state: State) -> State:
        xp = ops.xp
        for done in range(1, times + 1):
            state = double(ops, state)
            if ops.on_host and done % _LONG_RUN == 0:
                sizes = xp.stack([ops.norm(array) for array in state if array.ndim == 3])
                if xp.all(xp.all(xp.isnan(sizes), axis=0) | xp.all(sizes == 0, axis=0)):
                    break
        return state

    return run(ops, state) if times < _LONG_RUN else ops.run_at_length(run, state)
