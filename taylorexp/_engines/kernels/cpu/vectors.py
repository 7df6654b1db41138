"""What the CPU's targets share: numbers that are vectors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..symbols import Symbol
from ..target import Target
from . import elementary
from .layout import HEADER
from .llvm import Writer
from .products import read_layout
from .text import ADDRESS, DOUBLE


class VectorTarget(Target):
    """With `lanes`, each lane is a matrix of its own."""

    def __init__(self, w: Writer, parts: int, lanes: bool, args: Symbol) -> None:
        self.w, self.precision, self.parts = w, w.precision, parts
        self.lanes = self.in_step = lanes
        self.select, self.ceil_log2, self.power_of_two = w.select, w.ceil_log2, w.power_of_two
        self.variable, self.when, self.repeat_while = w.variable, w.when, w.repeat_while
        self.constant, self.products = w.constant, w.variable(0)
        self.layout = w.load(args + 8 * HEADER.index("layout"), ADDRESS)
        self._settings = read_layout(w, self.layout, "settings")
        limit = w.load(args + 8 * HEADER.index("limit"), DOUBLE)
        self.limit = w.splat(w.convert("fptrunc", limit, w.real_type))

    def setting(self, index: int) -> Symbol:
        return self.w.load_splat(self._settings + index * self.w.itemsize)

    def either(self, condition: Symbol) -> Iterator[bool]:
        return self.w.either(self.w.any(condition))

    def maximum(self, x: Any, y: Any) -> Symbol:
        return self.w.larger(x, y)

    def call(self, function: str, x: Any) -> Symbol:
        if function in ("exp", "expm1"):
            return getattr(elementary, function)(self, x)
        return self.w.call(function, x, self.w.width if self.lanes else 1)
