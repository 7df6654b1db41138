"""The target that gives each thread a square tile of every matrix, in registers.

Its code calls `team.cuh`, which says how the threads of a matrix work together.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

from ..._schemes.ladder import Precision
from ..symbols import Symbol, from_parts, parts_of
from ..target import Cell, Combine, Target
from .c_writer import CWriter, Variable

WARP = 32


class Stored:
    """A tile, or a column of its rows."""

    def __init__(self, w: CWriter, is_matrix: bool, parts: int) -> None:
        self._w, self.name, self._parts = w, w.name("tile" if is_matrix else "column"), parts
        w.declarations.append(f"real {self.name}[PARTS]{'[TILE]' * (1 + is_matrix)};")

    def _variables(self, index: Any) -> list[Variable]:
        place = "".join(f"[{i}]" for i in (index if isinstance(index, tuple) else [index]))
        return [Variable(self._w, f"{self.name}[{part}]{place}") for part in range(self._parts)]

    def __getitem__(self, index: Any) -> Any:
        return from_parts([variable.value for variable in self._variables(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        for to, part in zip(self._variables(index), parts_of(value, self._parts), strict=True):
            to.value = part


class TileTarget(Target):
    """`side` threads share each row of a matrix."""

    def __init__(self, precision: Precision, parts: int, side: int) -> None:
        self.w = w = CWriter(precision)
        self.precision, self.parts, self.side = precision, parts, side
        self.select, self.variable, self.limit = w.select, w.variable, Symbol(w, "limit")
        self.constant = lambda x: w.define(w.text(x))
        self.ceil_log2 = partial(w.invoke, "ceil_log2")
        self.power_of_two = partial(w.invoke, "power_of_two")
        # A thread with a whole matrix goes its own way, and so does a block.
        self.in_step = 1 < side * side < WARP

    def call(self, function: str, x: Any) -> Symbol:
        return self.w.call(function, x)

    def maximum(self, x: Any, y: Any) -> Symbol:
        return self.w.invoke("larger", x, y)

    def minimum(self, x: Any, y: Any) -> Symbol:
        return self.w.call("fmin", x, y)

    def when(self, condition: Symbol) -> AbstractContextManager[None]:
        return self.w.block(f"if (team.any({self.w.text(condition)}))")

    def either(self, condition: Symbol) -> Iterator[bool]:
        with self.when(condition):
            yield True
        with self.w.block("else"):
            yield False

    @contextmanager
    def repeat_while(self, condition: Callable[[], Symbol]) -> Iterator[None]:
        with self.w.block('_Pragma("unroll 1") while (true)'):
            self.w.lines.append(f"if (!team.any({self.w.text(condition())})) break;")
            yield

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
