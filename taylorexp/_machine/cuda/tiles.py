"""The machine that gives each thread a square tile of every matrix, in registers.

It is written in the words of `team.cuh`, which says how the threads of a matrix work together.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

from ..._schemes.ladder import Ladder
from ..folded import FoldedMachine
from ..machine import Combine, Jet, Settings, Variant, ladder_settings
from ..symbols import Symbol, from_parts, parts_of
from .c_writer import CWriter, Variable


class Stored:
    """A tile, or a vector of its rows. `place` makes the C for one number from (i, j, part)."""

    def __init__(self, w: CWriter, name: str, place: str, parts: int) -> None:
        self._w, self.name, self._place, self._parts = w, name, name + place, parts

    def _variables(self, index: Any) -> list[Variable]:
        i, j = index if isinstance(index, tuple) else (index, None)
        return [Variable(self._w, self._place.format(i, j, part)) for part in range(self._parts)]

    def __getitem__(self, index: Any) -> Any:
        return from_parts([variable.value for variable in self._variables(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        for to, part in zip(self._variables(index), parts_of(value, self._parts), strict=True):
            to.value = part

    def diagonal(self, i: Any) -> Any:
        parts = parts_of(self[i, i], self._parts)
        return from_parts([self._w.invoke("team.from_diagonal", part) for part in parts])

    def set_diagonal(self, i: Any, value: Any) -> None:
        with self._w.block(f"if (team.on_diagonal() && team.has_row({i}))"):
            self[i, i] = value


class TileMachine(FoldedMachine):
    def __init__(self, w: CWriter, ladder: Ladder, variant: Variant, n: int, side: int) -> None:
        self.w, self.variant, self.ladder, self._side = w, variant, ladder, side
        self.select, self.variable = w.select, w.variable
        self.ceil_log2 = partial(w.invoke, "ceil_log2")
        self.power_of_two = partial(w.invoke, "power_of_two")
        self._jets: dict[str, list[Any]] = {}
        given = Symbol(w, "limit"), Symbol(w, "identity")
        self.settings = Settings(*given, *ladder_settings(ladder, variant, n))

    def call(self, function: str, x: Any) -> Symbol:
        return self.w.call(function, x)

    def maximum(self, x: Symbol, y: Symbol) -> Symbol:
        return self.w.invoke("larger", x, y)

    def minimum(self, x: Symbol, y: Any) -> Symbol:
        return self.w.call("fmin", x, y)

    def when(self, condition: Symbol) -> AbstractContextManager[None]:
        return self.w.block(f"if (team.any({self.w.text(condition)}))")

    @contextmanager
    def repeat_while(self, condition: Callable[[], Symbol]) -> Iterator[None]:
        with self.w.block('_Pragma("unroll 1") while (true)'):
            self.w.lines.append(f"if (!team.any({self.w.text(condition())})) break;")
            yield

    def rows(self) -> Iterator[str]:
        return self.w.count("TILE")

    columns = rows

    def off_diagonal(self, cell: tuple[Any, Any], value: Symbol) -> Symbol:
        inside = self.w.define("team.is_off_diagonal({}, {})".format(*cell), "bool")
        return self.select(inside, value, math.inf)

    def in_row(self, i: Any, value: Symbol, filler: float) -> Symbol:
        return self.select(self.w.define(f"team.has_row({i})", "bool"), value, filler)

    def across(self, value: Symbol, combine: Combine) -> Symbol:
        return self._among_lanes(value, combine, 1, self._side)

    def down(self, value: Symbol, combine: Combine) -> Symbol:
        threads = self._side**2
        value = self._among_lanes(value, combine, self._side, min(threads, 32))
        if threads > 32:
            self.w.lines.append(f"team.post({self.w.text(value)});")
            value, *others = (self.w.define(f"team.posted({k})") for k in range(threads // 32))
            for other in others:
                value = combine(value, other)
        return value

    def _among_lanes(self, value: Symbol, combine: Combine, distance: int, stop: int) -> Symbol:
        while distance < stop:
            other = self.w.define(f"__shfl_xor_sync(~0u, {self.w.text(value)}, {distance})")
            value, distance = combine(value, other), 2 * distance
        return value

    def jet(self, name: str) -> list[Any]:
        if name not in self._jets:
            self.w.declarations.append(f"Tile {name}[JET];")
            place = "[{2}][{0}][{1}]"
            members = (f"{name}[{k}]" for k in range(self.variant.jet))
            self._jets[name] = [Stored(self.w, x, place, self.variant.parts) for x in members]
        return self._jets[name]

    def vector(self, name: str) -> Stored:
        name = self.w.name(name)
        self.w.declarations.append(f"real {name}[TILE];")
        return Stored(self.w, name, "[{0}]", 1)

    def by_columns(self, vector: Any) -> Stored:
        result = self.vector("columns")
        self.w.lines.append(f"team.by_columns({result.name}, {vector.name});")
        return result

    def multiply(
        self, out: list[Any], left: list[Any], right: list[Any], plus: Jet | None, members: range
    ) -> None:
        """No output may be a factor. The addend comes last, so that small products add up first."""
        self.w.lines.append("team.wait();")
        for k in range(members.stop):
            self.w.lines.append(f"team.offer({k}, {left[k].name}, {right[k].name});")
        self.w.lines.append("team.wait();")
        for k in members:
            self.assign([out[k]], lambda *_: 0.0)
            for p in range(k + 1):
                factors = f"{p}, {k - p}, {left[p].name}, {right[k - p].name}"
                self.w.lines.append(f"team.add_product({out[k].name}, {factors});")
        if plus is not None:
            self.assign(out, lambda k, cell: out[k][cell] + plus[k][cell])

    def multiply_add(self, x: Symbol, weight: float, y: Symbol) -> Symbol:
        return self.w.call("fma", x, weight, y)

    def first_case(self, conditions: list[Symbol]) -> Iterator[int]:
        tests = [f"if (!team.any({self.w.text(condition)}))" for condition in conditions]
        for index, test in enumerate([*tests, ""]):
            with self.w.block(f"else {test}" if index else test):
                yield index
