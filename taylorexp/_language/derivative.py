"""The derivative of a program: its trace is run again on pairs (X, dX)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from .._schemes.ladder import Precision
from .trace import Block, Kind, Node, Value
from .tracer import Tracer

# A direction is measured after this factor, so that no sum of up to 2^16 entries overflows.
DIRECTION_SHRINK = 2.0**-16


def direction_scales(xp: Any, size: Any, precision: Precision) -> tuple[Any, Any]:
    """Powers of two that take a direction to a norm near one, and its derivative back.

    `size` is the norm times DIRECTION_SHRINK. The first is NaN for a direction that is not finite.
    """
    limit = precision.max_exponent - 2.0
    exponent = xp.clip(xp.ceil_log2(size) - math.log2(DIRECTION_SHRINK), -limit, limit)
    return xp.power_of_two(-exponent) + 0.0 * size, xp.power_of_two(exponent)


def differentiate(xp: Tracer, body: Block, operands: list[Any]) -> list[Any]:
    """f(A) and L(A, E), and then the flags. The operands are A, …, E."""
    a, *others, e = operands
    shrink, restore = direction_scales(xp, xp.norm(e * DIRECTION_SHRINK), xp.precision)
    (value, slope), (valid, _), (doubt, _) = Pairs(xp).run(
        body, [(a, e * shrink), *((x, None) for x in others)]
    )
    return [value, slope * xp.where(valid, restore, math.nan), valid & (shrink > 0.0), doubt]


Pair = tuple[Any, Any]


class Pairs:
    """The second of a pair is None where the derivative is zero."""

    def __init__(self, xp: Tracer) -> None:
        self.xp = xp
        self._pairs: dict[Value, Pair] = {}

    def run(self, block: Block, arguments: Sequence[Pair]) -> list[Pair]:
        self._pairs.update(zip(block.parameters, arguments, strict=True))
        for node in block.nodes:
            args = [*map(self._pair, node.args)]
            results = self.control(node, args) if node.blocks else self.operation(node, args)
            self._pairs.update(zip(node.results, results, strict=True))
        return [*map(self._pair, block.results)]

    def _pair(self, x: Any) -> Pair:
        return self._pairs[x] if isinstance(x, Value) else (x, None)

    def control(self, node: Node, args: list[Pair]) -> list[Pair]:
        xp, first = self.xp, args[0][0]

        def body(block: Block) -> Any:
            return lambda state=(): self.whole(self.run(block, state), block.results)

        if node.op == "branch":
            return xp.branch(first > args[1][0] if args[1:] else first, *map(body, node.blocks))
        state = self.whole(args[1:], node.args[1:])
        if node.op == "repeat":
            return xp.repeat(first, body(*node.blocks), state, node.data)
        if node.op == "iterate":
            return xp.iterate(body(*node.blocks), state, first)
        return xp.underflowing(first, lambda *pairs: body(*node.blocks)(pairs), *state)

    def whole(self, pairs: Sequence[Pair], models: Sequence[Value]) -> list[Pair]:
        """With a derivative for every matrix, as a state needs."""
        return [
            (x, self.xp.broadcast_to(0.0, y.shape, y.kind) if dx is None and varies(y) else dx)
            for (x, dx), y in zip(pairs, models, strict=True)
        ]

    def copied(self, node: Node, args: list[Any]) -> list[Any]:
        copy = self.xp.record(node.op, args, data=node.data)
        return [self.xp.result_of(copy, x.shape, x.kind) for x in node.results]

    def operation(self, node: Node, args: list[Pair]) -> list[Pair]:
        xp, values, slopes = self.xp, [x for x, _ in args], [dx for _, dx in args]
        if node.op == "corrected":
            return [(xp.where(values[1], values[2], values[0]), slopes[0])]
        if node.op == "rescaled":
            return [(values[0] * values[1], slopes[0] and slopes[0] * values[2])]
        if not (varies(node.results[0]) and any(dx is not None for dx in slopes)):
            return [(x, None) for x in self.copied(node, values)]
        if node.op == "solve":
            (x,), (da, db) = self.copied(node, values), slopes
            moved = 0.0 if da is None else da @ x
            return [(x, xp.solve(values[0], (0.0 if db is None else db) - moved))]
        if node.op == "weighted_sums":
            (basis, rows), members = node.data, [dx for _, dx in self.whole(args, node.args)]
            sums = self.copied(node, values), xp.weighted_sums((basis, "slope"), rows, members)
            return [*zip(*sums, strict=True)]
        # The slope goes first, so that the operands' slopes are done with before the value is held.
        slope = self._slope(node.op, values, slopes)
        return [(self.copied(node, values)[0], slope)]

    def _slope(self, op: str, values: list[Any], slopes: list[Any]) -> Any:
        xp, (x, y, *_), (dx, dy, *more) = self.xp, [*values, None], [*slopes, None]
        if op in ("matmul", "multiply"):
            times = xp.matmul if op == "matmul" else lambda p, q: p * q
            total = more[0] if more else None  # that of a product's addend
            for left, right in (x, dy), (dx, y):
                if left is not None and right is not None:
                    total = times(left, right) if total is None else times(left, right) + total
            return total
        if op in ("add", "subtract", "where"):
            given = [0.0 if slope is None else slope for slope in slopes]
            return xp.elementwise(op, *([x, *given[1:]] if op == "where" else given))
        if op == "divide" and dy is None:
            return dx / y
        if op in ("plus_diagonal", "broadcast"):
            return dx
        if op in ("adjoint", "conj"):
            return getattr(xp, op)(dx)
        if op == "abs":  # a measurement
            return None
        raise TypeError(f"{op} of a matrix has no derivative")


def varies(x: Value) -> bool:
    return x.is_matrix and x.kind != Kind.BOOL
