"""Calls of a kernel that compiled code can make with no Python: Numba's, and XLA's.

A record holds all that a call needs but the addresses of its arrays and the length of its stack.
Compiled code may be cached, so it holds no address. It finds its record by a key.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..launch import words_of
from .launch import CpuLaunch
from .layout import JOB, PREFIX, RECORD
from .loader import kernel_for

_kept: dict[int, tuple[np.ndarray, CpuLaunch]] = {}
_lock = threading.Lock()


class _Runtime(NamedTuple):
    def vectors(self) -> int:
        return 1

    def write(self, triple: str, vector_bytes: int) -> str:
        from .runtime import write_module

        return write_module(triple, vector_bytes)


@cache
def address_of_function(name: str) -> int:
    """One of those in `runtime.py`."""
    runtime: Any = _Runtime()
    return int(kernel_for(runtime).owner.get_function_address(PREFIX + name))


def publish(key: int, launch: Any, words: Sequence[int]) -> np.ndarray:
    """The record of a launch that would `start` with these words, but for their addresses."""
    names = [*JOB, *(name for name, _ in words_of(launch.trace))]
    places = [k for k, name in enumerate(names) if name == "address"]
    launch = launch.for_words([*words])
    fields, job = launch.template()
    fields |= {"key": key, "next": 0, "words": len(names), "arrays": len(places)}
    fields["steps"] = names.index("steps") if "steps" in names else 0
    record = np.array([*(fields[name] for name in RECORD), *places, *job, *words], np.int64)
    add = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(address_of_function("add"))
    with _lock:
        if key not in _kept:
            _kept[key] = record, launch
            add(record.ctypes.data)
    return _kept[key][0]
