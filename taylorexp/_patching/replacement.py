"""The callable that stands in for a library's function."""

from __future__ import annotations

import pkgutil
import threading
from collections.abc import Callable
from functools import update_wrapper
from time import perf_counter
from types import FunctionType
from typing import Any, ClassVar

from .report import Report


class _Thread(threading.local):
    is_in_call = False


_THREAD = _Thread()
# Not every `Exception`: some only pass through us, such as a timeout that a signal handler raises,
# or the one with which PyTorch's checkpointing stops a recomputation.
_FAILURES = ArithmeticError, ImportError, MemoryError, RuntimeError, TypeError, ValueError, Warning


class Replacement:
    """Calls `ours` while it is active, and `original` for every call that `ours` declines.

    `ours` declines by returning None or by failing. `path` is the function's public name.
    """

    report: ClassVar[Report | None] = None

    def __init__(self, path: str, original: Any, ours: Callable[..., Any]) -> None:
        update_wrapper(self, original, updated=())
        self.__annotations__ = getattr(original, "__annotations__", {})  # not this class's
        self.path, self.original, self.ours, self.is_active = path, original, ours, False

    def __call__(self, /, *args: Any, **options: Any) -> Any:
        # Whatever either function calls in turn is the library's own.
        if not self.is_active or _THREAD.is_in_call:
            return self.original(*args, **options)
        result, start, _THREAD.is_in_call = None, perf_counter(), True
        try:
            try:  # noqa: SIM105 (`suppress` takes a tenth as long as a small matrix)
                result = self.ours(*args, **options)
            except _FAILURES:
                pass  # If the call is at fault, the original raises its own error.
            return self.original(*args, **options) if result is None else result
        finally:
            _THREAD.is_in_call = False
            if self.report:
                matrix = next(iter(args or options.values()), None)
                self.report.add(self.path, matrix, perf_counter() - start, result is None)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `inspect` and `mock` take the replacement of a plain function for one."""
        return FunctionType if type(self.original) is FunctionType else type(self)

    def __getattr__(self, name: str) -> Any:
        """The original's other attributes, such as `lower` of a function that JAX has jitted."""
        return getattr(self.original, name)

    def __reduce__(self) -> tuple[Any, ...]:
        """By public name, so that loading gives whichever function is in place in that process."""
        return pkgutil.resolve_name, (self.path,)

    def __deepcopy__(self, memo: Any) -> Replacement:
        return self

    def __repr__(self) -> str:
        return f"<taylorexp's replacement for {self.path}>"
