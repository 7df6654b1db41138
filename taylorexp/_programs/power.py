"""A^p = A^k exp(f log A), for p = k + f with k whole and |f| < 1."""

from __future__ import annotations

import math

from .._language.program import Program
from .._language.protocol import Condition, Matrix, Scalar, Xp
from .._language.status import Status
from .._language.trace import MATRIX, NUMBER
from .cancellation import is_too_much, largest_on_diagonal, largest_row, size_of_terms
from .exponential import exponential
from .logarithm import inverse, logarithm_and_steps
from .normal_form import exponent_of, in_normal_form, is_hermitian, quartered
from .singular import identity, is_near_singular_if, null_projector

_Bits = tuple[Condition, Matrix, Matrix, Scalar, Scalar, Condition, Condition]
# The derivative of exp(f log A) may lose this share of its bits before its matrix is flagged.
_MOST_LOST = 0.2


def power(xp: Xp, a: Matrix, p: Scalar, order: int = 0) -> Matrix:
    """A^p (log A)^order, which is the derivative of that order in p."""
    p, part, one = xp.real(p), xp.nested_program(), identity(xp, a)
    k = _floor(xp, xp.abs(p))
    is_finite = (xp.max(xp.abs(0.5 * a)) < math.inf) & (k < math.inf)
    xp.flag(xp.logical_not(is_finite), Status.INVALID)
    fraction, inverts = p - xp.where(p < 0, -k, k), is_finite & (p <= -1)
    needs_log = is_finite & (order > 0 or xp.abs(fraction) > 0)

    def with_logarithm() -> tuple[Matrix, Condition]:
        regular, null = xp.where(needs_log, a, one), None
        if xp.context.is_last_resort:
            null = _null_space(part, regular, p > 0)
            regular = regular + null * xp.where((norm := xp.norm(regular)) > 0, norm, 1.0)
        # A = 4^e B. A large e stays out of exp(f log A), which would lose u |f e| by it.
        e = exponent_of(xp, xp.max(xp.abs(xp.diagonal(regular))))
        e = xp.where(xp.abs(e) > 8, e, 0.0)
        log, steps = logarithm_and_steps(part, quartered(xp, regular, e))
        if xp.context.differentiated and not xp.context.is_last_resort:
            # The derivative of log A has terms 1/λ, and that of A^p only λ^(p − 1), or 1.
            lost = (2 * steps - 6) * xp.clip(p, 0.0, 1.0) - (xp.precision.bits - xp.data_bits)
            xp.flag(needs_log & (lost > _MOST_LOST * xp.data_bits), Status.NOT_CONVERGED)
        x = exponential(xp.nested_program(is_last_resort=False), log * fraction)
        x = xp.branch(xp.abs(e) > 0, lambda: _times_power_of_four(xp, x, e, fraction), x)
        for _ in range(order):
            x = x @ xp.plus_diagonal(log, e * math.log(4))
        return x if null is None else x - x @ null, is_hermitian(xp, log) | xp.logical_not(
            needs_log
        )

    def has_zeros() -> Condition:
        return xp.min_off_diagonal(xp.abs(a)) <= 0

    def inverted() -> Matrix:
        return xp.where(inverts, inverse(part, xp.where(inverts, a, one)), a)

    x, is_definite = xp.branch(needs_log, with_logarithm, (one, True))
    x = times_whole_power(
        xp,
        x,
        xp.logical_not(needs_log),
        xp.branch(inverts, inverted, a),
        xp.where(is_finite, k, 0.0),
        # A triangle's small eigenvalues make A^f huge, though its entries settle A^p.
        xp.branch(needs_log & (p > 1), lambda: needs_log & (p > 1) & has_zeros(), False),
    )
    is_due = is_definite & is_hermitian(xp, a)
    x = xp.branch(is_due, lambda: xp.corrected(x, is_due, xp.hermitian_part(x)), x)
    return x * xp.where(is_finite, 1.0, math.nan)


def _times_power_of_four(xp: Xp, x: Matrix, e: Scalar, f: Scalar) -> Matrix:
    """4^(ef) X, for a whole e. The leading bits of f multiply it exactly."""
    leading = xp.ceil(4096 * f) * (1 / 4096)
    whole = xp.ceil(e * leading - 0.5)
    rest = (e * leading - whole) + e * (f - leading)
    return quartered(xp, x * xp.exp(rest * math.log(4)), -whole)


def _null_space(xp: Xp, a: Matrix, is_wanted: Condition) -> Matrix:
    """The projector on it, where that `is_wanted` and A is singular; else zero."""
    form = in_normal_form(xp, a)
    return form.restored(null_projector(xp, form.b, is_near_singular_if(xp, is_wanted, form.b)))


def _cancels(xp: Xp, x: Matrix, y: Matrix, product: Matrix) -> Condition:
    """Whether ‖ |X| |Y| ‖ is far over ‖X Y‖. The last resort flags only half the digits lost."""
    bits = xp.precision.bits
    spare = bits // 2 if xp.context.is_last_resort else 4 + bits - xp.data_bits
    return size_of_terms(xp, x, y) > 2.0**spare * largest_row(xp, product)


def times_whole_power(
    xp: Xp, x: Matrix, is_one: Condition, base: Matrix, k: Scalar, is_watched: Condition
) -> Matrix:
    """X base^k, by the bits of k. Where X `is_one`, it is I.

    Squarings that cancel are flagged, and so are products with X, if that `is_watched`.
    """

    def next_bit(state: _Bits) -> _Bits:
        _, x, base, k, last_ratio, cancels, is_one = state
        half, size = _floor(xp, 0.5 * k), largest_on_diagonal(xp, base)
        multiplies = (is_odd := k > 2 * half) & xp.logical_not(is_one)
        factor = xp.branch(multiplies, lambda: xp.where(is_one, base, x @ base), base)
        may_cancel = multiplies & is_watched
        cancels = cancels | xp.branch(
            may_cancel, lambda: may_cancel & _cancels(xp, x, base, factor), False
        )
        x = xp.where(is_odd, factor, x)
        base = xp.branch(half > 0, lambda: base @ base, base)
        ratio = size * (size / (largest_on_diagonal(xp, base) + xp.precision.least_normal))
        is_judged = (half > 0) & (size > 0) & is_too_much(last_ratio, ratio)
        # A nilpotent matrix ends in exact zeros.
        is_lost = xp.branch(is_judged, lambda: is_judged & (xp.max(xp.abs(base)) > 0), False)
        return half > 0, x, base, half, ratio, cancels | is_lost, is_one & xp.logical_not(is_odd)

    start: _Bits = k > 0, x, base, k, 0.0, False, is_one
    _, x, _, _, _, cancels, _ = xp.iterate(next_bit, start, xp.precision.max_exponent)
    xp.flag(not xp.context.will_widen and cancels, Status.CANCELLED)
    return x


def whole_power(xp: Xp, a: Matrix, k: Scalar) -> Matrix:
    """A^k for k ≥ 0. It has no solve, and so runs in double-double."""
    return times_whole_power(xp, identity(xp, a), True, a, xp.real(k), False)


def _floor(xp: Xp, x: Scalar) -> Scalar:
    return -xp.ceil(-x)


POWER = Program("powm", power, (MATRIX, NUMBER), takes_engine=False, takes_singular=True)
WHOLE_POWER = Program("whole power", whole_power, (MATRIX, NUMBER))
