"""Running a trace on a library's stacks."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..request import Array
from ..trace import CONSTANTS, MATRIX, Block, Node, Trace, Value
from .instructions import Instructions
from .operations import Basis, Operations
from .reading import Reader
from .words import Words

# A run of steps this long is worth a look at whether they still change anything.
_LONG_RUN = 16


@lru_cache(maxsize=256)
def _instructions(body: Block, ops: Operations, itemsize: int) -> Instructions:
    return Instructions(body, Words(ops, itemsize))


class Interpreter:
    """One run of a trace, on stacks with one batch axis."""

    may_have_marked = False

    def __init__(
        self, ops: Operations, trace: Trace, first: Array, limit: float, is_bounded: bool
    ) -> None:
        self._ops, self._trace, self._first, self._limit_value = ops, trace, first, limit
        self._code = _instructions(trace.body, ops, ops.precision(first).itemsize)
        self._dtypes = ops.xp.bool, self._code.words.real_dtype, first.dtype
        self._compiles = ops.branches(is_bounded)
        may_read = not (is_bounded or self._compiles)
        self._reader = Reader(ops, trace.body, may_read, trace.counts["iterate"] > 0)
        self._values, self._lifts = dict(self._code.constants), False
        self._bases: dict[Any, Basis] = {}

    def run(self, operands: Sequence[Array]) -> tuple[list[Array], list[Any]]:
        """The outputs, and for each which matrices had valid input."""
        results, outputs = self._block(self._trace.body, operands), self._trace.outputs
        arrays = [*map(self._array, self._trace.body.results[: len(outputs)], results)]
        arrays = [self._ops.copy(x) if any(x is y for y in operands) else x for x in arrays]
        return arrays, results[len(outputs) :]

    def _block(self, block: Block, arguments: Sequence[Any] = ()) -> list[Any]:
        values, outer_bases = self._values, self._bases
        self._bases, (instructions, left_over) = {}, self._code.of_block[block]
        if arguments:
            values.update(zip(block.parameters, arguments, strict=True))
        for node, function, get, loose, dead in instructions:
            args = get(values)
            if loose:
                args = tuple(
                    self._array(node.args[k], x) if k in loose else x for k, x in enumerate(args)
                )
            if function:
                values[node.results[0]] = function(*args)
            else:
                values.update(
                    zip(node.results, getattr(self, "_" + node.op)(node, *args), strict=True)
                )
            for x in dead:
                del values[x]
        self._bases, results = outer_bases, [values[x] for x in block.results]
        for x in left_over:
            del values[x]
        return results

    def _limit(self, _: Node) -> list[float]:
        return [self._limit_value]

    def _mark(self, _: Node, doubted: Array, x: Array) -> list[Array]:
        xp, self.may_have_marked = self._ops.xp, True
        mark = xp.tril(xp.full_like(x, -math.inf), k=-1) + xp.full_like(
            x, self._ops.precision(x).lowest
        )
        return [xp.where(doubted, mark, x)]

    def _basis(self, name: Any) -> Basis:
        if name not in self._bases:
            self._bases[name] = self._ops.basis(self._code.members[name], self._first)
        return self._bases[name]

    def _weighted_sums(self, node: Node, *members: Array) -> Sequence[Array]:
        name, rows = node.data
        if name not in self._code.members:  # its matrices are not square
            return Operations.weighted_sums(self._ops, rows, [*members])
        return self._basis(name).weighted_sums(rows, node.args, members)

    def _matmul(self, node: Node, left: Array, right: Array, plus: Any = None) -> list[Array]:
        ops, (result,) = self._ops, node.results
        if not node.args[0].shape == node.args[1].shape == MATRIX:
            product = ops.matmul(left, right)
            return [product if plus is None else product + plus]
        if self._lifts and left is right and (lift := _lift_for(ops, left)) != 1:
            lifted = left * lift
            product = ops.multiply(lifted, lifted)
            product *= 1 / (lift * lift)
            return [product if plus is None else ops.accumulate(product, 1, plus)]
        if result in self._code.basis_of:
            return [self._basis(self._code.basis_of[result]).product(result, left, right, plus)]
        return [ops.multiply(left, right, plus)]

    def _arrays(self, models: Sequence[Value], values: Sequence[Any]) -> list[Array]:
        return [*map(self._array, models, values)]

    def _array(self, model: Value, x: Any) -> Array:
        """With the full shape and the dtype of the model."""
        if model not in self._code.loose:
            return x
        dtype, is_constant, n = self._dtypes[model.kind], type(x) in CONSTANTS, self._first.shape[1]
        if not is_constant and x.dtype == dtype:
            (rows, columns), (_, height, width) = model.shape, x.shape
            if (rows != "n" or height == n) and (columns != "n" or width == n):
                return x
        xp, like = self._ops.xp, self._ops.constant(self._first)
        like = like[(..., *(slice(0, 1) if name == "1" else slice(None) for name in model.shape))]
        if is_constant:
            return xp.full_like(like, x, dtype=dtype)
        return xp.zeros_like(like, dtype=dtype) + x

    def _branch(self, node: Node, x: Any, threshold: float = 0.0) -> list[Any]:
        if type(x) in CONSTANTS or not self._compiles:
            return self._block(
                node.blocks[bool(self._reader.largest(x, self._values) <= threshold)]
            )

        def side(block: Block) -> list[Array]:
            return self._arrays(block.results, self._block(block))

        needed = x > threshold if node.args[1:] else x
        return self._ops.either(needed, *(partial(side, block) for block in node.blocks))

    def _underflowing(self, node: Node, likely: Any, *state: Any) -> list[Any]:
        self._lifts = self._reader.largest(likely, self._values) > 0
        results = self._block(node.blocks[0], state)
        self._lifts = False
        return results

    def _repeat(self, node: Node, times: Any, *given: Any) -> Sequence[Any]:
        ops, (body,) = self._ops, node.blocks
        if type(times) is float and not times:
            return given

        def step(state: list[Array]) -> list[Array]:
            return self._arrays(body.results, self._block(body, state))

        def masked(done: Any, state: list[Array]) -> list[Array]:
            pairs, active = zip(step(state), state, strict=True), times > done
            return [new if new is old else ops.where(active, new, old) for new, old in pairs]

        state = self._arrays(node.args[1:], given)
        if type(times) is float:
            return ops.repeat(int(times), lambda _, state: step(state), state)
        if self._compiles:
            return ops.repeat_for_all(times, masked, state)
        if (counts := self._reader.counts(times)) is None:
            return ops.repeat(int(node.data), masked, state)
        if ops.traces_derivatives:
            return ops.repeat(int(counts.max()), masked, state)
        return self._in_sorted_order(body, step, state, times, np.bincount(counts).tolist())

    def _iterate(self, node: Node, most: Any, *given: Any) -> Sequence[Any]:
        ops, (body,) = self._ops, node.blocks

        def goes_on(done: Any, state: list[Array]) -> Array:
            return state[0] & (most > done)

        def step(done: Any, state: list[Array]) -> list[Array]:
            active, after = (
                goes_on(done, state),
                self._arrays(body.results, self._block(body, state)),
            )
            if ops.on_host and not ops.may_hold(~active):
                return after
            return [ops.where(active, new, old) for new, old in zip(after, state, strict=True)]

        return ops.repeat_while(goes_on, step, self._arrays(node.args[1:], given))

    def _fold(self, node: Node, *given: Any) -> list[Any]:
        """A sequence is a list of stacks. Those past the end of the last run are shorter."""
        xp, (count, reverse), (body,) = self._ops.xp, node.data, node.blocks
        state, outputs = self._arrays(node.args[:count], given[:count]), []
        whole, steps = self._first, [*zip(*given[count:], strict=True)]
        for items in reversed(steps) if reverse else steps:
            taken = items[0].shape[0]
            is_short = taken < whole.shape[0]
            self._first = whole[:taken, ...] if is_short else whole
            own = [x[:taken, ...] for x in state] if is_short else state
            results = self._arrays(body.results, self._block(body, [*own, *items]))
            pairs = zip(results, state, strict=False)
            state = [xp.concat([new, old[taken:, ...]]) if is_short else new for new, old in pairs]
            outputs.append(results[count:])
        self._first = whole
        return [*state, *zip(*(outputs[::-1] if reverse else outputs), strict=True)]

    def _in_sorted_order(
        self, body: Block, step: Any, state: list[Array], times: Array, counts: list[int]
    ) -> list[Array]:
        """Sets each matrix aside when it is done, so that none pays for another's steps."""
        ops, xp, levels = self._ops, self._ops.xp, [k for k, count in enumerate(counts) if count]
        state = self._until_settled(step, state, levels[0])
        if len(levels) == 1:
            return state
        order = xp.argsort(xp.astype(times[:, 0, 0], xp.int16), stable=True)
        outer = {x: y for x in body.free if type(y := self._values[x]) not in CONSTANTS}
        shared = {x: ops.take(y, order) for x, y in outer.items()}
        state, finished, whole = [ops.take(x, order) for x in state], [], self._first
        for done, goal in pairwise(levels):
            finished.append([x[: counts[done], ...] for x in state])
            shared = {x: y[counts[done] :, ...] for x, y in shared.items()}
            self._values.update(shared)
            self._first = self._first[counts[done] :, ...]  # only its shape counts
            state = self._until_settled(step, [x[counts[done] :, ...] for x in state], goal - done)
        self._values.update(outer)
        self._first = whole
        return [ops.unsort(parts, order) for parts in zip(*finished, state, strict=True)]

    def _until_settled(self, step: Callable[..., Any], state: list[Array], times: int) -> Any:
        """Stops early once every matrix has overflowed or died away, as huge ones soon do."""
        ops, xp = self._ops, self._ops.xp
        for done in range(1, times + 1):
            before = state if ops.on_host and done % _LONG_RUN == 0 else None
            state = step(state)
            pairs = zip(before or (), state, strict=False)
            if before and all(xp.all((x == y) | ((x != x) & (y != y))) for x, y in pairs):
                break
        return state


def _lift_for(ops: Operations, x: Array) -> float:
    """As large a factor as may be, if some rows show that terms of the square could underflow."""
    half, rows = ops.precision(x).max_exponent // 2 - 2, x[:, :: max(1, x.shape[-1] // 8), :]
    if not ops.may_hold(ops.xp.abs(rows) < 2.0**-half):
        return 1.0
    size = ops.bound_on_vectors(x)
    return 2.0 ** min(half - math.frexp(size)[1], half) if size < 2.0**half else 1.0
