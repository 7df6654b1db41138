"""Work that is done on first use, made safe for threads, forks and exit."""

from __future__ import annotations

import atexit
import logging  # noqa: F401 (a build logs, so a fork must take our lock before logging's)
import os
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class AfterExitHandlers:
    """Calls a function once every `atexit` handler has run, since those may wait for our calls.

    `atexit` drops its handlers together after the last, while other threads can still run.
    """

    def __init__(self, function: Callable[[], object]) -> None:
        self._function, self._is_exiting = function, False
        atexit.register(setattr, self, "_is_exiting", True)

    def __del__(self) -> None:
        if self._is_exiting:
            self._function()


# Held while a kernel is traced, written, compiled or loaded. A fork then would leave the child with
# locks that nobody frees, LLVM's and those of modules half imported. An exit would unload LLVM.
BUILDING = threading.RLock()
AfterExitHandlers(BUILDING.acquire)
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
