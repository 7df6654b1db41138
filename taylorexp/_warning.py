"""Warnings for the user."""

import sys
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

_RAISES = ContextVar("raises", default=False)


class AccuracyWarning(RuntimeWarning):
    """A result is in doubt, or does not exist."""


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Points at the user's line, however deep the call."""
    if _RAISES.get():
        raise category(message)
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("taylorexp.", "contextlib")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def raising_warnings(function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    """Call `function` with our warnings as errors. Unlike a filter, it affects no other thread."""
    token = _RAISES.set(True)
    try:
        return function(*args, **options)
    finally:
        _RAISES.reset(token)
