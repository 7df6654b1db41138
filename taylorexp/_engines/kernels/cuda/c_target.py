"""What the two CUDA targets share: numbers, branches and loops in C."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

from ...._schemes.ladder import Precision
from ..symbols import Symbol, from_parts, parts_of
from ..target import Target
from .c_writer import CWriter, Variable


class CStorage(ABC):
    """A matrix or a column whose entries are C expressions that can be assigned to."""

    def __init__(self, w: CWriter, name: str, parts: int) -> None:
        self._w, self.name, self._parts = w, name, parts

    @abstractmethod
    def entry(self, part: int, *index: str) -> str: ...

    def _variables(self, index: Any) -> list[Variable]:
        index = index if isinstance(index, tuple) else [index]
        return [Variable(self._w, self.entry(part, *index)) for part in range(self._parts)]

    def __getitem__(self, index: Any) -> Any:
        return from_parts([variable.value for variable in self._variables(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        for to, part in zip(self._variables(index), parts_of(value, self._parts), strict=True):
            to.value = part


class CTarget(Target):
    """Its code has a `team`: the threads that take every branch and loop together."""

    def __init__(self, precision: Precision, parts: int) -> None:
        self.w = w = CWriter(precision)
        self.precision, self.parts = precision, parts
        self.select, self.variable, self.limit = w.select, w.variable, Symbol(w, "limit")
        self.constant = lambda x: w.define(w.text(x))
        self.ceil_log2 = partial(w.invoke, "ceil_log2")
        self.power_of_two = partial(w.invoke, "power_of_two")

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
