"""A program in double-double: its trace is run again with each matrix as a sum of two."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

from .._schemes.table import terms
from .derivative import Pair, Pairs, varies
from .trace import MATRIX, Block, Kind, Node
from .tracer import Tracer


def widen(xp: Tracer, body: Block, operands: list[Any]) -> list[Any]:
    """The results of `body`, rounded to the working precision.

    Numbers and columns are not widened. Their errors only change the polynomial, and so commute
    with A.
    """
    given = [(x, xp.broadcast_to(0.0, x.shape, x.kind) if varies(x) else None) for x in operands]
    return [high for high, _ in _DoubleDouble(xp).run(body, given)]


class _DoubleDouble(Pairs):
    """A pair is (high, low). The low part is None for whatever is exact, or only a measurement."""

    def control(self, node: Node, args: list[Pair]) -> list[Pair]:
        if node.op != "fold":
            return super().control(node, args)
        (count, reverse), (body,) = node.data, node.blocks

        def step(state: list[Pair], *items: Any) -> Any:
            given = [*state, *self.whole([(x, None) for x in items], items)]
            found = self.whole(self.run(body, given), body.results)
            return found[:count], [high for high, _ in found[count:]]

        start, sequences = self.whole(args[:count], node.args[:count]), [x for x, _ in args[count:]]
        state, outputs = self.xp.fold(step, start, *sequences, reverse=reverse)
        return [*state, *((x, None) for x in outputs)]

    def operation(self, node: Node, args: list[Pair]) -> list[Pair]:
        xp, op, highs = self.xp, node.op, [x for x, _ in args]
        is_wide = varies(node.results[0]) and any(low is not None for _, low in args)
        if not is_wide or op == "abs":
            return [(x, None) for x in self.copied(node, highs)]
        args = [(x, 0.0 if low is None else low) for x, low in args]
        if op == "weighted_sums":
            rows = (
                [self._times(args[k], weight) for k, weight in terms(row)] for row in node.data[1]
            )
            return [reduce(_add, row) for row in rows]
        if op == "solve":
            return [self._solve(*args)]
        if op == "matmul":
            return [reduce(_add, [*self._product(*args[:2]), *args[2:]])]
        if op == "multiply":
            matrix, factor = args[::-1] if isinstance(args[0][1], float) else args
            return [self._times(matrix, factor[0])]
        if op == "plus_diagonal":
            zeros = xp.broadcast_to(0.0, MATRIX, highs[0].kind)
            return [_add(args[0], (xp.plus_diagonal(zeros, highs[1]), 0.0))]
        if op in ("add", "subtract"):
            return [_add(args[0], args[1] if op == "add" else (-args[1][0], -args[1][1]))]
        # The rest move or choose entries.
        lows = [highs[0] if op == "where" and not k else low for k, (_, low) in enumerate(args)]
        return [*zip(self.copied(node, highs), self.copied(node, lows), strict=True)]

    def _solve(self, a: Pair, b: Pair) -> Pair:
        """One step of iterative refinement, with the residual in double-double."""
        first = self.xp.solve(a[0], b[0])
        residual, _ = reduce(_add, [b, *self._product(a, (-first, 0.0))])
        return _two_sum(first, self.xp.solve(a[0], residual))

    def _times(self, x: Pair, factor: Any) -> Pair:
        """Dekker's product, by a factor in the working precision."""
        xp, (high, low) = self.xp, x
        if xp.is_complex(factor):
            # The language takes no parts of a matrix, which would have no derivative.
            real, imag = (
                (factor.real, factor.imag)
                if isinstance(factor, complex)
                else (xp.emit(part, [factor], factor.shape, Kind.REAL) for part in ("real", "imag"))
            )
            return _add(self._times(x, real), self._times((1j * high, 1j * low), imag))
        if isinstance(factor, float) and abs(math.frexp(factor)[0]) == 0.5:
            return high * factor, low * factor
        (a, b), (c, d) = self._halves(high), self._halves(factor)
        total, error = _two_sum(a * c, a * d + b * c)
        return total, error + (b * d + low * factor)

    def _halves(self, x: Any) -> Pair:
        """Their products are exact. So is this one, so a fused multiply-add changes nothing."""
        bits = self.xp.precision.bits
        if isinstance(x, float):
            high = _rounded(x, bits // 2)
            return high, _rounded(x, bits) - high
        offset = 2.0 ** math.ceil(bits / 2) * x
        high = _rounded_by(offset, x)
        return high, x - high

    def _product(self, x: Pair, y: Pair) -> list[Pair]:
        """Its terms, by Ozaki's splitting: the products of the leading slices are exact."""
        (x1, x2, x3), (y1, y2, y3) = self._slices(x, is_left=True), self._slices(y, is_left=False)
        rest = x1 @ y3 + (x2 @ (y2 + y3) + x3 @ y[0])
        return [_two_sum(x1 @ y1, x1 @ y2), (x2 @ y1, rest)]

    def _slices(self, x: Pair, is_left: bool) -> list[Any]:
        xp, (rest, low), bits = self.xp, x, self.xp.precision.bits
        if rest.shape != MATRIX:
            size = xp.max(xp.abs(rest))
        else:
            size = xp.max(xp.abs(rest if is_left else xp.adjoint(rest)), axis=-1)
            size = size if is_left else xp.as_row(size)
        # 2n products of so many bits add up with no rounding.
        kept = (bits - math.ceil(math.log2(2 * xp.n))) // 2 - xp.context.spare_bits
        slices, limit = [], xp.precision.max_exponent - 2
        for done in 1, 2:
            exponent = xp.ceil_log2(size) + xp.setting(bits - done * kept)
            offset = xp.power_of_two(xp.clip(exponent, -limit, limit))
            offset = offset * (1 + 1j) if rest.kind == Kind.COMPLEX else offset
            slices.append(_rounded_by(offset, rest))
            rest = rest - slices[-1]
        return [*slices, rest + low]


def _rounded_by(offset: Any, x: Any) -> Any:
    """Round x to the offset's last place. XLA would fold a complex (x + offset) − offset to x."""
    return (offset + x) - offset


def _rounded(x: float, bits: int) -> float:
    fraction, exponent = math.frexp(x)
    return math.ldexp(round(fraction * 2**bits), exponent - bits)


def _two_sum(a: Any, b: Any) -> Pair:
    """Knuth's: the rounded sum, and its error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _add(x: Pair, y: Pair) -> Pair:
    high, error = _two_sum(x[0], y[0])
    return _two_sum(high, error + (x[1] + y[1]))
