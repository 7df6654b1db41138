"""How the general CPU kernel finds its operands and outputs in its `args`."""

from __future__ import annotations

from typing import Any

from ...._language.status import Status
from ...._language.trace import Trace
from ..emitter import Turn
from ..launch import ARRAY, BATCH, OPERAND
from ..symbols import Symbol
from .layout import HEADER
from .llvm import Writer
from .simd import SimdTarget, Slot
from .text import ADDRESS, BYTE, INT64, Function
from .transfer import Stack, evenly_spaced

# The turn of an array that is no sequence. A turn t of a fold in reverse is passed as ~t.
_NO_TURN = 2**32


def operand_field(args: Symbol, index: int, name: str) -> Any:
    return args + 8 * (len(HEADER) + index * len(OPERAND) + OPERAND.index(name))


def output_address(w: Writer, args: Symbol, trace: Trace, index: int) -> Symbol:
    return w.load(operand_field(args, len(trace.operands), "address") + 8 * index, ADDRESS)


def status_of(w: Writer, valid: Symbol, doubt: Symbol, is_finite: Symbol) -> Symbol:
    status = w.select(is_finite, w.constant(0.0), float(Status.OVERFLOW))
    return w.select(doubt > 0.0, doubt, w.select(valid, status, float(Status.INVALID)))


def store_statuses(w: Writer, args: Symbol, status: Symbol, start: Any, count: Any) -> None:
    """Of the first `count` lanes, which hold the matrices from `start` on."""
    with w.when(status > 0.0):
        each = w.load(args + 8 * HEADER.index("statuses"), INT64)
        for lane in w.count(0, count):
            own = w.convert("fptosi", w.lane(status, lane), INT64)
            w.or_atomically(args + 8 * HEADER.index("status"), own)
            with w.when(each > 0):
                w.store(w.at(each + start + lane), w.convert("trunc", own, BYTE))


class PlainPorts:
    """For the matrices from `start` to `stop`. It leaves their statuses in `status`."""

    start: Any
    stop: Any
    status: Any
    taint: Any  # zero in each lane whose outputs are finite so far

    def __init__(self, target: SimdTarget, trace: Trace, args: Symbol) -> None:
        self._target, self._w, self._trace, self._args = target, target.w, trace, args

    def read(self, operand: int, slot: Slot, turn: Turn | None = None) -> None:
        address, *strides = (
            self._w.load(
                operand_field(self._args, operand, x), ADDRESS if x == "address" else INT64
            )
            for x in OPERAND
        )
        self._stack(address, strides).read(slot)

    def write(self, output: int, slot: Slot, turn: Turn | None = None) -> None:
        w, n = self._w, self._target.geometry.n
        entry = w.constant(self._target.parts * w.itemsize)
        address = output_address(w, self._args, self._trace, output)
        self._note(self._stack(address, [n * n * entry, n * entry, entry]).write(slot))

    def steps(self) -> Symbol:
        raise NotImplementedError

    def report(self, valid: Symbol, doubt: Symbol) -> None:
        self.status.value = status_of(self._w, valid, doubt, self.taint.equals(0.0))

    def _note(self, taint: Symbol) -> None:
        self.taint = self.taint + taint

    def _stack(self, address: Symbol, strides: list[Any]) -> Stack:
        offsets = evenly_spaced(self._target, self.stop - self.start, strides[0])
        return Stack(self._target, address + self.start * strides[0], strides, offsets)


class BatchPorts(PlainPorts):
    """The same for a `Batch`. Its arrays are many, so they share one function for each way."""

    def __init__(self, target: SimdTarget, trace: Trace, args: Symbol) -> None:
        super().__init__(target, trace, args)
        self._read, self._write = (_define_transfer(target, writes) for writes in (False, True))

    def read(self, operand: int, slot: Slot, turn: Turn | None = None) -> None:
        self._transfer(self._read, operand, slot, turn)

    def write(self, output: int, slot: Slot, turn: Turn | None = None) -> None:
        taint = self._transfer(self._write, len(self._trace.operands) + output, slot, turn)
        if turn is None:
            self._note(taint)

    def steps(self) -> Symbol:
        w, counts = self._w, self._w.constant(0.0)
        positions = _positions(self._target, self._args, self.start, self.stop)
        for lane, (_, _, _, steps) in enumerate(positions):
            counts = w.with_lane(counts, lane, w.lane(w.as_real(steps), 0))
        return counts if self._target.lanes else w.splat(w.lane(counts, 0))

    def _transfer(self, function: Any, array: int, slot: Slot, turn: Turn | None) -> Symbol:
        w, fields = self._w, self._args + 8 * (len(HEADER) + len(BATCH) + array * len(ARRAY))
        code: Any = _NO_TURN
        if turn:
            code = w.convert("fptosi", w.lane(turn.index, 0), INT64)
            code = -1 - code if turn.reverse else code
        where = slot.number.value, self.start, self.stop, code
        return w.invoke(function, self._args, self._target.workspace, fields, *where)


def _positions(target: SimdTarget, args: Symbol, start: Any, stop: Any) -> list[tuple[Any, ...]]:
    """For each matrix in hand: its two indices, and the first step and the length of its run."""
    w, found = target.w, []
    inner, length, steps = (w.load(args + 8 * (len(HEADER) + k), INT64) for k in range(len(BATCH)))
    i = w.quotient(start, inner)
    j = start - i * inner
    for lane in range(w.width if target.lanes else 1):
        found.append((i, j, i * length, w.least(length, steps - i * length)))
        j = j + w.select(start + (lane + 1) < stop, 1, 0)
        i, j = i + w.select(j < inner, 0, 1), w.select(j < inner, j, 0)
    return found


def _define_transfer(outer: SimdTarget, writes: bool) -> Function:
    w, (args, workspace, fields, number, start, stop, turn) = outer.w.define(
        "write_array" if writes else "read_array", outer.w.vector_type, [ADDRESS] * 3 + [INT64] * 4
    )
    target = SimdTarget(w, outer.parts, outer.lanes, args, workspace)
    slot = target.storage(True)
    slot.number.value = number
    array = w.read_fields(fields, ARRAY, whole={*ARRAY} - {"address"})
    nowhere = w.convert("ptrtoint", target.scratch, INT64) - w.load(fields, INT64)
    offsets = []
    for i, j, first, steps in _positions(target, args, start, stop):
        step = w.select(turn < 0, steps + turn, turn)
        index = w.select(turn.equals(_NO_TURN), i, first + w.greatest(w.least(step, steps - 1), 0))
        offset = index * array["outer"] + j * array["batch"]
        is_in_run = turn.equals(_NO_TURN) | ((step >= 0) & (step < steps))
        offsets.append(w.select(is_in_run, offset, nowhere) if writes else offset)
    strides, shape = [array[x] for x in OPERAND[1:]], (array["rows"], array["columns"])
    stack = Stack(target, array["address"], strides, offsets, shape)
    if not writes:
        stack.read(slot)
    w.give(stack.write(slot) if writes else 0.0)
    return w.function
