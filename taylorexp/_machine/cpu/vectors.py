"""What the CPU's machines share: numbers that are vectors."""

from __future__ import annotations

from typing import Any

from ..machine import Machine, Variant
from ..symbols import Symbol
from . import elementary
from .llvm import Writer


class VectorMachine(Machine):
    """With `lanes`, each lane is a matrix of its own."""

    def __init__(self, w: Writer, variant: Variant, lanes: bool) -> None:
        self.w, self.variant, self.lanes = w, variant, lanes
        self.select, self.ceil_log2, self.power_of_two = w.select, w.ceil_log2, w.power_of_two
        self.variable, self.when, self.repeat_while = w.variable, w.when, w.repeat_while
        self.products = w.variable(0)

    def maximum(self, x: Symbol, y: Symbol) -> Symbol:
        return self.w.larger(x, y)

    def call(self, function: str, x: Any) -> Symbol:
        if function in ("exp", "expm1"):
            return getattr(elementary, function)(self, x)
        return self.w.call(function, x, self.w.width if self.lanes else 1)
