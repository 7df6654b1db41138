"""Matrices whose powers cannot be formed as they stand: huge, over the limit, or not finite."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._schemes.ladder import Ladder
from .balancing import balance


class Prescaled(NamedTuple):
    """A = 2^halvings X. An X that is not valid is all NaN, and its norm counts as 0."""

    x: Any
    norm: Any
    valid: Any
    halvings: Any


def is_extreme(xp: Any, ladder: Ladder, norm: Any) -> Any:
    return xp.logical_not(norm <= xp.minimum(xp.limit(), 2.0**ladder.headroom))


def prescale(xp: Any, a: Any, ladder: Ladder, norm: Any, most: Any) -> Prescaled:
    """Halves A until its norm is 2^headroom, where no cube overflows, but at `most` so often."""
    valid = norm <= xp.limit()
    if xp.bound <= 2.0**ladder.headroom:
        return Prescaled(a * xp.where(valid, 1.0, math.nan), xp.where(valid, norm, 0), valid, 0.0)
    reduced = xp.norm(a * 2.0**-ladder.headroom)  # the norm itself may have overflowed
    needed = xp.clip(xp.ceil_log2(reduced), 0, math.inf)
    is_lost = _is_flushed(xp, a, xp.minimum(needed + ladder.headroom, most))
    valid = valid & (reduced < math.inf) & xp.logical_not(is_lost)
    halvings = xp.where(valid, xp.minimum(needed, most), 0)
    x = xp.with_derivative(a * xp.where(valid, xp.power_of_two(-halvings), math.nan), a)
    return Prescaled(x, xp.where(valid, xp.norm(x), 0), valid, halvings)


def halvings_if_balanced(xp: Any, a: Any, ladder: Ladder, norm: Any) -> Any:
    """These are enough, since no scheme can tell A's units. More could lose its small entries."""
    if ladder.schemes[-1].denominator:  # Padé's pivoting can tell
        return math.inf
    # The 2n is for the far entries, which may be the largest in the units given.
    size = (balance(xp, a, norm).largest + 2) * xp.setting(xp.n / ladder.thetas[-1])
    return xp.where(size < math.inf, xp.clip(xp.ceil_log2(size), 0, math.inf), math.inf)


def _is_flushed(xp: Any, a: Any, halvings: Any) -> Any:
    """Whether an entry over u would become subnormal, on a processor that flushes those to zero."""
    precision, roundoff = xp.precision, 2.0**-xp.precision.bits
    if xp.bound * precision.least_normal * 16 <= roundoff:
        return False
    # A quarter of the least normal number, made from the data so that no compiler works it out.
    flushes = xp.clip(halvings, 0.5, 1) * precision.least_normal * 0.25 <= 0
    below = xp.where(flushes, xp.power_of_two(halvings + (2 - precision.max_exponent)), 0)
    return xp.branch(
        below > roundoff, lambda: xp.any((xp.abs(a) > roundoff) & (xp.abs(a) < below)), False
    )
