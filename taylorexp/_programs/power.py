"""A^p = A^k exp(f log A), for p = k + f with k whole and |f| < 1, as one kernel for a device."""

from __future__ import annotations

import math
from typing import Any

from .._language.program import Program
from .._language.trace import MATRIX, NUMBER
from .exponential import exponential
from .logarithm import inverse, logarithm
from .normal_form import hermitian_if_due


def power(xp: Any, a: Any, p: Any) -> Any:
    p, part = xp.real(p), xp.nested_program()
    k = _floor(xp, xp.abs(p))
    fraction, inverts = p - xp.where(p < 0, -k, k), p <= -1
    xp.require(is_finite := (xp.max(xp.abs(0.5 * a)) < math.inf) & (k < math.inf))
    has_fraction = xp.abs(fraction) > 0
    log = xp.branch(has_fraction, lambda: xp.where(has_fraction, logarithm(part, a), 0.0), 0.0)
    x = exponential(part, log * fraction)
    base = xp.branch(inverts, lambda: xp.where(inverts, inverse(part, a), a), a)

    def next_bit(state: Any) -> Any:
        _, x, base, k = state
        half = _floor(xp, 0.5 * k)
        return half > 0, xp.where(k > 2 * half, x @ base, x), base @ base, half

    x = xp.iterate(next_bit, (is_finite & (k > 0), x, base, k), xp.precision.max_exponent)[1]
    return hermitian_if_due(xp, a)(x) * xp.where(is_finite, 1.0, math.nan)


def gradient_of_exponent(xp: Any, a: Any, x: Any, upstream: Any) -> Any:
    """For X = A^p, whose rate of change is X log A."""
    return xp.sum(xp.conj(x @ logarithm(xp, a)) * upstream)


def _floor(xp: Any, x: Any) -> Any:
    return -xp.ceil(-x)


POWER = Program("powm", power, (MATRIX, NUMBER), takes_engine=False)
GRADIENT_OF_EXPONENT = Program(
    "gradient of an exponent", gradient_of_exponent, [MATRIX] * 3, takes_engine=False
)
