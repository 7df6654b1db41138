"""The part of a machine that has its scheme tables as constants."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

from .._schemes.ladder import Ladder
from .._schemes.table import Program, Row, terms
from .machine import Jet, Machine
from .symbols import Symbol, from_parts, parts_of


class FoldedMachine(Machine):
    ladder: Ladder

    @abstractmethod
    def first_case(self, conditions: list[Symbol]) -> Iterator[int]:
        """A block for each: the first that holds for no matrix runs, or else a last block."""

    def multiply_add(self, x: Symbol, weight: float, y: Symbol) -> Symbol:
        return x * weight + y

    def member(self, index: int) -> Jet:
        return self.jet(("input", "square")[index] if index < 2 else f"step{index}")

    def evaluate(self, norm: Symbol) -> Jet:
        for rung in self.first_case([norm > theta for theta in self.ladder.thetas[:-1]]):
            self._run(self.ladder.schemes[rung].program)
        return self.jet("result")

    def _run(self, program: Program) -> None:
        for index, rows in enumerate(program.steps[1:], 2):
            left, right, plus = map(self._combine, ("left", "right", "plus"), rows)
            addend = plus if any(rows[2]) else None
            self.multiply(self.member(index), left, right, addend, range(self.variant.jet))
        self._combine("result", program.result)

    def _combine(self, name: str, row: Row) -> Jet:
        def entry(k: int, cell: Any) -> Any:
            total: list[Any] = [0.0] * self.variant.parts
            for done, (index, weight) in enumerate(terms(row)):
                pairs = zip(parts_of(self.member(index)[k][cell], len(total)), total, strict=True)
                total = [self.multiply_add(x, weight, y) if done else x * weight for x, y in pairs]
            return from_parts(total)

        return self.made(name, entry)

    def made(self, name: str, entry: Callable[[int, Any], Any]) -> Jet:
        """The jet of this name, with these entries."""
        self.assign(self.jet(name), entry)
        return self.jet(name)

    def assign(self, out: Jet, entry: Callable[[int, Any], Any]) -> None:
        for i in self.rows():
            for j in self.columns():
                for k, member in enumerate(out):
                    member[i, j] = entry(k, (i, j))
