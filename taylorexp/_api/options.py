"""Checking the arguments that are not arrays."""

from __future__ import annotations

import math
import numbers
import operator
from typing import Any, Literal

from .._engines.request import ENGINES, Request
from .._language.program import Options
from .._schemes.ladder import METHODS

Method = Literal["auto", "bader-blanes-casas", "paterson-stockmeyer", "pade"]
Engine = Literal["auto", "portable", "fused"]

_DEFAULT = Request()


def make_request(
    tol: float | None,
    method: str,
    max_norm: float | None = None,
    engine: str = "auto",
) -> Request:
    if tol is max_norm is None and method == engine == "auto":
        return _DEFAULT
    check_choice("method", method, METHODS)
    check_choice("engine", engine, ENGINES)
    if max_norm is not None:
        max_norm = _real("max_norm", max_norm)
        if not 0 <= max_norm < math.inf:
            raise ValueError(f"max_norm must be finite and not negative, got {max_norm}")
    options: Options = () if tol is None else (("tol", tolerance(tol)),)
    return Request(
        max_norm, engine, options if method == "auto" else (*options, ("method", method))
    )


def check_choice(name: str, value: Any, allowed: tuple[Any, ...]) -> None:
    if not isinstance(value, (str, int, numbers.Integral)) or value not in allowed:
        raise ValueError(f"{name} must be one of {allowed}, got {value!r}")


def check_flag(name: str, value: Any) -> None:
    if value not in (False, True):
        raise TypeError(f"{name} must be True or False, got {value!r}")


def tolerance(tol: Any) -> float:
    value = _real("tol", tol)
    if not 0 < value < 1:
        raise ValueError(f"tol must lie strictly between 0 and 1, got {value}")
    return value


def positive(name: str, value: Any) -> float:
    if not (number := _real(name, value)) > 0:
        raise ValueError(f"{name} must be positive, got {number}")
    return number


def whole_number(name: str, value: Any, lowest: int, highest: int, shown: str = "") -> int:
    if isinstance(value, bool) or not (isinstance(value, int) or hasattr(value, "__index__")):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    number = operator.index(value)
    if not lowest <= number <= highest:
        got = number if abs(number) < 10**30 else "a far larger number"
        raise ValueError(f"{name} must be from {lowest} to {shown or highest}, got {got}")
    return number


def _real(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, (float, int, numbers.Real)):
        raise TypeError(f"{name} must be a real Python or NumPy number, got {type(value).__name__}")
    try:
        return float(value)
    except OverflowError:
        return math.inf
