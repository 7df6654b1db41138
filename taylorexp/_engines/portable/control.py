"""What a translated trace calls on for its branches, its loops and its memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from ..._language.trace import CONSTANTS, NUMBER, WIDE, Trace, Value
from ..request import Array
from .operations import Basis, Operations
from .reading import Reader
from .translation import Translation

# body(*state, *free values) gives the next state.
Body = Callable[..., list[Any]]
# A look at whether a loop still changes anything costs about one step, and so 6% at this spacing.
_STEPS_BETWEEN_LOOKS = 16
_translation = lru_cache(maxsize=256)(Translation)


class Control:
    """For one run of a trace, on stacks with one batch axis.

    `first` is one of square matrices, and supplies the count, n and the dtype.
    """

    _lifts = False

    def __init__(
        self, ops: Operations, trace: Trace, first: Array, limit: float, is_bounded: bool
    ) -> None:
        self._ops, self._trace, self._first, self.limit = ops, trace, first, limit
        # The steps of a fold are views of the caller's arrays, and differ in length.
        self._may_overwrite = not trace.counts["fold"]
        self._is_lone = ops.on_host and first.shape[0] == 1 and not trace.counts["fold"]
        self._compiles = ops.branches(is_bounded)
        self._code = _translation(
            trace.body, ops, ops.precision(first), self._is_lone, self._compiles
        )
        self._reader = Reader(ops, trace, may_read=not (is_bounded or self._compiles))

    def run(self, operands: Sequence[Array]) -> tuple[list[Array], list[Any]]:
        """The outputs, and the two `Flags`. A flag is a constant if it is the same for all."""
        body, count = self._trace.body, len(self._trace.outputs)
        pairs = [*zip(operands, body.parameters, strict=True)]
        self._m = next((x.shape[-1] for x, y in pairs if y.shape == WIDE), 0)
        given = [self.number(x) if self._is_lone and y.shape == NUMBER else x for x, y in pairs]
        with np.errstate(all="ignore"):
            results = self._code.function(self, *given)
        outputs = map(self.expanded, body.results[:count], results)
        copies = [self._ops.copy(x) if any(x is y for y in operands) else x for x in outputs]
        return copies, results[count:]

    # Values.

    def number(self, x: Array) -> Any:
        """Of a lone matrix."""
        return self._ops.read_all(x[0, 0, :]).item()

    def expanded(self, model: Value, x: Any) -> Array:
        """With the full shape and the dtype of the model."""
        xp, (count, n, _) = self._ops.xp, self._first.shape
        dtype = (xp.bool, self._code.namespace.real_dtype, self._first.dtype)[model.kind]
        if type(x) is tuple:  # a sequence
            return x
        sizes = {"1": 1, "n": n, "m": self._m}
        rows, columns = sizes[model.shape[0]], sizes[model.shape[1]]
        is_constant = type(x) in CONSTANTS
        if not is_constant and x.dtype == dtype and x.shape[1:] == (rows, columns):
            return x
        # A part of `first` passes its layout on.
        like = self._ops.constant(self._first)[:, :rows, : n if columns == n else 1]
        like = like if columns in (1, n) else xp.broadcast_to(like, (count, rows, columns))
        if is_constant:
            return xp.full_like(like, x, dtype=dtype)
        return xp.zeros_like(like, dtype=dtype) + x

    def plus_diagonal(self, x: Array, diagonal: Any, still_needed: Sequence[Any]) -> Array:
        """In place, unless `x` is one of the arrays that are still needed."""
        overwrite = self._may_overwrite and id(x) not in map(id, still_needed)
        return self._code.namespace.plus_diagonal(x, diagonal, overwrite)

    def basis(self, size: int, is_square: bool) -> Basis:
        return self._ops.basis(size, self._first) if is_square else Basis(self._ops, size)

    def matmul(self, left: Array, right: Array, plus: Array | None = None) -> Array:
        product = self._ops.matmul(left, right)
        return product if plus is None else product + plus

    def multiply_add(self, left: Array, right: Array, plus: Array | None = None) -> Array:
        """The same for square matrices."""
        ops = self._ops
        if not (self._lifts and left is right and (lift := _lift_for(ops, left)) != 1):
            return ops.multiply_add(left, right, plus)
        lifted = left * lift
        product = ops.multiply_add(lifted, lifted)
        product *= 1 / (lift * lift)
        return product if plus is None else ops.accumulate(product, 1, plus)

    def underflowing(self, body: Body, likely: Any, *matrices: Any) -> list[Any]:
        self._lifts = self._reader.largest(likely) > 0
        results, self._lifts = body(*matrices), False
        return results

    # Branches and loops.

    def branch(
        self, then: Body, otherwise: Body, conditions: Any, counts: Any, x: Any, *threshold: float
    ) -> list[Any]:
        """`then()` if any x is over the threshold, or is true. Else `otherwise()`.

        If a device must be read for x, the `conditions` and `counts` are fetched with it.
        """
        if self._compiles and type(x) not in CONSTANTS:
            return self._ops.either(x > threshold[0] if threshold else x, then, otherwise)
        largest = self._reader.largest(x, conditions, counts)
        return otherwise() if largest <= (threshold[0] if threshold else 0) else then()

    def repeat(self, body: Body, free: list[Any], state: list[Any], times: Any, most: float) -> Any:
        def masked(done: Any, state: list[Array]) -> list[Array]:
            return self._masked_step(body, free, state, times > done)

        if type(times) is float:
            return self._until_settled(body, free, state, int(times))
        if self._compiles:
            return self._ops.repeat_for_all(times, masked, state)
        if (counts := self._reader.counts(times)) is None:
            return self._ops.repeat(int(most), masked, state)
        if self._ops.traces_derivatives:
            return self._ops.repeat(int(counts.max()), masked, state)
        return self._in_sorted_order(body, free, state, times, np.bincount(counts).tolist())

    def iterate(self, body: Body, free: list[Any], state: list[Any], most: Any, _: None) -> Any:
        def goes_on(done: Any, state: list[Any]) -> Any:
            return state[0] & (most > done)

        def step(done: Any, state: list[Any]) -> list[Any]:
            return self._masked_step(body, free, state, goes_on(done, state))

        return self._ops.repeat_while(goes_on, step, state)

    def fold(self, body: Body, free: list[Any], given: list[Any], data: tuple[int, bool]) -> Any:
        """The state has `count` parts, and the rest are sequences. Each is a list of stacks.

        Those past the end of the last run are shorter.
        """
        xp, first, (count, reverse), outputs = self._ops.xp, self._first, data, []
        state, steps = given[:count], [*zip(*given[count:], strict=True)]
        for items in reversed(steps) if reverse else steps:
            taken = items[0].shape[0]
            is_short = taken < first.shape[0]
            self._first = first[:taken, ...] if is_short else first
            own, shared = _sliced(slice(taken), state, free) if is_short else (state, free)
            results = body(*own, *items, *shared)
            pairs = zip(results, state, strict=False)
            state = [xp.concat([new, old[taken:, ...]]) if is_short else new for new, old in pairs]
            outputs.append(results[count:])
        self._first = first
        return [*state, *zip(*(outputs[::-1] if reverse else outputs), strict=True)]

    def _step_keeping(self, body: Body, free: list[Any], state: list[Any]) -> list[Any]:
        """One step, which leaves the old state as it is."""
        before, self._may_overwrite = self._may_overwrite, False
        state, self._may_overwrite = body(*state, *free), before
        return state

    def _masked_step(self, body: Body, free: list[Any], state: list[Any], active: Any) -> list[Any]:
        if active is True or (self._ops.on_host and not self._ops.may_hold(~active)):
            return body(*state, *free)
        pairs = zip(self._step_keeping(body, free, state), state, strict=True)
        return [new if new is old else self._ops.where(active, new, old) for new, old in pairs]

    def _in_sorted_order(
        self, body: Body, free: list[Any], state: list[Array], times: Array, counts: list[int]
    ) -> list[Array]:
        """Sets each matrix aside when it is done, so that none pays for another's steps."""
        ops, xp, levels = self._ops, self._ops.xp, [k for k, count in enumerate(counts) if count]
        state = self._until_settled(body, free, state, levels[0])
        if len(levels) == 1:
            return state
        order = xp.argsort(xp.astype(times[:, 0, 0], xp.int16), stable=True)
        free = [x if type(x) in CONSTANTS else ops.take(x, order) for x in free]
        state, finished, first = [ops.take(x, order) for x in state], [], self._first
        for done, goal in pairwise(levels):
            finished.append([x[: counts[done], ...] for x in state])
            free, state = _sliced(slice(counts[done], None), free, state)
            self._first = self._first[counts[done] :, ...]  # only its shape counts
            state = self._until_settled(body, free, state, goal - done)
        self._first = first
        return [ops.unsort(parts, order) for parts in zip(*finished, state, strict=True)]

    def _until_settled(self, body: Body, free: list[Any], state: list[Any], times: int) -> Any:
        """On the host it stops once every matrix has overflowed or died away, as huge ones do."""
        if not self._ops.on_host:
            return self._ops.repeat(times, lambda _, state: body(*state, *free), state)
        for done in range(1, times + 1):
            if done % _STEPS_BETWEEN_LOOKS:
                state = body(*state, *free)
                continue
            before, state = state, self._step_keeping(body, free, state)
            changes = ((x != y) & ((x == x) | (y == y)) for x, y in zip(before, state, strict=True))
            if not any(map(self._ops.read_any, changes)):
                break
        return state


def _sliced(part: slice, *lists: list[Any]) -> list[list[Any]]:
    """Those matrices of each stack. An array that stands in two places stays one array."""
    parts = {id(x): x if type(x) in CONSTANTS else x[part, ...] for xs in lists for x in xs}
    return [[parts[id(x)] for x in xs] for xs in lists]


def _lift_for(ops: Operations, x: Array) -> float:
    """A power of two that keeps the terms of X² from underflow, or 1 if eight rows show no need."""
    half = ops.precision(x).max_exponent // 2 - 2  # no square of a norm under 2^half overflows
    rows = x[:, :: max(1, x.shape[-1] // 8), :]
    if not ops.may_hold(ops.xp.abs(rows) < 2.0**-half):
        return 1.0
    size = ops.bound_on_vectors(x)
    return 2.0 ** min(half - math.frexp(size)[1], half) if size < 2.0**half else 1.0
