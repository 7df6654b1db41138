"""The code of one pass: entries worked out cell by cell, then stored or reduced."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from operator import add
from typing import Any

from ..._language.trace import (
    COLUMN,
    NUMBER,
    OPERATORS,
    Kind,
    Node,
    Value,
    values_among,
    worked_out_from,
)
from ..._schemes.table import terms
from .symbols import Complex, Symbol, from_parts, parts_of
from .target import Cell, Storage, Target

# These depend on where a cell is.
_BY_PLACE = "plus_diagonal", "below_diagonal"


class Entries:
    """`known` has the symbol of each number, and the storage of each stored value."""

    def __init__(
        self, target: Target, known: Mapping[Value, Any], lift: Any, wanted: Sequence[Value]
    ) -> None:
        self._target, self._known, self._lift = target, known, lift
        self._inline = [
            x for x in worked_out_from(wanted, lambda x: x not in known) if x not in known
        ]
        self._rows = {
            x: target.as_row(known[x.node.args[0]])
            for x in self._inline
            if x.node and x.node.op == "as_row"
        }

    def at(self, cell: Cell, values: Sequence[Any]) -> list[Any]:
        found: dict[Value, Any] = {}

        def entry(x: Any) -> Any:
            if not isinstance(x, Value):
                return Complex(x.real, x.imag) if isinstance(x, complex) else x
            if x not in found:
                found[x] = (
                    self._read(x, cell) if x in self._known else self._work_out(x, cell, entry)
                )
            return found[x]

        return [*map(entry, values)]

    def _read(self, x: Value, cell: Cell) -> Any:
        if x.shape == NUMBER:
            return self._known[x]
        return _of_kind(self._known[x][cell if x.is_matrix else cell[0]], x.kind)

    def _work_out(self, x: Value, cell: Cell, entry: Any) -> Any:
        target, node = self._target, x.node
        assert node is not None
        if node.op == "as_row":
            return _of_kind(self._rows[x][cell[1]], x.kind)
        if node.op == "diagonal":
            value = _of_kind(target.diagonal(self._known[node.args[0]], cell[0]), x.kind)
            return value if isinstance(self._lift, float) else value * (1.0 / self._lift)
        if node.op == "weighted_sums":
            (first, weight), *others = terms(node.data[1][node.results.index(x)])
            total = entry(node.args[first]) * weight
            for index, weight in others:
                total = entry(node.args[index]) * weight + total
            return total
        args = [*map(entry, node.args)]
        if node.op == "plus_diagonal":
            term = args[1] if isinstance(self._lift, float) else args[1] * self._lift
            on_diagonal = target.on_diagonal(cell)
            return (
                args[0]
                if on_diagonal is False
                else target.where(on_diagonal, args[0] + term, args[0])
            )
        if node.op == "below_diagonal":
            return as_symbol(target, target.where(target.is_below(cell), args[0], 0.0), x.kind)
        if node.op == "broadcast":
            return as_symbol(target, args[0], x.kind)
        return (OPERATORS.get(node.op) or getattr(target, node.op))(*args)

    def store(self, values: Sequence[Value], places: Sequence[Storage]) -> None:
        """A place may be that of a value that is read: each cell is read before it is written."""
        target, first = self._target, values[0]
        if first.shape == COLUMN:
            cells: Any = ((i, None) for i in target.rows())
        elif self._changes_only_a_diagonal(values, places):
            cells = target.diagonal_cells()
        else:
            nodes = [x.node for x in self._inline if x.node]
            read = [*self._inline, *(x for node in nodes for x in values_among(node.args))]
            is_plain = all(x.is_matrix or x.shape == NUMBER for x in read)
            cells = target.cells(is_plain and not any(node.op in _BY_PLACE for node in nodes))
        for cell in cells:
            for place, entry in zip(places, self.at(cell, values), strict=True):
                place[cell if first.is_matrix else cell[0]] = entry

    def _changes_only_a_diagonal(self, values: Sequence[Value], places: Sequence[Storage]) -> bool:
        return all(
            x.node and x.node.op == "plus_diagonal" and self._known.get(x.node.args[0]) is place
            for x, place in zip(values, places, strict=True)
        )

    def reduce(self, nodes: Sequence[Node]) -> list[Any]:
        """Several reductions of one shape, in one pass."""
        target, values = self._target, [node.args[0] for node in nodes]
        each = [_Reduction(target, node.op, node.results[0].kind) for node in nodes]
        for j, rows in target.down_columns(values[0].is_matrix):
            for reduction in each:
                reduction.begin_column()
            for i in rows:
                for reduction, entry in zip(each, self.at((i, j), values), strict=True):
                    reduction.take((i, j), entry)
            for reduction in each if values[0].is_matrix else ():
                reduction.end_column(j)
        return [x.of_matrix() if values[0].is_matrix else x.of_column() for x in each]

    def reduce_rows(self, x: Value, combine: Any, place: Storage) -> None:
        target = self._target
        for i in target.along_rows():
            total = target.variable(0.0)
            for j in target.columns():
                total.value = combine(
                    total.value, target.in_column(j, self.at((i, j), [x])[0], 0.0)
                )
            place[i] = target.across(total.value, combine)


class Formula:
    """A matrix that is indexed as storage is, and worked out wherever it is read."""

    def __init__(self, entries: Entries, x: Value) -> None:
        self._entries, self._x = entries, x

    def __getitem__(self, cell: Cell) -> Any:
        return self._entries.at(cell, [self._x])[0]


class _Reduction:
    def __init__(self, target: Target, op: str, kind: Kind) -> None:
        self._target, self._op, self._parts = target, op, 1 + (kind == Kind.COMPLEX)
        is_least = op.startswith("min")
        self._neutral = math.inf if is_least else 0.0
        self._across: Any = add if op == "sum" else target.minimum if is_least else target.maximum
        self._down: Any = add if op in ("norm", "sum") else self._across
        self._total = [target.variable(self._neutral) for _ in range(self._parts)]

    def begin_column(self) -> None:
        self._column = [self._target.variable(self._neutral) for _ in range(self._parts)]

    def take(self, cell: Cell, entry: Any) -> None:
        target = self._target
        if self._op == "norm":
            entry = target.abs(entry)
        elif self._op == "min_off_diagonal":
            if (on_diagonal := target.on_diagonal(cell)) is True:
                return
            entry = target.where(on_diagonal, math.inf, entry)
        for total, part in zip(self._column, parts_of(entry, self._parts), strict=True):
            total.value = self._down(target.in_row(cell[0], part, self._neutral), total.value)

    def end_column(self, j: Any) -> None:
        for total, part in zip(self._total, self._column, strict=True):
            column = self._target.down(part.value, add) if self._down is add else part.value
            column = self._target.in_column(j, column, self._neutral)
            total.value = self._across(column, total.value)

    def of_column(self) -> Any:
        return from_parts([self._target.down(x.value, self._down) for x in self._column])

    def of_matrix(self) -> Any:
        total = from_parts([self._target.across(x.value, self._across) for x in self._total])
        return total if self._down is add else self._target.down(total, self._down)


def _of_kind(entry: Any, kind: Kind) -> Any:
    """Storage is complex throughout a complex kernel."""
    return entry.real if isinstance(entry, Complex) and kind != Kind.COMPLEX else entry


def as_symbol(target: Target, x: Any, kind: Kind) -> Any:
    if kind == Kind.BOOL:
        return target.constant(float(x)) > 0.5 if isinstance(x, bool) else x
    parts = parts_of(x, 1 + (kind == Kind.COMPLEX))
    return from_parts(
        [part if isinstance(part, Symbol) else target.constant(part) for part in parts]
    )
