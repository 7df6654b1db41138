"""The target that holds matrices of any size in a workspace of vectors.

With `lanes`, a vector is one entry of several matrices. Without, it is a piece of a row of one
matrix, and a number that belongs to the whole matrix is the same in every lane.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

from ...._lazy import cached_property
from ..symbols import Symbol, from_parts, parts_of
from ..target import Cell, Combine
from .layout import LAYOUT, RESERVED_SLOTS, Geometry
from .llvm import Writer
from .products import define_product, read_layout
from .shuffles import gather
from .solver import write_solver
from .text import ADDRESS, INT64
from .vectors import VectorTarget

# The bit of x86's mode that makes subnormal results zero.
_FLUSH = 0x8000


class Slot:
    """Its place in the workspace is a variable, so that two can trade contents at no cost."""

    def __init__(self, target: SimdTarget, number: int, is_matrix: bool) -> None:
        self._target, self._is_matrix = target, is_matrix
        self.number = target.w.lasting_variable(number)

    @property
    def planes(self) -> list[Symbol]:
        """The addresses of the real part and of any imaginary part."""
        target, sizes = self._target, self._target.geometry
        if self._is_matrix:
            start, step = target.matrices + self.number.value * sizes.slot, sizes.plane
        else:
            start, step = (
                target.workspace + self.number.value * (target.parts * sizes.row),
                sizes.row,
            )
        return [start + part * step for part in range(target.parts)]

    def _offset(self, index: Any) -> Any:
        return self._target.offset(*index) if self._is_matrix else index * self._target.entry_bytes

    def __getitem__(self, index: Any) -> Any:
        load = self._target.w.load if self._is_matrix else self._target.load_entry
        return from_parts([load(plane + self._offset(index)) for plane in self.planes])

    def __setitem__(self, index: Any, value: Any) -> None:
        w, is_whole = self._target.w, self._is_matrix or self._target.lanes
        for plane, part in zip(self.planes, parts_of(value, self._target.parts), strict=True):
            w.store(plane + self._offset(index), part if is_whole else w.lane(part, 0))


class _AsRow:
    def __init__(self, w: Writer, column: Slot) -> None:
        self._w, self._planes = w, column.planes

    def __getitem__(self, j: Any) -> Any:
        return from_parts([self._w.load(x + j * self._w.vector_bytes) for x in self._planes])


class SimdTarget(VectorTarget):
    stores_factors = True

    def __init__(self, w: Writer, parts: int, lanes: bool, args: Symbol, workspace: Symbol) -> None:
        super().__init__(w, parts, lanes, args)
        self.geometry = Geometry(*(read_layout(w, self.layout, x) for x in Geometry._fields))
        self.workspace, self.matrices = (
            workspace,
            workspace + read_layout(w, self.layout, "matrices"),
        )
        self._args = args
        self.entry_bytes = w.vector_bytes if lanes else w.itemsize
        self.load_entry: Callable[[Symbol], Symbol] = w.load if lanes else w.load_splat
        self._indices = read_layout(w, self.layout, "indices")
        self._zero, self.scratch = (
            self.matrices + k * self.geometry.slot for k in range(RESERVED_SLOTS)
        )
        self.slot_counts = {True: RESERVED_SLOTS, False: 0}  # of matrices, of columns
        self._mode = w.mode() if w.module.triple.startswith("x86_64") else None
        self._may_lift, self._lifted = (w.variable(w.operate("<", 0, 0)) for _ in range(2))
        self._lift = 2.0**w.precision.bits
        self._product_scale: Symbol = w.constant(1.0)

    @cached_property
    def _product(self) -> Any:
        return define_product(self.w, self.lanes, self.parts > 1)

    def rows(self) -> Iterable[Any]:
        return self.w.count(0, self._extent(0))

    def columns(self) -> Iterable[Any]:
        is_thin = self.shape[-1] == "m"
        return self.w.count(0, self.geometry.thin_cells if is_thin else self.geometry.cells)

    def _extent(self, axis: int) -> Any:
        return self.geometry.m if self.shape[axis] == "m" else self.geometry.n

    def cells(self, anonymous: bool = False) -> Iterable[Cell]:
        if not anonymous or "m" in self.shape:
            return super().cells()
        return ((None, at) for at in self.w.count(0, self.geometry.plane, self.w.vector_bytes))

    def offset(self, i: Any, j: Any) -> Any:
        """An anonymous cell is its own offset."""
        return j if i is None else i * self.geometry.row + j * self.w.vector_bytes

    def diagonal_cells(self) -> Iterable[Cell]:
        return ((i, i if self.lanes else self.w.quotient(i, self.w.width)) for i in self.rows())

    def on_diagonal(self, cell: Cell) -> Any:
        i, j = cell
        return (self.lanes and i is j) or self._index(i).equals(self._column_indices(j))

    def is_below(self, cell: Cell) -> Any:
        return self._index(cell[0]) > self._column_indices(cell[1])

    def in_column(self, j: Any, value: Any, filler: float) -> Any:
        if self.lanes:
            return value
        return self.select(self._column_indices(j) < self._index(self._extent(-1)), value, filler)

    def _index(self, i: Any) -> Symbol:
        """As a real number, which a load gives sooner than a conversion."""
        return self.load_entry(self._indices + i * self.entry_bytes)

    def _column_indices(self, j: Any) -> Symbol:
        return self.w.load(self._indices + j * self.w.vector_bytes)

    def across(self, value: Symbol, combine: Combine) -> Symbol:
        distance = 0 if self.lanes else self.w.width // 2
        while distance:
            partners = [lane ^ distance for lane in range(self.w.width)]
            value = combine(value, self.w.shuffle(value, value, partners))
            distance //= 2
        return value

    def storage(self, is_matrix: bool) -> Slot:
        self.slot_counts[is_matrix] += 1
        return Slot(self, self.slot_counts[is_matrix] - 1, is_matrix)

    def move(self, to: Slot, source: Slot, is_matrix: bool) -> None:
        to.number.value, source.number.value = source.number.value, to.number.value

    def diagonal(self, matrix: Slot, i: Any) -> Any:
        step = self.geometry.row + self.entry_bytes
        return from_parts([self.load_entry(plane + i * step) for plane in matrix.planes])

    def as_row(self, column: Slot) -> _AsRow:
        return _AsRow(self.w, column)

    def multiply_add(self, out: Slot, left: Slot, right: Slot, plus: Slot | None) -> None:
        w, parts, scale = self.w, range(self.parts), self.w.lane(self._product_scale, 0)
        lefts, rights = left.planes, right.planes
        loops = self.layout + 8 * LAYOUT.index(f"rows of {''.join(self.shape)}")
        for part in parts:
            # A complex plane is two real products. The total carries the sign of its latest term.
            total, previous = plus.planes[part] if plus else self._zero, 1.0
            for p in reversed(parts):
                sign, place = -1.0 if p > part else 1.0, self.scratch if p else out.planes[part]
                factors, flip = (lefts[p], rights[p ^ part]), w.lane(sign * previous, 0)
                w.invoke(self._product, loops, place, *factors, total, scale, flip)
                total, previous = place, sign
        self.products.value = self.products.value + 1

    @cached_property
    def _solver(self) -> Any:
        w, (args, *planes) = self.w.define("solve", INT64, [ADDRESS] * (1 + 2 * self.parts))
        write_solver(SimdTarget(w, self.parts, self.lanes, args, args), planes[::2], planes[1::2])
        w.give(0)
        return w.function

    def solve(self, a: Slot, b: Slot) -> None:
        self.w.invoke(self._solver, self._args, *chain(*zip(a.planes, b.planes, strict=True)))
        self.products.value = self.products.value + 2

    def adjoint(self, out: Slot, x: Slot) -> None:
        if self.lanes:
            super().adjoint(out, x)
            return
        w, last, size = self.w, self.geometry.n - 1, min(4, self.w.width)
        for j in self.columns():
            rows = [
                w.least(j * w.width + lane, last) * self.geometry.row for lane in range(w.width)
            ]
            for i in w.count(0, self._extent(0), size):
                starts = (plane + i * w.itemsize for plane in x.planes)
                parts = [gather(w, [start + row for row in rows], size) for start in starts]
                for k in reversed(range(size)):  # a row past the last is written over
                    entries = from_parts([self.in_column(j, part[k], 0.0) for part in parts])
                    out[w.least(i + k, last), j] = self.conj(entries)

    def attempts(self) -> Iterator[Any]:
        """A loop whose flag is to be set on overflow. If lifting did that, it goes round again."""
        w, yes = self.w, self.w.operate("<", 0, 1)
        overflowed, self._may_lift.value = w.variable(~yes), yes
        with w.loop(lambda: overflowed.value & self._lifted.value):
            overflowed.value = self._lifted.value = ~yes
            yield overflowed
            self._may_lift.value = ~yes

    def lift(self, wanted: Symbol, matrices: list[Slot]) -> Any:
        if self._mode is None:
            return 1.0
        self._lifted.value = self.w.any(wanted) & self._may_lift.value
        with self.when(self._lifted.value):
            self._change(matrices, lambda x: x * self._lift)
            self.w.set_mode(self._mode | _FLUSH)
        self._product_scale = self.select(self._lifted.value, 1 / self._lift, 1.0)
        return self.select(self._lifted.value, self._lift, 1.0)

    def lower(self, matrices: list[Slot]) -> None:
        self._product_scale = self.w.constant(1.0)
        if self._mode is not None:
            with self.when(self._lifted.value):
                self._change(matrices, lambda x: self.w.lowered(x, self._lift))
                self.w.set_mode(self._mode)

    def _change(self, matrices: list[Slot], change: Callable[[Symbol], Symbol]) -> None:
        for cell in self.cells(anonymous=True):
            for x in matrices:
                x[cell] = from_parts([*map(change, parts_of(x[cell], self.parts))])
