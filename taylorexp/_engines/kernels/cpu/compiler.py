"""Writing a whole kernel as an LLVM module."""

from __future__ import annotations

from typing import Any

from ...._language.status import Status
from ...._language.trace import Trace
from ...._schemes.ladder import Precision
from ..emitter import Emitter
from ..symbols import Symbol
from .layout import HEADER
from .llvm import Writer
from .ports import BatchPorts, PlainPorts, store_statuses
from .products import read_layout
from .simd import SimdTarget
from .text import ADDRESS, INT32, INT64, Function, Module
from .unrolled import UnrolledPorts, UnrolledTarget
from .workspace import borrowed


def write_kernel(
    module: Module,
    vector_bytes: int,
    trace: Trace,
    precision: Precision,
    parts: int,
    lanes: bool,
    n: int,
) -> None:
    """kernel(args, unused) works for some milliseconds; true if more is left.

    It is the one entry for Python, Numba and XLA, and any number of threads may share the `args`.
    With no `args` it gives the slots that its workspace needs: 2^16 × matrices + columns.
    """
    w, (args, _) = Writer.at_entry(module, precision, vector_bytes)
    do_chunk, (matrices, columns) = _define_chunk(w, trace, parts, n, lanes)
    with w.when(w.convert("ptrtoint", args, INT64).equals(0)):
        w.give(2**16 * matrices + columns)
    layout, more = w.load(_field(args, "layout"), ADDRESS), w.variable(-1)
    for workspace in borrowed(w, layout):
        more.value = w.select(_work(w, do_chunk, n, args, layout, workspace), 1, 0)
    with w.when(more.value < 0):
        w.store(_field(args, "starved"), 1)
    w.give(w.convert("zext", more.value > 0, INT32))


def _work(
    w: Writer, do_chunk: Function, n: int, args: Symbol, layout: Symbol, workspace: Symbol
) -> Symbol:
    """Takes chunks until its budget is spent. It gives whether any is left."""
    count, chunk = (w.load(_field(args, name), INT64) for name in ("count", "chunk"))
    # An unrolled kernel takes only whole groups, so a shorter rest goes with the chunk before.
    fewest = w.width if n else 1
    budget = read_layout(w, layout, "budget")
    left = w.variable(256 * budget)
    with w.loop(lambda: (left.value > 0) & (w.load_atomically(_field(args, "next")) < count)):
        start = w.add_atomically(_field(args, "next"), chunk)
        with w.when(start + fewest <= count):
            stop = w.select(start + chunk + fewest <= count, start + chunk, count)
            products = w.invoke(do_chunk, args, workspace, start, stop)
            w.add_atomically(_field(args, "products"), products)
            w.add_atomically(_field(args, "done"), stop - start)
            # A chunk of zeros needs no product, yet takes time.
            left.value = left.value - (256 * products + budget)
    w.add_atomically(_field(args, "done"), 0)
    return w.load_atomically(_field(args, "next")) < count


def _field(args: Symbol, name: str) -> Any:
    return args + 8 * HEADER.index(name)


def _define_chunk(
    outer: Writer, trace: Trace, parts: int, n: int, lanes: bool
) -> tuple[Function, tuple[int, int]]:
    """chunk(args, workspace, start, stop) does those matrices, and gives the products made."""
    w, (args, workspace, first, stop) = outer.define("chunk", INT64, [ADDRESS] * 2 + [INT64] * 2)
    if n:
        unrolled = UnrolledTarget(w, parts, n, args)
        _write_unrolled(unrolled, trace, args, first, stop)
        w.give(unrolled.products.value)
        return w.function, (0, 0)
    target = SimdTarget(w, parts, lanes, args, workspace)
    _write_general(target, trace, args, first, stop)
    w.give(target.products.value)
    return w.function, (target.slot_counts[True], target.slot_counts[False])


def _write_general(target: SimdTarget, trace: Trace, args: Symbol, first: Any, stop: Any) -> None:
    w, ports = target.w, (PlainPorts if trace.is_plain else BatchPorts)(target, trace, args)
    for start in w.count(first, stop, w.width if target.lanes else 1):
        ports.start, ports.stop, ports.status = start, stop, w.variable(0.0)
        for overflowed in target.attempts():
            ports.taint = w.constant(0.0)
            Emitter(target, trace, ports).run()
            overflowed.value = w.any(ports.status.value.equals(float(Status.OVERFLOW)))
        count = w.least(stop - start, w.width) if target.lanes else 1
        store_statuses(w, args, ports.status.value, start, count)


def _write_unrolled(
    target: UnrolledTarget, trace: Trace, args: Symbol, first: Any, stop: Any
) -> None:
    w = target.w
    for index in w.count(first, stop, w.width):
        start = w.least(index, stop - w.width)  # the last group overlaps the one before
        Emitter(target, trace, ports := UnrolledPorts(target, trace, args, start)).run()
        store_statuses(w, args, ports.status, start, w.width)
