"""Calls of a kernel that compiled code can make with no Python: Numba's, and XLA's.

A record holds all that a call needs but the addresses of its arrays and the length of its stack.
Compiled code may be cached, so it holds no address. It finds its record by a key.
"""

from __future__ import annotations

import atexit
import ctypes
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from threading import get_ident
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .._engines.kernels.cpu.launch import CpuLaunch
from .._engines.kernels.cpu.layout import HEADER, PREFIX, RECORD
from .._engines.kernels.cpu.loader import kernel_for
from .._engines.kernels.launch import OPERAND, Task, fields_of
from .._engines.portable.numpy import NUMPY_OPERATIONS
from .._engines.request import Run
from .._lazy import BUILDING
from .._remedies.table import remedied, report

_kept: dict[int, tuple[np.ndarray, CpuLaunch]] = {}
_running: set[int] = set()  # the threads that are in a callback
_resolvers: list[Any] = []  # native code holds their addresses


class _Runtime(NamedTuple):
    def vectors(self) -> int:
        return 1

    def write(self, module: Any, vector_bytes: int) -> None:
        from .._engines.kernels.cpu.runtime import write_runtime

        write_runtime(module, vector_bytes)

    def __str__(self) -> str:
        return "the entry for Numba and XLA"


@cache
def address_of_function(name: str) -> int:
    """One of those in `runtime.py`."""
    runtime: Any = _Runtime()
    return kernel_for(runtime).address_of(PREFIX + name)


def _in_python(work: Callable[..., object], *arguments: Any) -> None:
    """Run the work of a callback, for which the exit waits."""
    try:
        _running.add(get_ident())  # inside the `try`, or a Ctrl-C here would make the exit hang
        work(*arguments)
    finally:
        _running.discard(get_ident())


@ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)
def _callback(key: int, args: int) -> None:
    """It answers in the field "status", which says "interrupted" until then."""
    answer = ctypes.c_int64.from_address(args + 8 * HEADER.index("status"))
    with suppress(KeyboardInterrupt):
        try:
            _in_python(_remedy, _kept[key][1], args)
        except Exception:
            answer.value = -1
            raise  # for ctypes to print
        answer.value = 1


@ctypes.CFUNCTYPE(None, ctypes.c_int64)
def _optimise(key: int) -> None:
    """If it is interrupted the build stays quick, by which the caller knows."""
    with suppress(KeyboardInterrupt):
        _in_python(_kept[key][1].kernel.optimise)


def on_unknown_key(publish: Callable[[int], None]) -> None:
    """Have XLA's handler call `publish(frame)` when it finds no record."""
    _resolvers.append(ctypes.CFUNCTYPE(None, ctypes.c_int64)(partial(_in_python, publish)))
    set_resolver = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address_of_function("on_unknown_key"))
    set_resolver(_resolvers[-1])
    atexit.register(set_resolver, None)


def _end_callbacks() -> None:
    """XLA may still be at work. A thread of its that entered Python as that ends would hang."""
    for record, _ in _kept.values():
        record[[RECORD.index("remedy"), RECORD.index("optimise")]] = 0
    time.sleep(0.001)  # for one that is waiting to enter
    while _running.intersection(sys._current_frames()):  # a fork leaves the others behind
        time.sleep(0.01)
    # A daemon thread may stay in compiled code, which reads the records, until the process ends.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(_kept))


atexit.register(_end_callbacks)


def _remedy(launch: CpuLaunch, args: int) -> None:
    """Does for a finished kernel what an eager call would have done next."""
    task, names = launch.task, fields_of(launch.trace)
    fields = list((ctypes.c_int64 * (len(HEADER) + len(names))).from_address(args))
    count, named = (
        fields[HEADER.index("count")],
        dict(zip(names, fields[len(HEADER) :], strict=True)),
    )
    operands, outputs = (
        [_array(task, count, named, f"{side}{k}") for k in range(len(ports))]
        for side, ports in (("in", launch.trace.operands), ("out", launch.trace.outputs))
    )
    address = fields[HEADER.index("statuses")]
    statuses = np.frombuffer(ctypes.string_at(address, count), np.uint8).copy()
    try:
        _, status = remedied(task.call, NUMPY_OPERATIONS, operands, Run(outputs, statuses))
        report(status, operands[0].dtype)
    except Warning as warning:  # a filter made it an error, which compiled code cannot pass on
        warnings.showwarning(warning, type(warning), "<compiled code>", 0)


def _array(task: Task, count: int, fields: dict[tuple[str, str], int], name: str) -> np.ndarray:
    """A view of the caller's operand or output."""
    own = {field: value for (field, array), value in fields.items() if array == name}
    shape, axes = [count, task.n, task.n], [*OPERAND[1:]]
    if inner := fields.get(("inner", "")):
        shape, axes = [count // inner, inner, own["rows"], own["columns"]], ["outer", *axes]
    interface = {
        "data": (own["address"], False),
        "shape": tuple(shape),
        "strides": tuple(own[x] for x in axes) if "row" in own else None,
        "typestr": np.dtype(f"{'fc'[task.parts - 1]}{task.itemsize}").str,
        "version": 3,
    }
    return np.asarray(SimpleNamespace(__array_interface__=interface))


def publish(key: int, launch: Any, fields: Sequence[int]) -> np.ndarray:
    """The record of a launch that would `start` with these fields, but for their addresses."""
    names = [*HEADER, *(name for name, _ in fields_of(launch.trace))]
    places = [k for k, name in enumerate(names) if name == "address"]
    launch = launch.for_fields([*fields])
    own, header = launch.template()
    own |= {"key": key, "next": 0, "fields": len(names), "arrays": len(places)}
    own["needs"] = int(~launch.task.call.request.unreported)
    own["interrupt"] = ctypes.cast(ctypes.pythonapi.PyErr_SetInterrupt, ctypes.c_void_p).value
    own["remedy"] = ctypes.cast(_callback, ctypes.c_void_p).value
    own["optimise"] = ctypes.cast(_optimise, ctypes.c_void_p).value
    own["steps"] = names.index("steps") if "steps" in names else 0
    record = np.array([*(own[name] for name in RECORD), *places, *header, *fields], np.int64)
    add = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(address_of_function("add"))
    with BUILDING:
        if key not in _kept:
            _kept[key] = record, launch
            add(record.ctypes.data)
    return _kept[key][0]
