"""Work that is done on first use, made safe for threads, forks and exit."""

from __future__ import annotations

import atexit
import logging  # noqa: F401 (a build logs, so a fork must take our lock before logging's)
import os
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")

# Held while a kernel is traced, written, compiled or loaded. A fork then would leave the child with
# locks that nobody frees, LLVM's and those of modules half imported. An exit would unload LLVM.
BUILDING = threading.RLock()
atexit.register(BUILDING.acquire)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=BUILDING.acquire, after_in_parent=BUILDING.release, after_in_child=BUILDING.release
    )


class cached_property(Generic[Value]):
    """As in `functools`, but with no lock. Python 3.11's has one, which a fork can leave held."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value: Value = vars(instance).setdefault(self._compute.__name__, self._compute(instance))
        return value
