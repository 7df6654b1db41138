"""Calls of a kernel that compiled code can make with no Python: Numba's, and XLA's.

A record holds all that a call needs but the addresses of its arrays and the length of its stack.
Compiled code may be cached, so it holds no address. It finds its record by a key.
"""

from __future__ import annotations

import atexit
import ctypes
import threading
import time
from collections.abc import Sequence
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from . import calls
from .cpu.launch import CpuLaunch
from .cpu.layout import JOB, PREFIX, RECORD
from .cpu.loader import kernel_for
from .launch import NUMPY_MEMORY, OPERAND, Task, words_of
from .registry import numpy_operations
from .warning import silenced

_kept: dict[int, tuple[np.ndarray, CpuLaunch]] = {}
_lock = threading.Lock()
_running: set[int] = set()  # the jobs that are in the callback


class _Runtime(NamedTuple):
    def vectors(self) -> int:
        return 1

    def write(self, triple: str, vector_bytes: int) -> str:
        from .cpu.runtime import write_module

        return write_module(triple, vector_bytes)


@cache
def address_of_function(name: str) -> int:
    """One of those in `runtime.py`."""
    runtime: Any = _Runtime()
    return int(kernel_for(runtime).owner.get_function_address(PREFIX + name))


@ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
def _callback(key: int, job: int) -> int:
    """ctypes swallows an exception. The caller then finds that the job's flag is still set."""
    _running.add(job)
    try:
        _redo(_kept[key][1], job)
    finally:
        _running.remove(job)
    ctypes.c_int64.from_address(job + 8 * JOB.index("overflowed")).value = 0
    return 0


@atexit.register
def _end_callbacks() -> None:
    """XLA may still be at work. A thread of its that entered Python as that ends would hang."""
    for record, _ in _kept.values():
        record[RECORD.index("redo")] = 0
    time.sleep(0.001)  # for one that is waiting to enter
    while _running:
        time.sleep(0.01)


def _redo(launch: CpuLaunch, job: int) -> None:
    """Does for a finished job what an eager call would have done next."""
    task, names = launch.task, words_of(launch.trace)
    words = list((ctypes.c_int64 * (len(JOB) + len(names))).from_address(job))
    count, named = words[JOB.index("count")], dict(zip(names, words[len(JOB) :], strict=True))
    operands, outputs = (
        [_array(task, count, named, f"{side}{k}") for k in range(len(ports))]
        for side, ports in (("in", launch.trace.operands), ("out", launch.trace.outputs))
    )
    if task.marks:
        call = calls.Call(task.program, task.request, task.given, int(not launch.trace.is_plain))
        call.redo(numpy_operations(), operands, outputs)
        return
    chosen = np.isnan(outputs[-1][:, 0, 0])
    with silenced():  # a NaN says as much
        found, _ = calls.run(
            task.program,
            task.request,
            numpy_operations(),
            NUMPY_MEMORY,
            [x[chosen] for x in operands],
        )
    for whole, part in zip(outputs, found, strict=True):
        whole[chosen] = part


def _array(task: Task, count: int, words: dict[tuple[str, str], int], name: str) -> np.ndarray:
    """A view of the caller's operand or output."""
    size = task.parts * task.precision.itemsize
    own = {word: value for (word, array), value in words.items() if array == name}
    shape, axes = [count, task.n, task.n], [*OPERAND[1:]]
    if inner := words.get(("inner", "")):
        shape, axes = [count // inner, inner, own["rows"], own["columns"]], ["outer", *axes]
    interface = {
        "data": (own["address"], False),
        "shape": tuple(shape),
        "strides": tuple(own[x] for x in axes) if "row" in own else None,
        "typestr": np.dtype(f"{'fc'[task.parts - 1]}{size}").str,
        "version": 3,
    }
    return np.asarray(SimpleNamespace(__array_interface__=interface))


def publish(key: int, launch: Any, words: Sequence[int]) -> np.ndarray:
    """The record of a launch that would `start` with these words, but for their addresses."""
    names = [*JOB, *(name for name, _ in words_of(launch.trace))]
    places = [k for k, name in enumerate(names) if name == "address"]
    launch = launch.for_words([*words])
    fields, job = launch.template()
    fields |= {"key": key, "next": 0, "words": len(names), "arrays": len(places)}
    task = launch.task
    fields["redo"] = (
        ctypes.cast(_callback, ctypes.c_void_p).value if task.marks or task.program.on_host else 0
    )
    fields["steps"] = names.index("steps") if "steps" in names else 0
    record = np.array([*(fields[name] for name in RECORD), *places, *job, *words], np.int64)
    add = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(address_of_function("add"))
    with _lock:
        if key not in _kept:
            _kept[key] = record, launch
            add(record.ctypes.data)
    return _kept[key][0]
