"""Moving matrices of any strides between the caller's arrays and the workspace."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

from ..symbols import Symbol, from_parts, parts_of
from .layout import CACHE_LINE, LAYOUT
from .shuffles import gather, scatter
from .simd import SimdTarget, Slot
from .text import INT64


def evenly_spaced(target: SimdTarget, count: Any, stride: Any) -> list[Any]:
    """For each lane. Those past the `count` repeat the last, so they are written first."""
    return [target.w.least(count - 1, lane) * stride for lane in range(target.w.width)]


class Stack:
    """The caller's matrices in hand: one, or with lanes one at each of these offsets.

    One whose `shape` is less than n × n is padded with zeros.
    """

    def __init__(
        self,
        target: SimdTarget,
        address: Symbol,
        strides: Sequence[Any],
        offsets: Sequence[Any],
        shape: Sequence[Any] | None = None,
    ) -> None:
        self._target, self._w = target, target.w
        n: Any = target.geometry.n
        self._address, self._offsets = address, offsets
        self._batch, self._row, self._column = strides
        self._rows: Any = shape[0] if shape else n
        self._columns: Any = shape[1] if shape else n
        self._is_square = (self._rows * self._columns).equals(n * n) if shape else n > 0
        self._piece = min(4, target.w.width)

    def read(self, matrix: Slot) -> None:
        target, w = self._target, self._w
        with w.when(~self._is_square):
            for cell in target.cells(anonymous=True):
                matrix[cell] = 0.0
        if not target.lanes:
            self._read_cells(matrix)
            return
        n, entry = target.geometry.n, target.parts * w.itemsize
        by_rows = self._column.equals(entry) & self._row.equals(n * entry)
        by_columns = self._row.equals(entry) & self._column.equals(n * entry)
        for in_pieces in w.either((by_rows | by_columns) & self._is_square & (n > 1)):
            if not in_pieces:
                self._read_cells(matrix)
                continue
            for addresses, offsets in self._pieces(w.select(by_rows, 0, 1)):
                for offset, vector in zip(offsets, gather(w, addresses, self._piece), strict=True):
                    w.store(matrix.planes[0] + offset, vector)

    def write(self, matrix: Slot) -> Symbol:
        """To contiguous matrices. It gives zero in each lane where all is finite."""
        target, w = self._target, self._w
        taint = w.variable(0.0)

        def load(offset: Symbol) -> Symbol:
            vector = w.load(matrix.planes[0] + offset)
            taint.value = w.tainted(taint.value, vector)
            return vector

        may_be_whole: Any = self._is_square & (target.geometry.n > 1)
        for in_pieces in w.either(may_be_whole) if target.lanes else [False]:
            if in_pieces:
                for addresses, offsets in self._pieces(0):
                    scatter(w, addresses, [*map(load, offsets)])
            else:
                self._write_cells(load)
        return taint.value

    def _read_cells(self, matrix: Slot) -> None:
        w, count = self._w, self._target.parts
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
                    parts.append(vector if used is None else w.select(used, vector, 0.0))
            for plane, vector in zip(matrix.planes, parts, strict=True):
                w.store(plane + self._target.offset(*cell), vector)

    def _write_cells(self, load: Callable[[Symbol], Symbol]) -> None:
        w, target = self._w, self._target
        for cell, address, offsets, _ in self._cells():
            planes = range(target.parts)
            parts = [load(target.offset(*cell) + part * target.geometry.plane) for part in planes]
            if offsets is None:
                w.store_numbers(address, 0, len(parts), from_parts(parts))
            else:
                for lane in reversed(range(w.width)):
                    for part, vector in enumerate(parts):
                        w.store(address + offsets[lane] + part * w.itemsize, w.lane(vector, lane))

    def _pieces(self, transposed: Any) -> Iterator[tuple[list[Any], list[Any]]]:
        """For one contiguous matrix to a lane, a few numbers at a time: where each lane's piece is,
        and where its numbers are in the workspace's matrix. The last piece overlaps the one before.
        """
        target, w, size = self._target, self._w, self._piece
        total = target.geometry.n * target.geometry.n * target.parts
        table = target.layout + 8 * (len(LAYOUT) + transposed * total)
        following = self._address + self._offsets[0] + w.width * self._batch
        for index in w.count(0, total, size):
            for line in range(0, size * w.vector_bytes, CACHE_LINE):
                # The processor cannot foresee the next group from reads that jump about so.
                w.prefetch(following + (index * w.vector_bytes + line))
            first = w.least(index, total - size)
            offsets = [w.load(table + 8 * (first + k), INT64) for k in range(size)]
            yield [self._address + first * w.itemsize + lane for lane in self._offsets], offsets

    def _cells(self) -> Iterator[tuple[tuple[Any, Any], Symbol, Any, Any]]:
        """Each cell, its address, and its lanes' offsets and use: None if whole and contiguous."""
        target, w = self._target, self._w
        if target.lanes:
            for i in w.count(0, self._rows):
                for j in w.count(0, self._columns):
                    at = self._address + (i * self._row + j * self._column)
                    yield (i, j), at, self._offsets, None
            return
        address, step = self._address + self._offsets[0], w.width * self._column
        is_contiguous = self._column.equals(target.parts * w.itemsize)
        whole = w.select(is_contiguous, w.quotient(self._columns, w.width), 0)
        cells = w.quotient(self._columns + (w.width - 1), w.width)
        with w.when(whole > 0):
            for i in w.count(0, self._rows):
                for j in w.count(0, whole):
                    yield (i, j), address + (i * self._row + j * step), None, None
        with w.when(cast(Symbol, whole < cells)):
            for j in w.count(whole, cells):
                left = self._columns - j * w.width
                offsets = evenly_spaced(target, left, self._column)
                used = w.lane_numbers() < w.as_real(left)
                for i in w.count(0, self._rows):
                    yield (i, j), address + (i * self._row + j * step), offsets, used
