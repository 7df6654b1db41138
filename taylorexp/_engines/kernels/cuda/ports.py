"""The C code by which a kernel reaches the caller's arrays."""

from __future__ import annotations

from typing import Any

from ...._language.trace import Trace
from ..emitter import Turn
from ..launch import ARRAY, OPERAND, fields_of
from .c_writer import CWriter

_STRIDES = "batch", "row", "column", "outer"


def parameters(trace: Trace) -> list[str]:
    """The declaration of each of the trace's fields."""
    return [
        f"{'const ' * array.startswith('in')}stored* {array}"
        if name == "address"
        else f"long long {name}{array and '_'}{array}"
        for name, array in fields_of(trace)
    ]


def strides_in_numbers(trace: Trace) -> list[str]:
    """The statements that convert the strides, which the host gives in bytes."""
    strides = (f"{name}_{array}" for name, array in fields_of(trace) if name in _STRIDES)
    return [f"{x} = in_numbers({x});" for x in strides]


def as_a_batch(trace: Trace) -> list[str]:
    """The fields that a plain stack lacks: it is a batch with one outer index."""
    if not trace.is_plain:
        return []
    fields = ["inner = count, length = 1, steps = 0"]
    for k in range(len(trace.operands)):
        fields.append(f"outer_in{k} = 0, rows_in{k} = n, columns_in{k} = n")
        values = "n * n * PARTS", "n * PARTS", "PARTS", 0, "n", "n"
        fields += (f"{name}_out{k} = {x}" for name, x in zip(ARRAY[1:], values, strict=True))
    return [f"const long long {x};" for x in fields]


class BatchPorts:
    """If it `reports`, it stores each matrix's doubt, and any doubt sets the flag to the ticket.

    A matrix is written only where the C expression `is_wanted` holds.
    """

    def __init__(self, w: CWriter, reports: bool = False, is_wanted: str = "true") -> None:
        self._w, self._reports = w, reports
        self._find_place(is_wanted)

    def _find_place(self, is_wanted: str) -> None:
        self._w.lines.append("Place place = team.place(inner, length, steps);")
        self._w.lines.append(f"place.is_own &= {is_wanted};")

    def read(self, operand: int, slot: Any, turn: Turn | None = None) -> None:
        self._transfer("read", f"in{operand}", slot, turn)

    def write(self, output: int, slot: Any, turn: Turn | None = None) -> None:
        self._transfer("write", f"out{output}", slot, turn)

    def report(self, valid: Any, doubt: Any) -> None:
        if self._reports:
            text = self._w.text(doubt)
            with self._w.block("if (team.speaks())"):
                self._w.lines.append(f"scratch[doubts + team.number()] = int({text});")
                self._w.lines.append(f"if ({text} > 0) atomicExch((unsigned*)scratch, ticket);")

    def steps(self) -> Any:
        return self._w.define("real(place.steps)")

    def _transfer(self, way: str, array: str, slot: Any, turn: Turn | None) -> None:
        step = "" if turn is None else f"{self._w.text(turn.index)}, {int(turn.reverse)}"
        fields = ", ".join(f"{name}_{array}" for name in ARRAY[1:])
        arguments = f"{slot.name}, {array}, Strides{{{fields}}}, place.at({step})"
        self._w.lines.append(f"team.{way}({arguments});")


class StackPorts(BatchPorts):
    """For the register kernel and a plain stack, which its teams load and store in wide runs."""

    def _find_place(self, is_wanted: str) -> None:
        pass

    def _transfer(self, way: str, array: str, slot: Any, turn: Turn | None) -> None:
        strides = ", ".join(f"{name}_{array}" for name in OPERAND[1:])
        self._w.lines.append(
            f"team.load({slot.name}, {array}, {strides});"
            if way == "read"
            else f"team.store({array}, {slot.name});"
        )
