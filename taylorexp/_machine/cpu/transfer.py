"""Moving matrices of any strides between the caller's arrays and the workspace."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, cast

from llvmlite import ir

from ..launch import OPERAND
from ..symbols import Symbol, from_parts, parts_of
from ..trace import Trace
from .layout import CACHE_LINE, JOB, LAYOUT
from .llvm import ADDRESS, WORD, Writer
from .simd import SimdTarget, Slot


def read_operand(
    target: SimdTarget, job: Symbol, index: int, span: tuple[Any, Any], to: Slot
) -> None:
    w, n, entry = target.w, target.geometry.n, target.parts * target.w.itemsize
    strides = [w.load(operand_field(job, index, name), WORD) for name in ("batch", "row", "column")]
    stack = _Stack(target, w.load(operand_field(job, index, "address"), ADDRESS), strides, *span)
    if not target.lanes:
        stack.read(to)
        return
    _, row, column = strides
    by_rows = column.equals(entry) & row.equals(n * entry)
    in_pieces = (by_rows | (row.equals(entry) & column.equals(n * entry))) & (n > 1)
    with w.when(in_pieces):
        stack.read_pieces(to, transposed=~by_rows)
    with w.when(~in_pieces):
        stack.read(to)


def write_output(
    target: SimdTarget, address: Symbol, span: tuple[Any, Any], result: Slot
) -> Symbol:
    """Returns, by lane, whether all that was written is finite."""
    w, n, entry = target.w, target.geometry.n, target.parts * target.w.itemsize
    strides = [n * n * entry, n * entry, Symbol(w, w.code(entry))]
    stack = _Stack(target, address, strides, *span)
    mark = w.variable(0.0)

    def load(offset: Symbol) -> Symbol:
        vector = w.load(result.planes[0] + offset)
        mark.value = w.tainted(mark.value, vector)
        return vector

    if not target.lanes:
        stack.write(result, load)
        return mark.value.equals(0.0)
    in_pieces = cast(Symbol, n > 1)
    with w.when(in_pieces):
        stack.write_pieces(load)
    with w.when(~in_pieces):
        stack.write(result, load)
    return mark.value.equals(0.0)


def operand_field(job: Symbol, index: int, name: str) -> Any:
    return job + 8 * (len(JOB) + index * len(OPERAND) + OPERAND.index(name))


def output_address(w: Writer, job: Symbol, trace: Trace, index: int) -> Symbol:
    return w.load(operand_field(job, len(trace.operands), "address") + 8 * index, ADDRESS)


class _Stack:
    """The caller's matrices from `start` on, of which the target takes a group or one.

    Unused lanes point at the last used one, so lanes are written from last to first.
    """

    def __init__(
        self, target: SimdTarget, address: Symbol, strides: list[Any], start: Any, stop: Any
    ) -> None:
        self._target, self._w = target, target.w
        self._batch, self._row, self._column = strides
        self._address = address + start * self._batch
        self._count, self._piece = stop - start, min(4, target.w.width)

    def read(self, matrix: Slot) -> None:
        w, count = self._w, len(matrix.planes)
        for cell, address, offsets, used in self._cells():
            if offsets is None:
                parts = parts_of(w.load_numbers(address, 0, count), count)
            else:
                parts = []
                for part in range(count):
                    vector: Any = 0.0
                    for lane, offset in enumerate(offsets):
                        real = w.load(address + offset + part * w.itemsize, w.real_type)
                        vector = w.with_lane(vector, lane, real)
                    parts.append(w.select(used, vector, 0.0))
            for plane, vector in zip(matrix.planes, parts, strict=True):
                w.store(plane + self._target.offset(*cell), vector)

    def write(self, matrix: Slot, load: Callable[[Symbol], Symbol]) -> None:
        w, target = self._w, self._target
        for cell, address, offsets, _ in self._cells():
            planes = range(target.parts)
            parts = [
                load(self._target.offset(*cell) + part * target.geometry.plane) for part in planes
            ]
            if offsets is None:
                w.store_numbers(address, 0, len(parts), from_parts(parts))
            else:
                for lane in reversed(range(w.width)):
                    for part, vector in enumerate(parts):
                        w.store(address + offsets[lane] + part * w.itemsize, w.lane(vector, lane))

    def read_pieces(self, matrix: Slot, transposed: Symbol) -> None:
        """For one matrix to a lane, each of them contiguous: a few numbers of each at a time."""
        for addresses, offsets in self._pieces(self._w.select(transposed, 1, 0)):
            for offset, vector in zip(
                offsets, gather(self._w, addresses, self._piece), strict=True
            ):
                self._w.store(matrix.planes[0] + offset, vector)

    def write_pieces(self, load: Callable[[Symbol], Symbol]) -> None:
        for addresses, offsets in self._pieces(0):
            scatter(self._w, addresses, [*map(load, offsets)])

    def _pieces(self, transposed: Any) -> Iterator[tuple[list[Symbol], list[Symbol]]]:
        """Where each lane's piece is, and where its numbers are in the workspace's matrix.

        The last piece overlaps the one before.
        """
        target, w, size = self._target, self._w, self._piece
        lanes, _ = self._lanes(self._count, self._batch)
        total = target.geometry.n * target.geometry.n * target.parts
        table = target.layout + 8 * (len(LAYOUT) + transposed * total)
        for index in w.count(0, total, size):
            for line in range(0, size * w.vector_bytes, CACHE_LINE):
                # The processor cannot foresee the next group from reads that jump about so.
                ahead = w.width * self._batch + index * w.vector_bytes + line
                w.prefetch(self._address + ahead)
            first = w.least(index, total - size)
            offsets = [w.load(table + 8 * (first + k), WORD) for k in range(size)]
            yield [self._address + first * w.itemsize + lane for lane in lanes], offsets

    def _cells(self) -> Iterator[tuple[tuple[Any, Any], Symbol, Any, Any]]:
        """Each cell, its address, and its lanes' offsets and use: None if whole and contiguous."""
        target, w = self._target, self._w
        if target.lanes:
            lanes = self._lanes(self._count, self._batch)
            for i in target.rows():
                for j in target.columns():
                    yield (i, j), self._address + (i * self._row + j * self._column), *lanes
            return
        contiguous = self._column.equals(target.parts * w.itemsize)
        n, step = target.geometry.n, w.width * self._column
        is_padded = cast(Symbol, target.geometry.cells * w.width > n)
        whole = w.select(contiguous, target.geometry.cells - w.select(is_padded, 1, 0), 0)
        with w.when(whole > 0):
            for i in target.rows():
                for j in w.count(0, whole):
                    yield (i, j), self._address + (i * self._row + j * step), None, None
        with w.when(whole < target.geometry.cells):
            for j in w.count(whole, target.geometry.cells):
                lanes = self._lanes(n - j * w.width, self._column)
                for i in target.rows():
                    yield (i, j), self._address + (i * self._row + j * step), *lanes

    def _lanes(self, count: Symbol, stride: Symbol) -> tuple[list[Any], Symbol]:
        w = self._w
        used = w.lane_numbers() < w.as_real(count)
        return [w.least(count - 1, lane) * stride for lane in range(w.width)], used


def gather(w: Writer, addresses: list[Symbol], size: int) -> list[Symbol]:
    """The next `size` numbers from each lane's address, as that many vectors."""
    pieces = [w.load(address, ir.VectorType(w.real_type, size)) for address in addresses]
    return _transpose(w, [w.join(pieces[k::size]) for k in range(size)])


def scatter(w: Writer, addresses: list[Symbol], vectors: list[Symbol]) -> None:
    size, vectors = len(vectors), _transpose(w, vectors)
    for lane in reversed(range(w.width)):
        vector, start = vectors[lane % size], lane - lane % size
        w.store(addresses[lane], w.shuffle(vector, vector, range(start, start + size)))


def _transpose(w: Writer, rows: list[Symbol]) -> list[Symbol]:
    """Of each of the squares that lie side by side in these two or four vectors."""
    for step in range(1, len(rows) // 2 + 1):
        upper = [w.width + lane - step if lane & step else lane for lane in range(w.width)]
        lower = [lane + step for lane in upper]
        rows = [
            w.shuffle(rows[k & ~step], rows[k | step], lower if k & step else upper)
            for k in range(len(rows))
        ]
    return rows
