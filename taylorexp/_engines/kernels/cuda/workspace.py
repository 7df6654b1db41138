"""The target that keeps every matrix in global memory, and takes n as data.

Its code calls `workspace.cuh`, which says how the blocks of a matrix work together.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from operator import add
from typing import Any

from ...._schemes.ladder import Precision
from ..symbols import Symbol
from ..target import Cell, Combine
from .c_target import CStorage, CTarget

# The cell of a pass over cells: entry e of pack k of a thread's stretch.
_CELL = "own.row[k]", "(own.column[k] + e)"


class Slot(CStorage):
    """In a pass over cells, a matrix's entries are in registers, from its start to its end."""

    def __init__(self, target: WorkspaceTarget, kind: str, number: int) -> None:
        super().__init__(target.w, f"{kind}{number}", target.parts)
        self._target = target
        target.w.declarations.append(f"int {self.name} = team.{kind}({number});")

    def entry(self, part: int, *index: str) -> str:
        if index == _CELL:
            return f"{self.name}_packs[{part}][k].at[e]"
        return f"team.entry({self.name}, {part}, {', '.join(index)})"

    def __getitem__(self, index: Any) -> Any:
        if index == _CELL:
            self._target.fetched[self.name] = None
        return super().__getitem__(index)

    def __setitem__(self, index: Any, value: Any) -> None:
        if index == _CELL:
            self._target.changed[self.name] = None
        with self._w.block("if (team.lane() == 0)" * (index == "shared_row")):
            super().__setitem__(index, value)


class WorkspaceTarget(CTarget):
    in_step, stores_factors = False, True

    def __init__(self, precision: Precision, parts: int) -> None:
        super().__init__(precision, parts)
        self.slots: Counter[str] = Counter()
        # The slots that the current pass over cells reads and writes, in order.
        self.fetched: dict[str, None] = {}
        self.changed: dict[str, None] = {}
        # How the current reduction is completed along a row, and down a column.
        self._across = self._down = ""
        self._combinations: dict[Any, str] = {add: "Sum"}
        self._combinations |= {self.maximum: "Largest", self.minimum: "Least"}

    def setting(self, index: int) -> Symbol:
        return self.w.define(f"from_bits(setting{index})")

    def storage(self, is_matrix: bool) -> Slot:
        self.slots[kind := "matrix" if is_matrix else "column"] += 1
        return Slot(self, kind, self.slots[kind] - 1)

    def move(self, to: Slot, source: Slot, is_matrix: bool) -> None:
        self.w.lines.append(f"team.swap({to.name}, {source.name});")

    def multiply_add(self, out: Slot, left: Slot, right: Slot, plus: Slot | None) -> None:
        names = ", ".join(x.name for x in (out, left, right, plus) if x)
        self.w.lines.append(f"team.multiply_add({names});")

    def solve(self, a: Slot, b: Slot) -> None:
        self.w.lines.append(f"team.solve({a.name}, {b.name});")

    def adjoint(self, out: Slot, x: Slot) -> None:
        self.w.lines.append(f"team.adjoint({out.name}, {x.name});")

    # Passes.

    def _loop(self, index: str, start: str, step: str, unroll: int = 1) -> Iterator[str]:
        head = f"for (int {index} = {start}; {index} < team.n; {index} += {step})"
        with self.w.block(f'_Pragma("unroll {unroll}") {head}'):
            yield index

    def cells(self, anonymous: bool = False) -> Iterator[Cell]:
        w, self.fetched, self.changed = self.w, {}, {}
        w.lines.append("team.begin(OWN_CELLS);")
        with w.block("LOOP(start, team.rank(), team.packs(), STRETCH * team.threads())"):
            w.lines.append("const Stretch own = team.stretch(start);")
            head = len(w.lines) - 1
            with w.block("FOR(k, STRETCH) FOR(e, PACK)"):
                yield _CELL
            w.lines[head] += "".join(f"\nPacks {x}_packs;" for x in self.fetched | self.changed)
            w.lines[head] += "".join(f"\nteam.fetch({x}_packs, {x}, own);" for x in self.fetched)
            w.lines += (f"team.put({x}_packs, {x}, own);" for x in self.changed)

    def diagonal_cells(self) -> Iterator[Cell]:
        """All the cells: a pass over the diagonal alone would need a barrier on either side."""
        return self.cells()

    def rows(self) -> Iterator[str]:
        self.w.lines.append("team.begin(OWN_ROWS);")
        return self._loop("i", "team.rank()", "team.threads()")

    def columns(self) -> Iterator[str]:
        return self._loop("j", "team.lane()", "32", unroll=4)

    def down_columns(self, is_matrix: bool) -> Iterator[tuple[Any, Iterable[Any]]]:
        """Each block reduces a column by itself. Of a matrix it takes 32 columns at a time."""
        self.w.lines.append("team.begin(ONLY_READS);")
        if not is_matrix:
            self._down = "among_warps<{0}>(among_lanes<{0}>({1}))"
            yield None, self._loop("i", "threadIdx.x", "BLOCK")
            return
        self._across, self._down = "team.among_blocks<{0}>({1})", "among_warps<{0}>({1})"
        for strip in self._loop("strip", "32 * team.block", "32 * team.blocks"):
            self.w.lines.append(f"const int j = min({strip} + team.lane(), team.n - 1);")
            yield "j", self._loop("i", "threadIdx.x / 32", "WARPS", unroll=8)

    def along_rows(self) -> Iterator[str]:
        """A warp takes each row."""
        self.w.lines.append("team.begin(ANY_ENTRIES);")
        self._across = "among_lanes<{0}>({1})"
        return self._loop("shared_row", "team.rank() / 32", "team.threads() / 32")

    def in_column(self, j: Any, value: Any, filler: float) -> Any:
        if "among_blocks" not in self._across:
            return value
        return self.select(self.w.define("strip + team.lane() < team.n", "bool"), value, filler)

    def across(self, value: Symbol, combine: Combine) -> Symbol:
        return self.w.define(self._across.format(self._combinations[combine], self.w.text(value)))

    def down(self, value: Symbol, combine: Combine) -> Symbol:
        return self.w.define(self._down.format(self._combinations[combine], self.w.text(value)))

    def on_diagonal(self, cell: Cell) -> Symbol:
        return self.w.define("{} == {}".format(*cell), "bool")

    def is_below(self, cell: Cell) -> Symbol:
        return self.w.define("{} > {}".format(*cell), "bool")
