"""The C functions by which compiled code calls any kernel. Arguments and results are 64 bits.

    add(record)                                   makes a record known
    find(key)                                     the record, or zero
    call(record, addresses, count, steps, frame)  1; 0 if memory ran out; −1 if Python raised;
                                                  −2 if Python was interrupted
    xla(frame)                                    the handler of XLA's custom call
    on_unknown_key(function)                      what that calls with a frame that has no record

`frame` is XLA's, whose threads then share the work; or zero, for the caller's thread alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ...._schemes.ladder import SINGLE
from .. import xla
from ..launch import ARRAY, BATCH
from ..symbols import Symbol
from .layout import BUILD, HEADER, PREFIX, RECORD
from .llvm import Writer
from .text import ADDRESS, INT32, INT64, Module, Value

_BUCKETS, _MOST_ARRAYS, _INTERRUPTED = 1021, 16, -2
# The fields in front of a kernel's `args`, which its threads share. The last to leave frees them.
_RECORD, _USERS, _ARGS = range(3)
_MESSAGE = (
    "taylorexp ran out of memory, was interrupted, or raised the exception that is printed above"
)


class _Function:
    """One that is being written."""

    def __init__(self, outer: Writer, name: str, arguments: int) -> None:
        self.w, self.arguments = outer.define(PREFIX + name, INT64, [INT64] * arguments, True)
        self.code = self.w.function

    def at(self, address: Any, index: Any = 0) -> Symbol:
        return self.w.at(address + 8 * index)

    def get(self, address: Any, index: Any = 0) -> Symbol:
        return self.w.load(self.at(address, index), INT64)

    def set(self, address: Any, index: Any, value: Any) -> None:
        self.w.store(self.at(address, index), value)

    def field(self, record: Any, name: str) -> Symbol:
        return self.get(record, RECORD.index(name))

    def address(self, name: str) -> Symbol:
        """Of a global, or of a place on the stack."""
        return self.w.convert("ptrtoint", Value(self.w, ADDRESS, name), INT64)

    def on_stack(self, *values: Any, count: int = 0) -> Symbol:
        """The address of these integers, or of room for so many."""
        address = self.address(self.w.allocate(f"[{count or len(values)} x i64]").code)
        for k, value in enumerate(values):
            self.set(address, k, value)
        return address

    def call(self, address: Symbol, *arguments: Any, result: Any = INT64) -> Symbol:
        return self.w.call_at(self.w.at(address).code, result, *arguments)

    def call_xla(self, frame: Any, name: str, *fields: Any) -> Symbol:
        """It gives an error, or zero."""
        function = self.get(self.get(frame, xla.FRAME["api"]), xla.API[name])
        return self.call(function, self.on_stack(16 + 8 * len(fields), 0, *fields))

    def up_to(self, stop: Symbol) -> Iterator[Symbol]:
        with self.w.when(stop > 0):
            yield from self.w.count(0, stop)

    def give(self, value: Any, if_only: Symbol | None = None) -> None:
        if if_only is None:
            self.w.give(value)
            return
        with self.w.when(if_only):
            self.give(value)


def write_runtime(module: Module, vector_bytes: int) -> None:
    w, _ = Writer.at_entry(module, SINGLE, vector_bytes)
    w.give(0)
    for name, kind in ("table", f"[{_BUCKETS} x i64]"), ("resolver", INT64):
        module.globals[name] = f"@{name} = internal global {kind} zeroinitializer"
    text = f'[{len(_MESSAGE) + 1} x i8] c"{_MESSAGE}\\00"'
    module.globals["message"] = f"@message = internal constant {text}"
    _define_xla(w, _define_table(w), _define_call(w))


def _define_table(w: Writer) -> Any:
    def bucket(f: _Function, key: Symbol) -> Symbol:
        return f.at(f.address("@table"), f.w.remainder(key, _BUCKETS))

    f = _Function(w, "add", 1)
    (record,) = f.arguments
    first = bucket(f, f.field(record, "key"))
    f.set(record, RECORD.index("next"), head := f.w.load(first, INT64))
    f.give(f.w.add_atomically(first, record - head))  # after which other threads see it whole

    f = _Function(w, "find", 1)
    (key,) = f.arguments
    found = f.w.variable(f.w.load_atomically(bucket(f, key)))
    with f.w.repeat_while(lambda: found.value > 0):
        f.give(found.value, f.field(found.value, "key").equals(key))
        found.value = f.field(found.value, "next")
    f.give(0)
    return f.code


def _define_work(w: Writer) -> Any:
    """work(shared, may_optimise) runs the kernel until no matrix is left to take.

    It gives 1 if Python was asked for the optimised build, and did not finish it.
    """
    f = _Function(w, "work", 2)
    shared, may_optimise = f.arguments
    args, record = shared + 8 * _ARGS, f.get(shared, _RECORD)
    build, failed = f.field(record, "kernel"), f.w.variable(0)
    address, is_quick, credit = (f.at(build, k) for k in range(len(BUILD)))
    more = f.w.variable(f.w.constant(0, INT32))
    with f.w.loop(lambda: more.value > 0):
        with f.w.when((f.w.load_atomically(is_quick) > 0) & (may_optimise > failed.value)):
            is_spent = _work_of(f, record, args) > f.w.load_atomically(credit)
            with f.w.when(is_spent & ((optimise := f.field(record, "optimise")) > 0)):
                f.call(optimise, f.field(record, "key"))
                failed.value = f.w.load_atomically(is_quick)
        more.value = f.call(f.w.load_atomically(address), args, 0, result=INT32)
    with f.w.when((f.w.load_atomically(is_quick) > 0) & (may_optimise > 0)):
        f.w.add_atomically(credit, 0 - _work_of(f, record, args))
    f.give(failed.value)
    return f


def _work_of(f: _Function, record: Symbol, args: Symbol) -> Any:
    """As `CpuLaunch` counts it: the call's matrices, and its products so far."""
    count, products = (f.get(args, HEADER.index(name)) for name in ("count", "products"))
    return count * f.field(record, "matrix_cost") + products * f.field(record, "product_cost")


def _define_call(w: Writer) -> Any:
    work = _define_work(w)

    leave = f = _Function(w, "leave", 1)
    with f.w.when(f.w.add_atomically(f.at(f.arguments[0], _USERS), -1).equals(1)):
        f.w.library("free", *f.arguments)
    f.give(0)

    # A helper that starts late finds no work left, and touches none of the arrays.
    helper = f = _Function(w, "help", 1)
    f.w.invoke(work.code, *f.arguments, 0)
    f.give(f.w.invoke(leave.code, *f.arguments))

    f = _Function(w, "call", 5)
    record, addresses, count, steps, frame = f.arguments
    fields, arrays = f.field(record, "fields"), f.field(record, "arrays")
    # With no helpers they are on the stack, and have a user that never leaves.
    has_helpers = (frame > 0) & (f.field(record, "threads") > 1)
    place = f.w.variable(
        f.on_stack(count=_ARGS + len(HEADER) + len(BATCH) + _MOST_ARRAYS * len(ARRAY))
    )
    with f.w.when(has_helpers):
        place.value = f.w.library("calloc", fields + _ARGS, 8)
    f.give(0, (shared := place.value).equals(0))
    args, places = shared + 8 * _ARGS, record + 8 * len(RECORD)
    for k in f.up_to(fields):
        f.set(args, k, f.get(places, arrays + k))
    for k in f.up_to(arrays):
        f.set(args, f.get(places, k), f.get(addresses, k))
    with f.w.when(count > 0):  # else they are the record's own
        f.set(args, HEADER.index("count"), count)
    with f.w.when(steps > 0):
        f.set(args, f.field(record, "steps"), steps)
    f.set(lone := f.on_stack(1), 0, 0)
    statuses, is_stack = f.w.variable(lone), f.get(args, HEADER.index("count")) > 1
    with f.w.when(is_stack):
        statuses.value = f.w.library("calloc", f.get(args, HEADER.index("count")), 1)
        with f.w.when(statuses.value.equals(0)):
            f.w.library("free", f.w.select(has_helpers, shared, 0))
            f.give(0)
    f.set(args, HEADER.index("statuses"), statuses.value)
    f.set(shared, _RECORD, record)
    f.set(shared, _USERS, f.w.select(has_helpers, 1, 2))
    with f.w.when(has_helpers):
        context, threads = f.get(frame, xla.FRAME["context"]), f.on_stack(1)
        f.call_xla(frame, "count_threads", context, threads)
        for _ in f.up_to(f.w.least(f.get(threads), f.field(record, "threads")) - 1):
            f.w.add_atomically(f.at(shared, _USERS), 1)
            with f.w.when(
                f.call_xla(frame, "schedule", context, f.address(f"@{helper.code.name}"), shared)
                > 0
            ):
                f.w.invoke(leave.code, shared)
    is_interrupted = f.w.invoke(work.code, shared, 1) > 0
    is_starved, done = f.get(args, HEADER.index("starved")) > 0, f.at(args, HEADER.index("done"))
    with f.w.when(is_starved):  # so that no helper takes any more
        taken = f.w.add_atomically(f.at(args, HEADER.index("next")), 2**60)
        f.w.add_atomically(done, f.w.greatest(f.get(args, HEADER.index("count")) - taken, 0))
    with f.w.loop(lambda: f.w.load_atomically(done) < f.get(args, HEADER.index("count"))):
        pass
    f.w.add_atomically(done, 0)  # orders our reads after the helpers' writes
    answer = f.w.variable(f.w.select(is_interrupted, _INTERRUPTED, f.w.select(is_starved, 0, 1)))
    is_needed = (f.get(args, HEADER.index("status")) & f.field(record, "needs")) > 0
    with f.w.when(is_needed & ((remedy := f.field(record, "remedy")) > 0) & (answer.value > 0)):
        # Python overwrites this with its answer, unless a signal raises before it can.
        f.set(args, HEADER.index("status"), _INTERRUPTED)
        f.call(remedy, f.field(record, "key"), args)
        answer.value = f.get(args, HEADER.index("status"))
    with f.w.when(is_stack):
        f.w.library("free", statuses.value)
    f.w.invoke(leave.code, shared)
    f.give(answer.value)
    return f.code


def _define_xla(w: Writer, find: Any, call: Any) -> None:
    f = _Function(w, "on_unknown_key", 1)
    f.set(f.address("@resolver"), 0, *f.arguments)
    f.give(0)

    f = _Function(w, "xla", 1)
    (frame,) = f.arguments
    with f.w.when(
        (extension := f.get(frame, xla.FRAME["extension"])) > 0
    ):  # it asks for our version
        metadata = f.get(extension, xla.METADATA)
        version = f.get(f.get(frame, xla.FRAME["api"]), xla.API["version"])
        f.set(metadata, xla.VERSION, version)  # XLA's own, which was checked before registration
        f.set(metadata, xla.TRAITS, f.w.constant(0, INT32))
        f.give(0)
    addresses, filled = f.on_stack(count=_MOST_ARRAYS), f.w.variable(0)
    for side in xla.FRAME["arguments"], xla.FRAME["results"]:
        for k in f.up_to(f.get(frame, side)):
            f.set(addresses, filled.value, f.get(f.get(f.get(frame, side + 2), k), xla.DATA))
            filled.value = filled.value + 1
    key = f.get(f.get(f.get(f.get(frame, xla.FRAME["attributes"])), 1))
    record = f.w.variable(f.w.invoke(find, key))
    with f.w.when(record.value.equals(0) & ((resolver := f.get(f.address("@resolver"))) > 0)):
        f.call(resolver, frame)
        record.value = f.w.invoke(find, key)
    with f.w.when(record.value > 0):
        f.give(0, (answer := f.w.invoke(call, record.value, addresses, 0, 0, frame)) > 0)
        with f.w.when(answer.equals(_INTERRUPTED)):  # for when XLA is back in Python
            f.call(f.field(record.value, "interrupt"))
    f.give(f.call_xla(frame, "create_error", f.address("@message"), xla.INTERNAL))
