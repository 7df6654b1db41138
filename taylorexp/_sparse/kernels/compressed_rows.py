"""Kernel code for a CSR matrix: products with a few rows, and which blocks those rows read."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import pairwise
from operator import and_
from typing import Any

from ..._engines.kernels.cpu.llvm import Writer
from ..._engines.kernels.cpu.text import BYTE, INT32, INT64, vector_of
from ..._engines.kernels.symbols import Complex, Symbol, from_parts, parts_of
from .layout import BLOCK, QUADS, SparseTypes


class CompressedRows:
    """Writes the code that reads a CSR matrix.

    `args` holds the addresses of its arrays and of the sparsity cache, where 0 means not yet known.
    """

    def __init__(self, w: Writer, types: SparseTypes, args: dict[str, Any]) -> None:
        self.w, self.args, self._index_bytes = w, args, types.index_bytes
        self._of_matrix, self._of_vector = types.parts[0], max(types.parts[:2])

    def product(self, row: Symbol, vector: Symbol) -> Any:
        """Return the product with `vector` of the rows from `row` on, one row to a SIMD lane."""
        w, parts = self.w, self._of_vector
        length = self._cached(
            self.args["stencils"] + w.quotient(row, w.width), self._stencil_length, row
        )
        sums = [w.variable(0.0) for _ in range(parts)]
        for is_stencil in w.either(length > 0):
            for share in (
                self._stencil_products(row, length, vector)
                if is_stencil
                else [self._general_product(row, vector)]
            ):
                for total, part in zip(sums, parts_of(share, parts), strict=True):
                    total.value = part + total.value
        return from_parts([x.value for x in sums])

    def reads_any(self, block: Symbol, flags: Symbol) -> Symbol:
        """Return whether the block may read a component whose bit in `flags` is set."""
        w = self.w
        quads = self._cached(self.args["quads"] + block, self._list_sources, block)
        found = w.variable(w.convert("zext", quads > QUADS, INT32))
        with w.when(quads <= QUADS):
            for k in w.count(0, quads):
                for j in range(4):
                    source, rows = (w.load(x + 4 * j, INT32) for x in self._quad(block, k))
                    live = w.load(flags + 4 * w.convert("zext", source, INT64), INT32)
                    found.value = found.value | (live & rows)
        return found.value > 0

    def entries(self, row: Symbol) -> Iterator[tuple[Symbol, Any]]:
        """Loop over the columns and values of one row. The writer must have one lane."""
        w, (start, stop) = self.w, (self._index("starts", row + k) for k in range(2))
        with w.when(start < stop):
            for entry in w.count(start, stop):
                yield self._index("columns", entry), from_parts(w.separate(self._value(entry)))

    def _cached(self, place: Symbol, find: Callable[[Symbol], Any], of: Symbol) -> Symbol:
        """Return the byte of the sparsity cache at `place`, set to `find(of)` on first use."""
        w = self.w
        with w.when(w.load(place, BYTE).equals(0)):
            w.store(place, w.convert("trunc", find(of), BYTE))
        return w.convert("sext", w.load(place, BYTE), INT64)

    def _stencil_length(self, row: Symbol) -> Symbol:
        """Return the common length of the rows from `row` on if they form a stencil, else -1.

        In a stencil, as on a grid, each row has the columns of the previous row plus one. The
        length must be under 128, to fit in a signed byte.
        """
        w, starts = self.w, self._starts(row)
        length, *others = (stop - start for start, stop in pairwise(starts))
        holds = w.variable(reduce(and_, map(length.equals, others), (length > 0) & (length < 128)))
        with w.when(holds.value):
            for entry in w.count(starts[0], starts[1]):
                first, *rest = (self._index("columns", entry + k * length) for k in range(w.width))
                shifts = (column.equals(first + k) for k, column in enumerate(rest, 1))
                holds.value = reduce(and_, shifts, holds.value)
        return w.select(holds.value, length, -1)

    def _stencil_products(self, row: Symbol, length: Symbol, vector: Symbol) -> Iterator[Any]:
        """Loop over the diagonals of a stencil, yielding the product of each with `vector`."""
        w, start = self.w, self._index("starts", row)
        for entry in w.count(start, start + length):
            values = w.join([self._value(entry + k * length) for k in range(w.width)])
            factors = w.load_numbers(vector, self._index("columns", entry), self._of_vector)
            yield from_parts(w.separate(values)) * factors

    def _general_product(self, row: Symbol, vector: Symbol) -> Any:
        """Return the product with `vector` of rows that form no stencil.

        The rows are interleaved as far as the shortest, so that none waits for its own sum.
        """
        w, starts, parts = self.w, self._starts(row), self._of_vector
        number, lanes = vector_of(w.real_type, parts), range(w.width)
        zero = w.constant(0.0, number)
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
        """Cache the blocks that this block reads, and return the number of quads that they fill.

        That is QUADS + 1 if they do not fit. The block itself fills the places left over.
        """
        w, most = self.w, 4 * QUADS
        sources = w.variable(w.splat(w.convert("trunc", block, INT32), most))
        rows, length = w.variable(sources.value & 0), w.variable(0)
        entry, end = w.variable(self._start(block * BLOCK)), self._start((block + 1) * BLOCK)
        with w.repeat_while(lambda: (entry.value < end) & (length.value <= most)):
            column = self._index("columns", entry.value)
            source = w.convert("trunc", w.quotient(column, BLOCK), INT32)
            with w.when(~w.any(sources.value.equals(w.splat(source, most)))):
                sources.value = w.with_lane(sources.value, length.value & (most - 1), source)
                length.value = length.value + 1
            bit = w.splat(w.convert("trunc", w.shifted(1, column & (BLOCK - 1)), INT32), most)
            rows.value = rows.value | w.select(sources.value.equals(w.splat(source, most)), bit, 0)
            entry.value = entry.value + 1
        for k in range(QUADS):
            for place, x in zip(self._quad(block, k), (sources.value, rows.value), strict=True):
                w.store(place, w.shuffle(x, x, range(4 * k, 4 * k + 4)))
        return w.select(length.value > 0, w.quotient(length.value + 3, 4), 1)

    def _quad(self, block: Symbol, k: Any) -> tuple[Any, Any]:
        """Return the addresses of quad k: four blocks, and the bits of the rows read in each."""
        place = self.args["sources"] + 32 * (k * self.args["blocks"] + block)
        return place, place + 16

    def _value(self, entry: Symbol) -> Symbol:
        w, parts = self.w, self._of_matrix
        place = self.args["values"] + entry * (parts * w.itemsize)
        return w.load(place, vector_of(w.real_type, parts))

    def _starts(self, row: Symbol) -> list[Any]:
        return [self._start(row + k) for k in range(self.w.width + 1)]

    def _start(self, row: Symbol) -> Any:
        """Return the index of a row's first entry. The rows that pad the last block are empty."""
        return self._index("starts", self.w.least(row, self.args["n"]))

    def _index(self, name: str, at: Any) -> Any:
        size = self._index_bytes
        index = self.w.load(self.args[name] + at * size, f"i{8 * size}")
        return self.w.convert("sext", index, INT64)
