"""Matrices whose powers cannot be formed as they stand: huge, over the limit, or not finite."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._language.protocol import Condition, Matrix, Scalar, Xp
from .._schemes.ladder import Ladder
from .balancing import balance, may_be_unbalanced


class Prescaled(NamedTuple):
    """A = 2^halvings X. An X that is not valid is all NaN, and its norm counts as 0."""

    x: Matrix
    norm: Scalar
    valid: Condition
    halvings: Scalar


def is_extreme(xp: Xp, ladder: Ladder, norm: Scalar) -> Condition:
    return xp.logical_not(norm <= xp.minimum(xp.limit(), 2.0**ladder.headroom))


def prescale(
    xp: Xp, a: Matrix, ladder: Ladder, norm: Scalar, is_extreme: Condition, cap: Scalar
) -> Prescaled:
    """Halves A until its norm is 2^headroom, where no cube overflows, but at most `cap` times."""

    def prescaled() -> Prescaled:
        valid = norm <= xp.limit()
        if xp.bound <= 2.0**ladder.headroom:
            x = a * xp.where(valid, 1.0, math.nan)
            return Prescaled(x, xp.where(valid, norm, 0), valid, 0.0)
        reduced = xp.norm(a * 2.0**-ladder.headroom)  # the norm itself may have overflowed
        needed = xp.clip(xp.ceil_log2(reduced), 0, math.inf)
        is_lost = _is_flushed(xp, a, xp.minimum(needed + ladder.headroom, cap))
        valid = valid & (reduced < math.inf) & xp.logical_not(is_lost)
        halvings = xp.where(valid, xp.minimum(needed, cap), 0)
        x = xp.rescaled(a, xp.where(valid, xp.power_of_two(-halvings), math.nan), direction=1.0)
        return Prescaled(x, xp.where(valid, xp.norm(x), 0), valid, halvings)

    return xp.branch(is_extreme, prescaled, Prescaled(a, norm, True, 0.0))


def halvings_if_balanced(xp: Xp, a: Matrix, ladder: Ladder, norm: Scalar) -> Scalar:
    """The number of halvings that D⁻¹ A D needs, or ∞ if balancing is not tried.

    A polynomial makes the same relative errors on A, and more halvings could lose small entries.
    """
    if ladder.schemes[-1].denominator:  # but Padé's pivoting differs
        return math.inf

    def halvings() -> Scalar:
        # n times the largest entry bounds the norm. Adding 2 raises that by 2n, for the far
        # entries, which may be the largest of exp(A).
        size = (balance(xp, a, norm).largest + 2) * xp.setting(xp.n / ladder.thetas[-1])
        return xp.where(size < math.inf, xp.clip(xp.ceil_log2(size), 0, math.inf), math.inf)

    return xp.branch(may_be_unbalanced(xp, norm), halvings, math.inf)


def _is_flushed(xp: Xp, a: Matrix, halvings: Scalar) -> Condition:
    """Whether an entry over u would become subnormal, in arithmetic that flushes those to zero."""
    precision, roundoff = xp.precision, 2.0**-xp.precision.bits
    if xp.bound * precision.least_normal * 16 <= roundoff:  # too few halvings, with 4 bits to spare
        return False
    # A quarter of the least normal number, made from the data so that it is no constant.
    flushes = xp.clip(halvings, 0.5, 1) * precision.least_normal * 0.25 <= 0
    below = xp.where(flushes, xp.power_of_two(halvings + (2 - precision.max_exponent)), 0)
    return xp.branch(
        below > roundoff, lambda: xp.any((xp.abs(a) > roundoff) & (xp.abs(a) < below)), False
    )
