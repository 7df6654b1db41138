"""The machine for one tiny size: a matrix to a lane, with no loop and no workspace."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import reduce
from itertools import product
from operator import add
from typing import Any, cast

from ..folded import FoldedMachine
from ..machine import Jet, Settings, ladder_settings
from ..symbols import Symbol, from_parts, parts_of
from .layout import CACHE_LINE, Design
from .llvm import ADDRESS, WORD, Variable, Writer
from .transfer import gather, operand_field, scatter
from .vectors import VectorMachine


class Registers:
    """A matrix or a vector, each number of it a variable."""

    def __init__(self, w: Writer, parts: int) -> None:
        self._numbers: dict[Any, list[Variable]] = defaultdict(
            lambda: [Variable(w, w.vector_type) for _ in range(parts)]
        )

    def __getitem__(self, index: Any) -> Any:
        return from_parts([x.value for x in self._numbers[index]])

    def __setitem__(self, index: Any, value: Any) -> None:
        variables = self._numbers[index]
        for variable, part in zip(variables, parts_of(value, len(variables)), strict=True):
            variable.value = part

    def diagonal(self, i: int) -> Any:
        return self[i, i]

    def set_diagonal(self, i: int, value: Any) -> None:
        self[i, i] = value


class _Formula:
    def __init__(self, entry: Callable[[int, Any], Any]) -> None:
        self._entry = entry

    def __getitem__(self, cell: Any) -> Any:
        return self._entry(0, cell)


class UnrolledMachine(VectorMachine, FoldedMachine):
    """For values alone, of matrices that are contiguous, and that fill every lane."""

    def __init__(self, w: Writer, design: Design, *given: Symbol) -> None:
        super().__init__(w, design.variant, lanes=True)
        # Else it is left to chance whether the many spilled registers straddle cache lines.
        w.builder.function.attributes.alignstack = CACHE_LINE
        self.ladder, self._n = design.ladder(), design.n
        numbers = map(w.constant, ladder_settings(self.ladder, self.variant, self._n))
        self.settings = Settings(*given, *numbers)
        self._jets: dict[str, Jet] = defaultdict(lambda: [Registers(w, self.variant.parts)])
        self._cells = [*product(self.rows(), self.columns())]
        self._reals = len(self._cells) * self.variant.parts

    def rows(self) -> range:
        return range(self._n)

    columns = rows

    def off_diagonal(self, cell: tuple[Any, Any], value: Symbol) -> Symbol:
        return self.w.constant(math.inf) if cell[0] == cell[1] else value

    def jet(self, name: str) -> Jet:
        return self._jets[name]

    def vector(self, name: str) -> Registers:
        return Registers(self.w, 1)

    def by_columns(self, vector: Any) -> Any:
        return [vector[j] for j in self.columns()]

    def multiply(self, out: Jet, left: Jet, right: Jet, plus: Jet | None, members: range) -> None:
        y = {cell: right[0][cell] for cell in self._cells}
        for i in self.rows():
            totals: dict[int, Any] = {}
            for k in self.rows():  # outermost, so that neighbouring terms do not wait on each other
                x = left[0][i, k]
                for j in self.columns():
                    totals[j] = x * y[k, j] + totals[j] if k else x * y[k, j]
            for j, total in totals.items():
                out[0][i, j] = total if plus is None else total + plus[0][i, j]
        self.products.value = self.products.value + 1

    def made(self, name: str, entry: Callable[[int, Any], Any]) -> Jet:
        """A product's operands are worked out where it uses them, which spills fewer registers."""
        return super().made(name, entry) if name == "result" else [cast(Any, _Formula(entry))]

    def first_case(self, conditions: list[Symbol]) -> Iterator[int]:
        with ExitStack() as nested:
            for index, condition in enumerate(conditions):
                either = self.w.builder.if_else((~self.w.any(condition)).code)
                then, otherwise = nested.enter_context(either)
                with then:
                    yield index
                nested.enter_context(otherwise)
            yield len(conditions)

    def read(self, job: Symbol, start: Symbol) -> None:
        w, parts, address = self.w, self.variant.parts, self._address(job, "input", start)
        for line in range(0, self._reals * w.vector_bytes, CACHE_LINE):
            w.prefetch(address + (4 * self._reals * w.vector_bytes + line))
        reals = {0: w.load(address)}
        for first, size, lanes in self._pieces(job, address):
            reals.update(enumerate(gather(w, lanes, size), first))
        for k, cell in enumerate(self._cells):
            self.jet("input")[0][cell] = from_parts([reals[k * parts + p] for p in range(parts)])

    def write(self, job: Symbol, start: Symbol, result: Any) -> Symbol:
        """Returns, by lane, whether all that was written is finite."""
        w, address = self.w, self._address(job, "output", start)
        reals = [x for cell in self._cells for x in parts_of(result[cell], self.variant.parts)]
        if self._reals == 1:
            w.store(address, reals[0])
        for first, size, lanes in self._pieces(job, address):
            scatter(w, lanes, reals[first : first + size])
        # In four sums, since one would take as long as a product to pass through.
        zeros = [x * 0.0 for x in reals]
        return reduce(add, (reduce(add, zeros[k::4]) for k in range(len(zeros[:4])))) < math.inf

    def _address(self, job: Symbol, name: str, start: Symbol) -> Any:
        w = self.w
        return w.load(operand_field(job, 0, name), ADDRESS) + start * (self._reals * w.itemsize)

    def _pieces(self, job: Symbol, address: Any) -> Iterator[tuple[int, int, list[Symbol]]]:
        """The first number of each piece, their count, and where it is in each lane.

        The last piece overlaps the one before. Single numbers are a vector as they lie.
        """
        w = self.w
        size = min(4, w.width, 2 ** int(math.log2(self._reals)))
        # Given it as a constant, LLVM joins the pieces, and then shuffles them at greater cost.
        step = w.load(operand_field(job, 0, "batch"), WORD)
        for first in range(0, self._reals if self._reals > 1 else 0, size):
            first = min(first, self._reals - size)
            yield first, size, [address + (k * step + first * w.itemsize) for k in range(w.width)]
