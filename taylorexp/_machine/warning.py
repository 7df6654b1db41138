"""Warnings for the user."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_silenced = ContextVar("is_silenced", default=False)


class AccuracyWarning(RuntimeWarning):
    """A result is in doubt, or does not exist."""


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Points at the user's line, however deep the call."""
    if _is_silenced.get():
        return
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("taylorexp."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silenced() -> Iterator[None]:
    """Unlike a filter, it is for this thread alone."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)
