"""Warnings for the user."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class AccuracyWarning(RuntimeWarning):
    """A result is in doubt, or does not exist."""


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Points at the user's line, however deep the call."""
    if category is AccuracyWarning and (held := _held.get()) is not None:
        held.append(message)
        return
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("taylorexp.", "contextlib")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silenced() -> Iterator[list[str]]:
    """It gives the `AccuracyWarning`s held back. Unlike a filter, it is for this thread alone."""
    token = _held.set(held := list[str]())
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def as_one_warning() -> Iterator[None]:
    with silenced() as held:
        yield
    if held:
        warn(". ".join(dict.fromkeys(held)), AccuracyWarning)
