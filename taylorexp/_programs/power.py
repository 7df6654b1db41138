"""A^p = A^k exp(f log A), for p = k + f with k whole and |f| < 1."""

from __future__ import annotations

import math

from .._language.program import Program
from .._language.protocol import Condition, Matrix, Scalar, Xp
from .._language.status import Status
from .._language.trace import MATRIX, NUMBER
from .exponential import exponential
from .logarithm import inverse, logarithm
from .normal_form import hermitian_if_due, in_normal_form
from .singular import identity, is_near_singular_if, null_projector

_Bits = tuple[Condition, Matrix, Matrix, Scalar]


def power(xp: Xp, a: Matrix, p: Scalar, order: int = 0) -> Matrix:
    """A^p (log A)^order, which is the derivative of that order in p."""
    p, part, one = xp.real(p), xp.nested_program(), identity(xp, a)
    k = _floor(xp, xp.abs(p))
    is_finite = (xp.max(xp.abs(0.5 * a)) < math.inf) & (k < math.inf)
    xp.flag(xp.logical_not(is_finite), Status.INVALID)
    fraction, inverts = p - xp.where(p < 0, -k, k), is_finite & (p <= -1)
    needs_log = is_finite & (order > 0 or xp.abs(fraction) > 0)

    def with_logarithm() -> Matrix:
        regular, null = xp.where(needs_log, a, one), None
        if xp.context.is_last_resort:
            null = _null_space(part, regular, p > 0)
            regular = regular + null * xp.where((norm := xp.norm(regular)) > 0, norm, 1.0)
        x = exponential(part, (log := logarithm(part, regular)) * fraction)
        for _ in range(order):
            x = x @ log
        return x if null is None else x - x @ null

    def inverted() -> Matrix:
        return xp.where(inverts, inverse(part, xp.where(inverts, a, one)), a)

    x = xp.branch(needs_log, with_logarithm, one)
    x = _times_whole_power(xp, x, xp.branch(inverts, inverted, a), xp.where(is_finite, k, 0.0))
    return hermitian_if_due(xp, a)(x) * xp.where(is_finite, 1.0, math.nan)


def _null_space(xp: Xp, a: Matrix, is_wanted: Condition) -> Matrix:
    """The projector on it, where that `is_wanted` and A is singular; else zero."""
    form = in_normal_form(xp, a)
    return form.restored(null_projector(xp, form.b, is_near_singular_if(xp, is_wanted, form.b)))


def _times_whole_power(xp: Xp, x: Matrix, base: Matrix, k: Scalar) -> Matrix:
    """X base^k, by the bits of k."""

    def next_bit(state: _Bits) -> _Bits:
        _, x, base, k = state
        half = _floor(xp, 0.5 * k)
        x = xp.branch(k > 2 * half, lambda: xp.where(k > 2 * half, x @ base, x), x)
        return half > 0, x, xp.branch(half > 0, lambda: base @ base, base), half

    return xp.iterate(next_bit, (k > 0, x, base, k), xp.precision.max_exponent)[1]


def _floor(xp: Xp, x: Scalar) -> Scalar:
    return -xp.ceil(-x)


POWER = Program("powm", power, (MATRIX, NUMBER), takes_engine=False, takes_singular=True)
