"""Warnings for the user."""

import sys
import warnings


class AccuracyWarning(RuntimeWarning):
    """A result is in doubt, or does not exist."""


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Points at the user's line, however deep the call."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("taylorexp.", "contextlib")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
