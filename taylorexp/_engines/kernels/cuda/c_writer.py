"""Symbols written as CUDA C. Every loop has a fixed length, so arrays become registers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...._schemes.ladder import Precision
from ..symbols import Symbol

_CONDITIONS = {x: x for x in ("<", "<=", ">", ">=", "==")} | {"&": "&&", "|": "||", "^": "!="}


class Variable:
    def __init__(self, writer: CWriter, place: str) -> None:
        self._writer, self._place = writer, place

    @property
    def value(self) -> Any:
        return self._writer.define(self._place)

    @value.setter
    def value(self, value: Any) -> None:
        self._writer.lines.append(f"{self._place} = {self._writer.text(value)};")


class CWriter:
    def __init__(self, precision: Precision) -> None:
        self.declarations: list[str] = []
        self.lines: list[str] = []
        self._suffix = "f" if precision.itemsize == 4 else ""

    def text(self, x: Any) -> str:
        if isinstance(x, Symbol):
            return str(x.code)
        if isinstance(x, bool):
            return str(x).lower()
        if math.isfinite(x):
            return f"({float(x)!r}{self._suffix})"
        # NVRTC has no <math.h> to name these.
        return "NOT_A_NUMBER" if math.isnan(x) else "INFINITE"

    def name(self, prefix: str) -> str:
        return f"{prefix}{len(self.lines) + len(self.declarations)}"

    def define(self, expression: str, kind: str = "real") -> Symbol:
        name = self.name("v")
        self.lines.append(f"const {kind} {name} = {expression};")
        return Symbol(self, name)

    def operate(self, operator: str, left: Any, right: Any) -> Symbol:
        expression = f"{self.text(left)} {_CONDITIONS.get(operator, operator)} {self.text(right)}"
        return self.define(expression, "bool" if operator in _CONDITIONS else "real")

    def invoke(self, function: str, *arguments: Any) -> Symbol:
        return self.define(f"{function}({', '.join(map(self.text, arguments))})")

    def call(self, function: str, *arguments: Any) -> Symbol:
        return self.invoke(function + self._suffix, *arguments)

    def select(self, condition: Symbol, yes: Any, no: Any) -> Symbol:
        return self.define(f"{self.text(condition)} ? {self.text(yes)} : {self.text(no)}")

    def variable(self, value: Any) -> Variable:
        name = self.name("x")
        self.lines.append(f"real {name} = {self.text(value)};")
        return Variable(self, name)

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.lines.append(f"{head} {{")
        yield
        self.lines.append("}")

    def count(self, stop: Any) -> Iterator[str]:
        """The Python loop around it runs once."""
        index = self.name("i")
        with self.block(f"FOR({index}, {stop})"):
            yield index
