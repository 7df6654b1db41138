"""What a kernel does with a sparse matrix: products of a few rows, and which blocks they read."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from operator import and_, or_
from typing import Any

from llvmlite import ir

from ..symbols import Complex, Symbol, from_parts, parts_of
from .layout import BLOCK, QUADS, TermDesign
from .llvm import BYTE, INT32, WORD, Writer


class CompressedRows:
    """`job` has the arrays. What is found out about the pattern is noted there, in bytes from 0."""

    def __init__(self, w: Writer, design: TermDesign, job: dict[str, Any]) -> None:
        self.w, self.job, self._index_bytes = w, job, design.index_bytes
        self._of_matrix, self._of_vector, _ = design.parts

    def product(self, row: Symbol, vector: Symbol) -> Any:
        """Of the rows from this one on, a row to a lane."""
        w = self.w
        length = self._noted(self.job["stencils"] + w.quotient(row, w.width), self._stencil, row)
        result = [w.variable(0.0) for _ in range(self._of_vector)]
        for is_stencil in w.either(length > 0):
            product = (
                self._along(row, length, vector) if is_stencil else self._scattered(row, vector)
            )
            for variable, part in zip(result, parts_of(product, len(result)), strict=True):
                variable.value = part
        return from_parts([x.value for x in result])

    def reads_any(self, block: Symbol, flags: Symbol) -> Symbol:
        """Whether it may read a block whose byte is set."""
        w = self.w
        quads = self._noted(self.job["quads"] + block, self._list_sources, block)
        found = w.variable(quads > QUADS)
        with w.when(~found.value):
            for k in w.count(0, quads):
                sources = (w.load(self._quad(block, k) + 4 * j, INT32) for j in range(4))
                found_here = (w.load(flags + w.convert("zext", x, WORD), BYTE) for x in sources)
                found.value = found.value | (reduce(or_, found_here) > 0)
        return found.value

    def _noted(self, place: Symbol, find: Callable[[Symbol], Any], of: Symbol) -> Symbol:
        w = self.w
        with w.when(w.load(place, BYTE).equals(0)):
            w.store(place, w.convert("trunc", find(of), BYTE))
        return w.convert("sext", w.load(place, BYTE), WORD)

    def _stencil(self, row: Symbol) -> Symbol:
        """The rows' length if each has the columns of the last plus one, as on a grid; or -1."""
        w, starts = self.w, self._starts(row)
        length, *others = (stop - start for start, stop in pairwise(starts))
        holds = w.variable(reduce(and_, map(length.equals, others), (length > 0) & (length < 128)))
        with w.when(holds.value):
            for entry in w.count(starts[0], starts[1]):
                first, *rest = (self._index("columns", entry + k * length) for k in range(w.width))
                shifts = (column.equals(first + k) for k, column in enumerate(rest, 1))
                holds.value = reduce(and_, shifts, holds.value)
        return w.select(holds.value, length, -1)

    def _along(self, row: Symbol, length: Symbol, vector: Symbol) -> Any:
        w, start = self.w, self._index("starts", row)
        sums = [w.variable(0.0) for _ in range(self._of_vector)]
        for entry in w.count(start, start + length):
            values = w.join([self._value(entry + k * length) for k in range(w.width)])
            factors = w.load_numbers(vector, self._index("columns", entry), len(sums))
            product = from_parts(w.separate(values)) * factors
            for total, part in zip(sums, parts_of(product, len(sums)), strict=True):
                total.value = part + total.value
        return from_parts([x.value for x in sums])

    def _scattered(self, row: Symbol, vector: Symbol) -> Any:
        """The rows go in step as far as the shortest, so that none waits for its own sum."""
        w, starts, parts = self.w, self._starts(row), self._of_vector
        number, lanes = ir.VectorType(w.real_type, parts), range(w.width)
        zero = Symbol(w, w.code(0.0, number))
        sums = [[w.variable(zero) for _ in range(self._of_matrix)] for _ in lanes]

        def add(lane: int, entry: Symbol) -> None:
            factor = w.load(vector + self._index("columns", entry) * (parts * w.itemsize), number)
            value = self._value(entry)
            for k, total in enumerate(sums[lane]):
                total.value = w.shuffle(value, value, [k] * parts) * factor + total.value

        shortest = reduce(w.least, (stop - start for start, stop in pairwise(starts)))
        with w.when(shortest > 0):
            for k in w.count(0, shortest):
                for lane in lanes:
                    add(lane, starts[lane] + k)
        for lane in lanes:
            with w.when(starts[lane] + shortest < starts[lane + 1]):
                for entry in w.count(starts[lane] + shortest, starts[lane + 1]):
                    add(lane, entry)
        joined = (w.join([x.value for x in part]) for part in zip(*sums, strict=True))
        real, *imag = (from_parts(w.separate(x)) for x in joined)
        return real + Complex(-imag[0].imag, imag[0].real) if imag else real

    def _list_sources(self, block: Symbol) -> Any:
        """The number of quads, or one too many. The block itself fills the places left over."""
        w, most = self.w, 4 * QUADS
        sources = w.variable(w.splat(w.convert("trunc", block, INT32), most))
        entry, length = w.variable(self._start(block * BLOCK)), w.variable(0)
        end = self._start((block + 1) * BLOCK)
        with w.repeat_while(lambda: (entry.value < end) & (length.value <= most)):
            source = w.quotient(self._index("columns", entry.value), BLOCK)
            source = w.convert("trunc", source, INT32)
            with w.when(~w.any(sources.value.equals(w.splat(source, most)))):
                sources.value = w.with_lane(sources.value, length.value & (most - 1), source)
                length.value = length.value + 1
            entry.value = entry.value + 1
        for k in range(QUADS):
            quad = w.shuffle(sources.value, sources.value, range(4 * k, 4 * k + 4))
            w.store(self._quad(block, k), quad)
        return w.select(length.value > 0, w.quotient(length.value + 3, 4), 1)

    def _quad(self, block: Symbol, k: Any) -> Any:
        return self.job["sources"] + 16 * (k * self.job["blocks"] + block)

    def _value(self, entry: Symbol) -> Symbol:
        w, parts = self.w, self._of_matrix
        place = self.job["values"] + entry * (parts * w.itemsize)
        return w.load(place, ir.VectorType(w.real_type, parts))

    def _starts(self, row: Symbol) -> list[Any]:
        return [self._start(row + k) for k in range(self.w.width + 1)]

    def _start(self, row: Symbol) -> Any:
        """The rows that fill the last block are empty."""
        return self._index("starts", self.w.least(row, self.job["n"]))

    def _index(self, name: str, at: Any) -> Any:
        size = self._index_bytes
        index = self.w.load(self.job[name] + at * size, ir.IntType(8 * size))
        return self.w.convert("sext", index, WORD)
