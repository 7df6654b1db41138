"""The target for one tiny size: a matrix to a lane, with no loop and no workspace."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import Any

from ...._language.trace import Trace
from ..symbols import Symbol, from_parts, parts_of
from ..target import Cell
from .layout import CACHE_LINE
from .llvm import Variable, Writer
from .ports import operand_field, output_address, status_of
from .shuffles import gather, scatter
from .text import ADDRESS, INT64
from .vectors import VectorTarget


class Registers:
    """A matrix or a column, each number of it a variable."""

    def __init__(self, w: Writer, parts: int) -> None:
        self._numbers: dict[Any, list[Variable]] = defaultdict(
            lambda: [Variable(w, w.vector_type) for _ in range(parts)]
        )

    def __getitem__(self, index: Any) -> Any:
        return from_parts([x.value for x in self._numbers[index]])

    def __setitem__(self, index: Any, value: Any) -> None:
        variables = self._numbers[index]
        for variable, part in zip(variables, parts_of(value, len(variables)), strict=True):
            variable.value = part


class UnrolledTarget(VectorTarget):
    def __init__(self, w: Writer, parts: int, n: int, args: Symbol) -> None:
        super().__init__(w, parts, True, args)
        # Else it is left to chance whether the many spilled registers straddle cache lines.
        w.function.attributes.append(f"alignstack({CACHE_LINE})")
        self.n = n

    def rows(self) -> range:
        return range(self.n)

    columns = rows

    def on_diagonal(self, cell: Cell) -> Any:
        return cell[0] == cell[1]

    def storage(self, is_matrix: bool) -> Registers:
        return Registers(self.w, self.parts)

    def multiply_add(self, out: Any, left: Any, right: Any, plus: Any) -> None:
        y = {cell: right[cell] for cell in self.cells()}
        for i in self.rows():
            totals: dict[int, Any] = {}
            for k in self.rows():  # outermost, so that neighbouring terms do not wait on each other
                x = y[i, k] if left is right else left[i, k]
                for j in self.columns():
                    totals[j] = x * y[k, j] + totals[j] if k else x * y[k, j]
            for j, total in totals.items():
                out[i, j] = total if plus is None else total + plus[i, j]
        self.products.value = self.products.value + 1


class UnrolledPorts:
    """For one operand and one output, of matrices that are contiguous and fill every lane."""

    def __init__(self, target: UnrolledTarget, trace: Trace, args: Symbol, start: Symbol) -> None:
        self.w, self.parts, self.cells = target.w, target.parts, target.cells
        self._trace, self._args, self._reals = trace, args, target.n**2 * target.parts
        self._offset = start * (self._reals * self.w.itemsize)

    def steps(self) -> Any:
        raise NotImplementedError

    def read(self, operand: int, to: Any, turn: Any = None) -> None:
        w, parts, args = self.w, self.parts, self._args
        address = w.load(operand_field(args, operand, "address"), ADDRESS) + self._offset
        for line in range(0, self._reals * w.vector_bytes, CACHE_LINE):
            w.prefetch(address + (4 * self._reals * w.vector_bytes + line))
        reals: dict[int, Any] = {0: w.load(address)}
        for first, size, lanes in self._pieces(args, address):
            reals.update(enumerate(gather(w, lanes, size), first))
        for k, cell in enumerate(self.cells()):
            to[cell] = from_parts([reals[k * parts + p] for p in range(parts)])

    def write(self, output: int, result: Any, turn: Any = None) -> None:
        w, args = self.w, self._args
        address = output_address(w, args, self._trace, output) + self._offset
        reals = [x for cell in self.cells() for x in parts_of(result[cell], self.parts)]
        if self._reals == 1:
            w.store(address, reals[0])
        for first, size, lanes in self._pieces(args, address):
            scatter(w, lanes, reals[first : first + size])
        # In four sums, since one would take as long as a product to pass through.
        zeros = [x * 0.0 for x in reals]
        self._taint = reduce(add, (reduce(add, zeros[k::4]) for k in range(len(zeros[:4]))))

    def report(self, valid: Any, doubt: Any) -> None:
        self.status = status_of(self.w, valid, doubt, self._taint < math.inf)

    def _pieces(self, args: Symbol, address: Any) -> Iterator[tuple[int, int, list[Symbol]]]:
        """The first number of each piece, their count, and where it is in each lane.

        The last piece overlaps the one before. Single numbers are a vector as they lie.
        """
        w = self.w
        size = min(4, w.width, 2 ** int(math.log2(self._reals)))
        # Given it as a constant, LLVM joins the pieces, and then shuffles them at greater cost.
        step = w.load(operand_field(args, 0, "batch"), INT64)
        for first in range(0, self._reals if self._reals > 1 else 0, size):
            first = min(first, self._reals - size)
            yield first, size, [address + (k * step + first * w.itemsize) for k in range(w.width)]
