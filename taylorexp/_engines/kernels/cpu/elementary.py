"""exp and expm1 on whole vectors, where the C library would take them a lane at a time."""

from __future__ import annotations

import math
from decimal import Context
from functools import reduce
from typing import Any

from ..target import Target

_LOG_2 = Context(prec=40).ln(2)


def _reduced(target: Target, x: Any) -> tuple[Any, Any, Any]:
    """e^x = (1 + p) s t, with |p| < 1/2 and powers of two s and t, each of them in range."""
    precision = target.precision
    limit = 1.2 * math.log(2) * precision.max_exponent
    x = target.clip(x, -limit, limit)
    k = target.call("rint", x * (1 / math.log(2)))
    # Few digits in the first part keep its product with k exact.
    scale = 2 ** (precision.bits - 12)
    first = round(_LOG_2 * scale) / scale
    r = x - k * first - k * float(_LOG_2 - type(_LOG_2)(first))
    # Two short chains of Horner's rule run side by side.
    square, top = r * r, 8 if precision.itemsize == 4 else 13
    even, odd = (
        reduce(lambda y, c: y * square + c, [1 / math.factorial(j) for j in degrees[::-1]])
        for degrees in (range(2, top + 1, 2), range(3, top + 1, 2))
    )
    half = target.call("rint", 0.5 * k)
    return (odd * r + even) * square + r, target.power_of_two(half), target.power_of_two(k - half)


def exp(target: Target, x: Any) -> Any:
    p, s, t = _reduced(target, x)
    return (1.0 + p) * s * t


def expm1(target: Target, x: Any) -> Any:
    p, s, t = _reduced(target, x)
    return target.select(target.abs(x) < 2.0, p * (s * t) + (s * t - 1.0), (1.0 + p) * s * t - 1.0)
