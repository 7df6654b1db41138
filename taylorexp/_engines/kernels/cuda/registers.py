"""The target that gives each thread a square tile of every matrix, in registers.

Its code calls `registers.cuh`, which says how the threads of a matrix work together.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ...._schemes.ladder import Precision
from ..symbols import Symbol, from_parts, parts_of
from ..target import Cell, Combine
from .c_target import CStorage, CTarget
from .c_writer import CWriter

WARP = 32


class Stored(CStorage):
    """A tile, or a column of its rows."""

    def __init__(self, w: CWriter, is_matrix: bool, parts: int) -> None:
        super().__init__(w, w.name("tile" if is_matrix else "column"), parts)
        w.declarations.append(f"real {self.name}[PARTS]{'[TILE]' * (1 + is_matrix)};")

    def entry(self, part: int, *index: str) -> str:
        return self.name + "".join(f"[{i}]" for i in (part, *index))


class RegisterTarget(CTarget):
    """`side` threads share each row of a matrix."""

    def __init__(self, precision: Precision, parts: int, side: int) -> None:
        super().__init__(precision, parts)
        self.side = side
        # A thread with a whole matrix goes its own way, and so does a block.
        self.in_step = 1 < side * side < WARP

    def rows(self) -> Iterator[str]:
        return self.w.count("TILE")

    columns = rows

    def on_diagonal(self, cell: Cell) -> Symbol:
        return self.w.define("{} == {} && team.on_diagonal()".format(*cell), "bool")

    def is_below(self, cell: Cell) -> Symbol:
        return self.w.define("team.is_below({}, {})".format(*cell), "bool")

    def solve(self, a: Stored, b: Stored) -> None:
        self.w.lines.append(f"team.solve({a.name}, {b.name});")

    def in_row(self, i: Any, value: Any, filler: float) -> Symbol:
        return self.select(self.w.define(f"team.has_row({i})", "bool"), value, filler)

    def in_column(self, j: Any, value: Any, filler: float) -> Symbol:
        return self.select(self.w.define(f"team.has_column({j})", "bool"), value, filler)

    def across(self, value: Symbol, combine: Combine) -> Symbol:
        return self._among_lanes(value, combine, 1, self.side)

    def down(self, value: Symbol, combine: Combine) -> Symbol:
        threads = self.side**2
        value = self._among_lanes(value, combine, self.side, min(threads, WARP))
        if threads > WARP:
            self.w.lines.append(f"team.post({self.w.text(value)});")
            value, *others = (self.w.define(f"team.posted({k})") for k in range(threads // WARP))
            for other in others:
                value = combine(value, other)
        return value

    def _among_lanes(self, value: Symbol, combine: Combine, distance: int, stop: int) -> Symbol:
        while distance < stop:
            other = self.w.define(f"__shfl_xor_sync(~0u, {self.w.text(value)}, {distance})")
            value, distance = combine(value, other), 2 * distance
        return value

    def storage(self, is_matrix: bool) -> Stored:
        return Stored(self.w, is_matrix, self.parts)

    def diagonal(self, matrix: Stored, i: Any) -> Any:
        parts = parts_of(matrix[i, i], self.parts)
        return from_parts([self.w.invoke("team.from_diagonal", part) for part in parts])

    def as_row(self, column: Stored) -> Stored:
        row = self.storage(False)
        self.w.lines.append(f"FOR(part, PARTS) team.as_row({row.name}[part], {column.name}[part]);")
        return row

    def multiply_add(self, out: Stored, left: Any, right: Any, plus: Any) -> None:
        """The addend comes last, so that small products add up first."""
        first = self._as_tile(left)
        factors = f"{first.name}, {(first if right is left else self._as_tile(right)).name}"
        self.w.lines += ["team.wait();", f"team.offer({factors});", "team.wait();"]
        self.w.lines.append(f"team.multiply({out.name}, {factors});")
        for cell in self.cells() if plus else ():
            out[cell] = out[cell] + plus[cell]

    def adjoint(self, out: Stored, x: Stored) -> None:
        self.w.lines.append(f"team.adjoint({out.name}, {x.name});")

    def _as_tile(self, matrix: Any) -> Stored:
        if not isinstance(matrix, Stored):
            self.move(tile := self.storage(True), matrix, True)
            return tile
        return matrix
